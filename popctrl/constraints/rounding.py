"""Sum-up rounding: each decision takes an allowed value, and what the rounding left over is added to the next.

Over time the rounded controls then have the mean of the relaxed ones, which the nearest value alone would not give.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.dwell import has_moved
from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.constraints.rate_limiter import RateLimiter, nearest_allowed
from popctrl.constraints.transitions import Past, after
from popctrl.core.notes import note
from popctrl.core.shapes import Control, Rows


class Rounder(RateLimiter):
    """A rate limiter that carries the remainder of its rounding. Without discrete limits it is a plain one.

    Args:
        chooser: whose controls these are, for the note that is raised when the first of them is changed.
    """

    remainder: Control | None  # after the last decision that was recorded
    next_remainder: Control | None  # a decision may be made again before it is recorded

    def __init__(self, limits: Limits, like: Control, chooser: str) -> None:
        super().__init__(limits, like)
        self._unnoted: str | None = chooser
        for name in ("remainder", "next_remainder"):
            self.register_buffer(name, torch.zeros_like(like) if limits.is_discrete else None)

    def forward(self, wanted: Control, left: int) -> Control:
        limits = self.limits
        if self.remainder is None:
            return super().forward(wanted, left)
        control, self.next_remainder = rounded(limits, self.past, wanted, self.remainder, left)
        if self._unnoted and has_moved(limits.control_set, wanted, control).any():
            keys = (f"limits.{key}" for key in limits.in_force() if key != "hold" and not key.startswith(ON_STATES))
            how = "rounded with the remainder carried to later decisions (sum-up rounding),"
            note(
                f"The controls of {self._unnoted} are {how if limits.choices else 'held back'} so that they keep "
                f"{', '.join(keys)}. Results show the controls that were applied."
            )
            self._unnoted = None
        return control

    def record(self, applied: Control) -> None:
        super().record(applied)
        if self.next_remainder is not None:
            self.remainder = self.next_remainder.clone()


def rounded(limits: Limits, past: Past, wanted: Control, remainder: Control, left: int) -> tuple[Control, Control]:
    """Return a control that may follow the past, and the remainder to carry to the next decision.

    The remainder is the sum of the wanted controls less the rounded ones. A new value stands for `limits.dwell`
    decisions, so the remainder is spread over as many. A control without levels carries none.
    """
    has_levels = limits.has_levels.to(wanted.device)
    wanted = limits.control_set.project(wanted).where(~limits.control_set.contains(wanted).unsqueeze(-1), wanted)
    control = nearest_allowed(limits, past, wanted + remainder / limits.dwell, left)
    remainder = (remainder + (wanted - control)).where(has_levels, 0)
    if limits.change or limits.budget is not None:  # what these limits deny must not pile up (anti-windup)
        most = limits.dwell * _widest_gaps(limits).to(remainder)
        remainder = remainder.clamp(-most, most)
    return control, remainder


def rounded_plan(limits: Limits, past: Past, plan: Rows, left: int) -> Rows:
    """Return the plan after sum-up rounding. It keeps all hard limits, and one that did so already is unchanged."""
    shape = (*np.broadcast_shapes(plan.shape[:-2], past.before.shape[:-1]), plan.shape[-1])
    past = Past(past.before.expand(shape), past.stood.expand(shape), past.spent.expand(shape[:-1]))
    remainder, decisions = plan.new_zeros(shape), []
    for wanted in plan.unbind(-2):
        control, remainder = rounded(limits, past, wanted.expand(shape), remainder, left)
        past, left = after(limits, past, control, left), left - limits.hold
        decisions.append(control)
    return torch.stack(decisions, -2)


def _widest_gaps(limits: Limits) -> Float[Tensor, " m"]:
    """Return the widest gap between two neighbouring values of each control. It is 0 for one without levels."""
    gaps = torch.zeros_like(limits.effort)
    for choice in limits.choices:
        ordered = choice.values.sort(0).values
        gaps[choice.columns] = ordered.diff(dim=0, prepend=ordered[:1]).amax(0)
    return gaps
