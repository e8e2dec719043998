"""Which of some members of a class is best: the one that is nearest to keeping the limits, and then the cheapest."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from popctrl.constraints.transitions import Past, keeps_hard_limits
from popctrl.core.shapes import Rows, Scalar
from popctrl.hindsight.comparator import PolicyClass
from popctrl.solvers.augmented_lagrangian import violation
from popctrl.solvers.lbfgs import Solution

_FLOATS_AT_ONCE = 2**23


def members_at_once(family: PolicyClass) -> int:
    """Return how many members of the class may be played in one batch."""
    return max(_FLOATS_AT_ONCE // (family.scenario.replicates * family.floats_needed(1)), 1)


def breach_and_cost(family: PolicyClass, z: Rows) -> tuple[Scalar, Scalar]:
    """Return by how much each member breaks the limits, or 0, and its cost.

    Under discrete limits, one that cannot be played breaks them infinitely.
    """
    limits, outcome = family.scenario.limits, family.outcome(z)
    breach = violation(outcome, margins := family._constraints().margins())  # noqa: SLF001
    may_break_them = limits.is_discrete and not family._is_rounded  # noqa: SLF001
    if margins or may_break_them:
        states, controls, final = family.play(z)
        if may_break_them:
            plan = controls[..., :: limits.hold, :]
            can_be_played = keeps_hard_limits(limits, Past.empty(plan[..., 0, :]), plan, family.scenario.horizon)
            breach = breach.where(can_be_played, torch.inf)
        breach = breach.where(~family.keeps_limits(states, controls, final), 0)
    return breach, outcome.cost().nan_to_num(torch.inf, torch.inf, torch.inf)


def best_member(
    family: PolicyClass, z: Rows, counts: Bool[Tensor, "starts replicates"] | None = None
) -> tuple[Rows, Scalar]:
    """Return the best of these members in each replicate, and its cost. Their first axis has the length 1.

    `counts` marks the rows z that lie in the class, if not all do.
    """
    breach, cost = breach_and_cost(family, z)
    keys = [cost, breach] if counts is None else [cost, breach, ~counts]
    order = np.lexsort([key.numpy(force=True) for key in keys], 0)
    best = order[0], np.arange(z.shape[1])
    return z[best][None], cost[best][None]


def leading(z: Rows, breach: Scalar, cost: Scalar, count: int) -> Rows:
    """Return the best `count` members of each replicate, in order. The earlier wins a tie."""
    order = torch.from_numpy(np.lexsort([cost.numpy(force=True), breach.numpy(force=True)], 0)[:count])
    return z.take_along_dim(order.to(z.device)[..., None, None], 0)


def ended_as(found: Solution, member: Rows, cost: Scalar) -> Solution:
    """Return a solution that has this one member, and that ended as the best start of `found` did."""
    best = found.best()
    return replace(
        best,
        point=member,
        value=cost,
        converged=best.converged[None],
        status=best.status[None],
        curvature=best.curvature[None],
    )
