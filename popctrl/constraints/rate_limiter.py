"""The rate limiter, which keeps the hard limits on controls exactly, one decision at a time.

A plan keeps `limits.change` only as closely as its solver has converged. A mean of controls need not keep it at all.
"""

import torch
from torch import nn

from popctrl.constraints.limits import Limits
from popctrl.core.control_set import project
from popctrl.core.shapes import Control, Controls, Rows, Scalar

_HALVINGS = 40
_ROUNDING = 1e-11


class RateLimiter(nn.Module):
    """Moves any control into the bounds, the change and the budget that the controls before it have left."""

    before: Control  # NaN before the first
    spent: Scalar

    def __init__(self, limits: Limits, like: Control) -> None:
        super().__init__()
        self.limits = limits
        self.register_buffer("before", torch.full_like(like, torch.nan))
        self.register_buffer("spent", like.new_zeros(like.shape[:-1]))

    def forward(self, wanted: Control, left: int) -> Control:
        """Return the nearest control that keeps the limits. `left` counts the steps of the run from this one."""
        limits = self.limits
        if not (limits.lower or limits.upper or limits.change or limits.budget is not None):
            return wanted
        control = _within_limits(limits, wanted, self.before, self.budget_left(), left)
        return wanted.where(((control - wanted).abs() <= _ROUNDING).all(-1, keepdim=True), control)

    def record(self, applied: Control) -> None:
        self.before, self.spent = applied.clone(), self.spent + self.limits.spending(applied)

    def budget_left(self) -> Scalar | None:
        return None if self.limits.budget is None else (self.limits.budget - self.spent).clamp(min=0)

    def first_of_plan(self, plan: Rows, left: int) -> Control:
        """Return the plan's first control, limited unless the plan keeps `limits.change` to the end of the run."""
        limits, wanted = self.limits, plan[..., 0, :]
        moves = plan.diff(dim=-2, prepend=_start(limits, wanted, self.before).unsqueeze(-2)).abs()
        keeps_change = (moves <= limits.greatest_change.to(plan)).flatten(-2).all(-1, keepdim=True)
        is_sound = keeps_change & (plan.shape[-2] == limits.decisions(left))
        if is_sound.all():
            return wanted
        return wanted.where(is_sound, _within_limits(limits, wanted, self.before, self.budget_left(), left))


def _start(limits: Limits, wanted: Control, before: Control) -> Control:
    """Return the control from which the change counts. The first decision is free."""
    return limits.control_set.project(before.where(~before.isnan(), wanted))


def _within_limits(limits: Limits, wanted: Control, before: Control, budget: Scalar | None, left: int) -> Control:
    allowed, reach, start = limits.control_set, limits.greatest_change.to(wanted), _start(limits, wanted, before)
    low, high = (start - reach).maximum(allowed.lower.to(wanted)), (start + reach).minimum(allowed.upper.to(wanted))
    control = project(wanted, low, high, allowed.min_strength, allowed.max_strength)
    if budget is None:
        return control
    safe = _ramp_down(limits, start, 2)[..., 1, :].where(~before.isnan(), limits.cheapest(start))
    return _affordable(limits, control, safe, budget, left)


def _ramp_down(limits: Limits, u: Control, decisions: int) -> Controls:
    """Return the fastest allowed ramp from u to the cheapest control. Controls on a simplex move together."""
    cheapest = limits.cheapest(u).unsqueeze(-2)
    way = u.unsqueeze(-2) - cheapest
    pace = limits.greatest_change.to(u) / way.abs()
    pace = pace.amin(-1, keepdim=True) if limits.control_set.is_bounded else pace
    count = torch.arange(decisions, dtype=u.dtype, device=u.device).unsqueeze(-1)
    return cheapest + way * (1 - (count * pace).nan_to_num(0)).clamp(min=0)


def _affordable(limits: Limits, wanted: Control, safe: Control, budget: Scalar, left: int) -> Control:
    """Return the point nearest to `wanted`, on the line from `safe`, that leaves enough to ramp down."""

    def fits(u: Control) -> torch.Tensor:
        spent = limits.spending(limits.held(_ramp_down(limits, u, limits.decisions(left)), left)).sum(-1)
        return (spent <= budget).unsqueeze(-1)

    safe = wanted.where(fits(wanted), safe)
    for _ in range(0 if safe.equal(wanted) else _HALVINGS):
        middle = (safe + wanted) / 2
        does = fits(middle)
        safe, wanted = middle.where(does, safe), wanted.where(does, middle)
    return safe
