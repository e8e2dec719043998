"""Keeping `limits.change` exactly. A plan keeps it only as closely as its solver has converged."""

import torch

from popctrl.core.control_set import project
from popctrl.core.shapes import Control, Controls, Rows, Scalar
from popctrl.optimizers.limits import Limits

_HALVINGS = 40


def first_within_change(limits: Limits, plan: Rows, before: Control, budget: Scalar | None, left: int) -> Control:
    """The plan's first control, moved so that it can follow `before`, which is NaN at the first decision.

    `budget` is what remains for the `left` steps of the run. Enough of it is kept to wind the control down.
    """
    allowed, reach, wanted = limits.control_set, limits.greatest_change.to(plan), plan[..., 0, :]
    is_first = before.isnan()
    before = allowed.project(before.where(~is_first, wanted))
    moves = plan.diff(dim=-2, prepend=before.unsqueeze(-2)).abs()
    is_sound = (moves <= reach).flatten(-2).all(-1, keepdim=True) & (plan.shape[-2] == limits.decisions(left))
    if is_sound.all():
        return wanted
    low, high = (before - reach).maximum(allowed.lower.to(plan)), (before + reach).minimum(allowed.upper.to(plan))
    control = project(wanted, low, high, allowed.min_strength, allowed.max_strength)
    if budget is not None:
        safe = _wound_down(limits, before, 2)[..., 1, :].where(~is_first, limits.cheapest(before))
        control = _affordable(limits, control, safe, budget, left)
    return wanted.where(is_sound, control)


def _wound_down(limits: Limits, u: Control, decisions: int) -> Controls:
    """From u to the cheapest control, as fast as is allowed. Controls that share their effort move together."""
    cheapest = limits.cheapest(u).unsqueeze(-2)
    way = u.unsqueeze(-2) - cheapest
    pace = limits.greatest_change.to(u) / way.abs()
    pace = pace.amin(-1, keepdim=True) if limits.control_set.is_bounded else pace
    count = torch.arange(decisions, dtype=u.dtype, device=u.device).unsqueeze(-1)
    return cheapest + way * (1 - (count * pace).nan_to_num(0)).clamp(min=0)


def _affordable(limits: Limits, wanted: Control, safe: Control, budget: Scalar, left: int) -> Control:
    """The point nearest to `wanted`, on the line from `safe`, that leaves enough to wind down."""

    def fits(u: Control) -> torch.Tensor:
        spent = limits.spending(limits.held(_wound_down(limits, u, limits.decisions(left)), left)).sum(-1)
        return (spent <= budget).unsqueeze(-1)

    safe = wanted.where(fits(wanted), safe)
    for _ in range(0 if safe.equal(wanted) else _HALVINGS):
        middle = (safe + wanted) / 2
        does = fits(middle)
        safe, wanted = middle.where(does, safe), wanted.where(does, middle)
    return safe
