"""Which control may follow which under the hard limits, as pure functions. All batch axes broadcast.

A control may follow only if the rest of the run can still keep the budget. The cheapest rest is a ramp down, in which
each control moves towards its cheapest value as fast as `limits.change` and `limits.dwell` allow.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from popctrl.constraints.dwell import has_moved, run_lengths, shifted
from popctrl.constraints.levels import Choice, neighbours
from popctrl.constraints.limits import Limits
from popctrl.core import tensors
from popctrl.core.shapes import Control, Controls, Rows, Scalar

_BUDGET_ROUNDING = 1e-11  # relative; a solver's projection spends the budget this exactly
_LAST_DIGITS = 16  # the units in the last place by which two sums of the same spending may differ, as in float32


class Past(NamedTuple):
    """All that the hard limits need to know of the controls before a decision.

    Attributes:
        before: the last control. It is NaN before the first.
        stood: the decisions for which each control has had that value, counted up to `limits.dwell`.
        spent: what the controls so far have taken from the budget.
    """

    before: Control
    stood: Int[Tensor, "*batch m"]
    spent: Scalar

    @classmethod
    def empty(cls, like: Control) -> "Past":
        """Return the past of a run's first decision."""
        stood = torch.zeros_like(like, dtype=torch.long)
        return cls(torch.full_like(like, torch.nan), stood, like.new_zeros(like.shape[:-1]))


def after(limits: Limits, past: Past, u: Control, left: int) -> Past:
    """Return the past of the decision that follows u. `left` counts the steps of the run from that of u."""
    stood = torch.where(has_moved(limits.control_set, past.before, u), 1, past.stood + 1).clamp(max=limits.dwell)
    return Past(u.expand_as(stood), stood, past.spent + min(limits.hold, left) * limits.spending(u))


def may_follow(limits: Limits, past: Past, u: Control, left: int) -> Bool[Tensor, "*batch"]:
    """Return whether the decision u keeps all hard limits, and leaves a way to keep them for the `left` steps."""
    return limits.allows(u).all(-1) & is_reachable(limits, past, u).all(-1) & fits_budget(limits, past, u, left)


def keeps_hard_limits(limits: Limits, past: Past, plan: Rows, left: int) -> Bool[Tensor, "*batch"]:
    """Return whether each decision of the plan may follow those before it. The plan may end before the run does."""
    plan = plan.expand(*np.broadcast_shapes(plan.shape[:-2], past.before.shape[:-1]), -1, -1)
    before = shifted(plan, past.before)
    stood = shifted(run_lengths(has_moved(limits.control_set, before, plan), past.stood), past.stood)
    each = Past(before, stood, past.spent.unsqueeze(-1))
    kept = (limits.allows(plan) & is_reachable(limits, each, plan)).flatten(-2).all(-1)
    spent = past.spent + limits.hold * limits.spending(plan[..., :-1, :]).sum(-1)
    last, left = Past(before[..., -1, :], stood[..., -1, :], spent), left - (plan.shape[-2] - 1) * limits.hold
    return kept & fits_budget(limits, last, plan[..., -1, :], left)


def must_stand(limits: Limits, past: Past) -> Bool[Tensor, "*batch m"]:
    """Return which controls `limits.dwell` holds at their values. One that is not allowed, as in a record, goes."""
    if limits.dwell == 1:
        return torch.zeros_like(past.before, dtype=torch.bool)
    return (past.stood < limits.dwell) & limits.allows(past.before)


def is_reachable(limits: Limits, past: Past, u: Control) -> Bool[Tensor, "*batch m"]:
    """Return which controls of u keep `limits.change` and `limits.dwell`.

    The first decision is free. After a value that is not allowed, the nearest allowed one is always within reach.
    """
    moved = has_moved(limits.control_set, past.before, u)
    kept = ~(moved & must_stand(limits, past))
    if not limits.change:
        return kept
    reach = limits.greatest_change.to(u)
    too_far = (u - past.before).abs() > reach + tensors.tolerance(u) * (1 + reach)
    return kept & ~(too_far & has_moved(limits.control_set, limits.snapped(past.before), u))


def fits_budget(limits: Limits, past: Past, u: Control, left: int) -> Bool[Tensor, "*batch"]:
    """Return whether the budget pays for the decision u and for the cheapest rest of the run."""
    if limits.budget is None:
        return torch.ones_like(u[..., 0], dtype=torch.bool)
    slack = max(_BUDGET_ROUNDING, _LAST_DIGITS * torch.finfo(u.dtype).eps) * (1 + limits.budget)
    return least_spending(limits, past, u, left) <= limits.budget - past.spent + slack


def least_spending(limits: Limits, past: Past, u: Control, left: int) -> Scalar:
    """Return what the `left` steps spend if they begin with the decision u and then ramp down."""
    if not limits.change and limits.dwell == 1:  # the next decision can be the cheapest already
        held = min(limits.hold, left)
        return held * limits.spending(u) + (left - held) * limits.least_spending()
    moves = _most_moves(limits, left)
    first = 1 + limits.dwell - after(limits, past, u, left).stood  # the decisions for which u must stand
    later = limits.dwell * torch.arange(moves, device=u.device).unsqueeze(-1)
    ends = (limits.hold * (first.unsqueeze(-2) + later)).clamp(max=left)
    durations = ends.diff(dim=-2, prepend=0 * ends[..., :1, :], append=0 * ends[..., :1, :] + left)
    return limits.spending(durations * ramp_down(limits, u, moves)).sum(-1)


def _most_moves(limits: Limits, left: int) -> int:
    """Return a number of moves after which any ramp down has ended, or else the run has."""
    if (limits.greatest_change.isfinite() & ~limits.has_levels).any():
        return -(-limits.decisions(left) // limits.dwell)
    return max(len(choice.values) for choice in limits.choices) if limits.change else 1


def ramp_down(limits: Limits, u: Control, moves: int) -> Controls:
    """Return u, and where each of so many moves leads on the fastest way to the cheapest control.

    Controls on a simplex move together.
    """
    cheapest = limits.cheapest(u).unsqueeze(-2)
    way = u.unsqueeze(-2) - cheapest
    pace = limits.greatest_change.to(u) / way.abs()
    pace = pace.amin(-1, keepdim=True) if limits.control_set.is_bounded else pace
    count = torch.arange(moves + 1, dtype=u.dtype, device=u.device).unsqueeze(-1)
    ramp = cheapest + way * (1 - (count * pace).nan_to_num(0)).clamp(min=0)
    for choice in limits.choices:
        cheaper, places = _cheapest_neighbours(limits, choice).to(u.device), [choice.distances(u).argmin(-1)]
        for _ in range(moves):
            places.append(cheaper[places[-1]])
        ramp = choice.placed(ramp, torch.stack(places, -1))
    return ramp


def _cheapest_neighbours(limits: Limits, choice: Choice) -> Int[Tensor, " k"]:
    """Return, for each value, the place of the cheapest one within `limits.change` of it."""
    spending = choice.values.abs() @ limits.effort[choice.columns]
    return spending.where(neighbours(choice, limits.greatest_change), torch.inf).argmin(-1)
