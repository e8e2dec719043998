"""The rate limiter, which keeps the hard limits on controls exactly, one decision at a time.

Every decision of a planner or a guard passes through it. A plan keeps `limits.change` only as closely as its solver has
converged, and may end before the run does. A mean of controls need keep neither that limit nor the budget.
"""

import torch
from jaxtyping import Bool, Int
from torch import Tensor, nn

from popctrl.constraints.dwell import has_moved
from popctrl.constraints.levels import Choice
from popctrl.constraints.limits import Limits
from popctrl.constraints.transitions import Past, fits_budget, is_reachable, least_spending, must_stand, ramp_down
from popctrl.core import tensors
from popctrl.core.control_set import project, require_projected
from popctrl.core.errors import listed
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Scalar

_HALVINGS = 40
_ROUNDING = 1e-11


class RateLimiter(nn.Module):
    """Moves any control to one that may follow the controls before it. `record` is called at every step."""

    before: Control  # NaN before the first
    spent: Scalar
    steps_stood: Int[Tensor, "*batch m"] | None  # it is counted only under `limits.dwell`

    def __init__(self, limits: Limits, like: Control) -> None:
        super().__init__()
        self.limits, empty = limits, Past.empty(like)
        self.register_buffer("before", empty.before)
        self.register_buffer("spent", empty.spent)
        self.register_buffer("steps_stood", empty.stood if limits.dwell > 1 else None)

    @property
    def past(self) -> Past:
        """What the next decision follows. A record's steps count for as many whole decisions as they fill."""
        if self.steps_stood is None:
            return Past(self.before, torch.ones_like(self.before, dtype=torch.long), self.spent)
        return Past(self.before, (self.steps_stood // self.limits.hold).clamp(max=self.limits.dwell), self.spent)

    def forward(self, wanted: Control, left: int) -> Control:
        """Return the nearest control that keeps the limits. `left` counts the steps of the run from this one."""
        return nearest_allowed(self.limits, self.past, wanted, left)

    def record(self, applied: Control) -> None:
        if self.steps_stood is not None:
            moved = has_moved(self.limits.control_set, self.before, applied)
            self.steps_stood = torch.where(moved, 1, self.steps_stood + 1)
        self.before, self.spent = applied.clone(), self.spent + self.limits.spending(applied)

    def budget_left(self) -> Scalar | None:
        return None if self.limits.budget is None else (self.limits.budget - self.spent).clamp(min=0)


def nearest_allowed(limits: Limits, past: Past, wanted: Control, left: int) -> Control:
    """Return the nearest control that may follow the past, which has the batch axes of `wanted`.

    A control that may follow is returned as it is.
    """
    is_limited = limits.lower or limits.upper or limits.change or limits.budget is not None or limits.is_discrete
    control = _within_limits(limits, past, wanted, left) if is_limited else wanted
    if limits.control_set.has_own_projection:
        require_projected(limits.control_set.project, control)
    if not is_limited or control.equal(wanted):
        return wanted
    is_close = ((control - wanted).abs() <= _ROUNDING).all(-1, keepdim=True)
    return wanted.where(is_close & ~limits.has_levels.to(wanted.device) & ~must_stand(limits, past), control)


def _start(limits: Limits, wanted: Control, before: Control) -> Control:
    """Return the control from which the change counts. The first decision is free."""
    return limits.control_set.project(before.where(~before.isnan(), wanted))


def _within_limits(limits: Limits, past: Past, wanted: Control, left: int) -> Control:
    allowed = limits.control_set
    low, high = allowed.lower.to(wanted), allowed.upper.to(wanted)
    if limits.change:
        reach, start = limits.greatest_change.to(wanted), _start(limits, wanted, past.before)
        low, high = (start - reach).maximum(low), (start + reach).minimum(high)
    control = project(wanted, low, high, allowed.min_strength, allowed.max_strength)
    control = past.before.where(must_stand(limits, past), control)
    for choice in limits.choices:
        control = choice.nearest(control, wanted, _reachable(limits, past, choice, control))
    if limits.budget is None or (fits := fits_budget(limits, past, control, left)).all():
        return control
    budget, safe = limits.budget - past.spent, _cheapest_next(limits, past, wanted, left)
    if (least_spending(limits, past, safe, left) > budget + tensors.tolerance(budget) * (1 + limits.budget)).any():
        slowing = {"limits.dwell": limits.dwell > 1, "limits.lower": limits.lower, "limits.change": limits.change}
        keys = [key for key, is_set in slowing.items() if is_set]
        under = f" under {listed(keys)}" if keys else ""
        warn(
            "limits.budget cannot be kept: the controls that were applied so far, as in a record, have left less than "
            f"the remaining steps must spend{under}. Those steps spend as little as they "
            "can. A budget counts all steps from the first, so raise it by what has been spent."
        )
    for choice in limits.choices:  # the earlier dials have the first call on what is left
        affordable = fits_budget(limits, past, choice.candidates(safe), left).movedim(0, -1)
        among = (affordable & _reachable(limits, past, choice, safe)) | (choice.distances(safe) == 0)
        safe = choice.nearest(safe, wanted, among)
    if not limits.has_levels.all():
        safe = _affordable(limits, past, safe.where(limits.has_levels.to(safe.device), control), safe, left)
    return control.where(fits.unsqueeze(-1), safe)


def _reachable(limits: Limits, past: Past, choice: Choice, u: Control) -> Bool[Tensor, "*batch k"]:
    """Return which of the choice's values keep `limits.change` and `limits.dwell`."""
    return is_reachable(limits, past, choice.candidates(u))[..., choice.columns].all(-1).movedim(0, -1)


def _cheapest_next(limits: Limits, past: Past, wanted: Control, left: int) -> Control:
    """Return the control that may come next, but for the budget, and with which the rest of the run spends least."""
    start = _start(limits, wanted, past.before)
    safe = ramp_down(limits, start, 1)[..., 1, :].where(~past.before.isnan(), limits.cheapest(start))
    safe = past.before.where(must_stand(limits, past), safe)
    for choice in limits.choices:
        spending = least_spending(limits, past, choice.candidates(safe), left).movedim(0, -1)
        safe = choice.placed(safe, spending.where(_reachable(limits, past, choice, safe), torch.inf).argmin(-1))
    return safe


def _affordable(limits: Limits, past: Past, wanted: Control, safe: Control, left: int) -> Control:
    """Return the point nearest to `wanted`, on the line from `safe`, that leaves enough to ramp down."""
    assert limits.budget is not None
    budget = limits.budget - past.spent
    for _ in range(_HALVINGS):
        middle = (safe + wanted) / 2
        fits = (least_spending(limits, past, middle, left) <= budget).unsqueeze(-1)
        safe, wanted = middle.where(fits, safe), wanted.where(fits, middle)
    return safe
