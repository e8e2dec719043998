"""The rate limiter, which keeps the hard limits on controls exactly, one decision at a time.

Every decision of a planner or a guard passes through it. A plan keeps `limits.change` only as closely as its solver has
converged, and may end before the run does. A mean of controls need keep neither that limit nor the budget.
"""

import torch
from torch import nn

from popctrl.constraints.limits import Limits
from popctrl.core import tensors
from popctrl.core.control_set import project, require_projected
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Controls, Scalar

_HALVINGS = 40
_ROUNDING = 1e-11
_BUDGET_ROUNDING = 1e-11  # relative; a solver's projection spends the budget this exactly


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
        is_limited = limits.lower or limits.upper or limits.change or limits.budget is not None
        control = _within_limits(limits, wanted, self.before, self.spent, left) if is_limited else wanted
        if limits.control_set.has_own_projection:
            require_projected(limits.control_set.project, control)
        if not is_limited or control.equal(wanted):
            return wanted
        return wanted.where(((control - wanted).abs() <= _ROUNDING).all(-1, keepdim=True), control)

    def record(self, applied: Control) -> None:
        self.before, self.spent = applied.clone(), self.spent + self.limits.spending(applied)

    def budget_left(self) -> Scalar | None:
        return None if self.limits.budget is None else (self.limits.budget - self.spent).clamp(min=0)


def _start(limits: Limits, wanted: Control, before: Control) -> Control:
    """Return the control from which the change counts. The first decision is free."""
    return limits.control_set.project(before.where(~before.isnan(), wanted))


def _within_limits(limits: Limits, wanted: Control, before: Control, spent: Scalar, left: int) -> Control:
    allowed = limits.control_set
    low, high = allowed.lower.to(wanted), allowed.upper.to(wanted)
    if limits.change:
        reach, start = limits.greatest_change.to(wanted), _start(limits, wanted, before)
        low, high = (start - reach).maximum(low), (start + reach).minimum(high)
    control = project(wanted, low, high, allowed.min_strength, allowed.max_strength)
    if limits.budget is None:
        return control
    budget = limits.budget - spent
    fits = _least_spending(limits, control, left) <= budget + _BUDGET_ROUNDING * (1 + limits.budget)
    if fits.all():
        return control
    start = _start(limits, wanted, before)
    safe = _ramp_down(limits, start, 2)[..., 1, :].where(~before.isnan(), limits.cheapest(start))
    if (_least_spending(limits, safe, left) > budget + tensors.tolerance(budget) * (1 + limits.budget)).any():
        warn(
            "limits.budget cannot be kept: the controls that were applied so far, as in a record, have left less than "
            "the remaining steps must spend under limits.lower and limits.change. Those steps spend as little as they "
            "can. A budget counts all steps from the first, so raise it by what has been spent."
        )
    return control.where(fits.unsqueeze(-1), _affordable(limits, control, safe, budget, left))


def _ramp_down(limits: Limits, u: Control, decisions: int) -> Controls:
    """Return the fastest allowed ramp from u to the cheapest control. Controls on a simplex move together."""
    cheapest = limits.cheapest(u).unsqueeze(-2)
    way = u.unsqueeze(-2) - cheapest
    pace = limits.greatest_change.to(u) / way.abs()
    pace = pace.amin(-1, keepdim=True) if limits.control_set.is_bounded else pace
    count = torch.arange(decisions, dtype=u.dtype, device=u.device).unsqueeze(-1)
    return cheapest + way * (1 - (count * pace).nan_to_num(0)).clamp(min=0)


def _least_spending(limits: Limits, u: Control, left: int) -> Scalar:
    """Return what the `left` steps spend if they begin with u and then ramp down, as far as the floors allow."""
    if not limits.change:  # the next decision can be the cheapest already
        held = min(limits.hold, left)
        return held * limits.spending(u) + (left - held) * limits.least_spending()
    return limits.spending(limits.held(_ramp_down(limits, u, limits.decisions(left)), left)).sum(-1)


def _affordable(limits: Limits, wanted: Control, safe: Control, budget: Scalar, left: int) -> Control:
    """Return the point nearest to `wanted`, on the line from `safe`, that leaves enough to ramp down."""
    for _ in range(_HALVINGS):
        middle = (safe + wanted) / 2
        fits = (_least_spending(limits, middle, left) <= budget).unsqueeze(-1)
        safe, wanted = middle.where(fits, safe), wanted.where(fits, middle)
    return safe
