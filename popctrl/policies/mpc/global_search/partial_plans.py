"""Plans that end before the problem does, and what one more decision makes of them."""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.constraints.transitions import Past, after, may_follow
from popctrl.core.shapes import Control, Controls, Scalar, State, States
from popctrl.costs.base import Mixture
from popctrl.policies.mpc.global_search.merit import allowance, margins_on_states
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.rollout.interface import roll_out


class PartialPlans(NamedTuple):
    """All that the rest of a problem needs to know of some first decisions. The first axis counts the plans.

    Attributes:
        cost: of the steps so far, without the peak costs. It is infinite if the plan is not allowed, or not finite.
        first_breach: the first step after which a limit on states is passed. It is infinite if there is none.
        breach: the sum of the squares of the relative excesses over the limits' aims.
        before, stood, spent: the parts of the plans' `Past`.
    """

    state: State
    cost: Scalar
    peaks: Float[Tensor, "*batch peaks"]
    first_breach: Scalar
    breach: Scalar
    has_stopped: Bool[Tensor, "*batch"]
    before: Control
    stood: Int[Tensor, "*batch m"]
    spent: Scalar

    @classmethod
    def empty(cls, problem: OptimalControlProblem) -> "PartialPlans":
        """Return the one plan that has no decision yet."""
        zero = torch.zeros_like(problem.x[..., 0])
        parts = problem.x, zero, problem.peaks_so_far, zero + torch.inf, zero, zero.bool(), *problem.past
        return cls(*(part.unsqueeze(0) for part in parts))

    @property
    def past(self) -> Past:
        return Past(self.before, self.stood, self.spent)

    def total(self) -> Scalar:
        """Return the cost so far, with the peak costs."""
        return self.cost + self.peaks.sum(-1)

    def at(self, places: Int[Tensor, "kept *batch"]) -> "PartialPlans":
        return PartialPlans(*(taken(part, places) for part in self))


def taken(values: Tensor, places: Int[Tensor, "kept *batch"]) -> Tensor:
    """Return the values at these places of the first axis."""
    return values.take_along_dim(places.reshape(*places.shape, *[1] * (values.ndim - places.ndim)), 0)


def extended(
    problem: OptimalControlProblem, plans: PartialPlans, u: Control, decision: int, tolerated: Tensor
) -> PartialPlans:
    """Return the plans after the decision u, whose number counts from 0. The batch axes broadcast.

    `tolerated` is the excess of each limit on states that does not count as a breach.
    """
    limits, first = problem.limits, decision * problem.limits.hold
    cost, left = plans.cost.expand(u.shape[:-1]), problem.steps_left - first
    past = after(limits, plans.past, u, left)
    if limits.is_discrete or limits.change or limits.budget is not None:
        cost = cost.where(may_follow(limits, plans.past, u, left), torch.inf)
    if limits.budget is not None and problem.steps < problem.steps_left:
        owed = max(problem.steps - first - limits.hold, 0) * limits.least_spending()
        cost = cost.where(past.spent - problem.past.spent + owed <= allowance(problem), torch.inf)
    plans = plans._replace(cost=cost, **past._asdict())
    for step in range(first, min(first + limits.hold, problem.steps)):
        plans = _stepped(problem, plans, u, step, tolerated)
    is_finite = (plans.total() + plans.breach + plans.state.sum(-1)).isfinite()
    plans = plans._replace(cost=plans.cost.where(is_finite, torch.inf))
    batch = u.shape[:-1]
    return PartialPlans(*(part.expand(*batch, *part.shape[len(batch) :]) for part in plans))


def _stepped(
    problem: OptimalControlProblem, plans: PartialPlans, u: Control, step: int, tolerated: Tensor
) -> PartialPlans:
    """Return the plans after one step under u. Those that have stopped stay as they are."""
    ends, at, goes_on = problem.terminal_and_peak, slice(step, step + 1), ~plans.has_stopped
    is_last = step + 1 == problem.steps
    controls = u.unsqueeze(-2)
    path = _predicted(problem, plans.state, controls, step)
    states, reached = path.split(1, -2)
    cost = _stage_cost(problem, states, controls, step)
    stops = ends.meets(reached, at).squeeze(-1)
    if is_last or stops.any():
        cost = cost + ends.terminal_after(reached, controls, at).squeeze(-1).where(stops | is_last, 0)
    changes = {"cost": plans.cost + cost, "state": reached.squeeze(-2), "has_stopped": stops}
    if ends.peak_count:
        changes["peaks"] = plans.peaks.maximum(ends.peaks_at(states, controls, at).squeeze(-2))
    if tolerated.shape[-1]:
        excess = _excess(problem, path, u, step, stops)
        changes["breach"] = plans.breach + excess.clamp(min=0).square().sum(-1)
        changes["first_breach"] = plans.first_breach.where(
            ~(excess > tolerated).any(-1), plans.first_breach.clamp(max=step)
        )
    if ends.can_stop:
        for name, new in changes.items():
            changes[name] = new.where(
                goes_on if new.ndim == goes_on.ndim else goes_on.unsqueeze(-1), getattr(plans, name)
            )
    return plans._replace(**changes)


def _predicted(problem: OptimalControlProblem, x: State, u: Controls, step: int) -> Float[Tensor, "*batch 2 d"]:
    """Return the states before and after this step of the problem."""
    (gamma, inflow), number = problem.shocks, problem.first_step + step
    row = min(step, gamma.shape[-1] - 1), min(step, inflow.shape[-2] - 1)
    shock = gamma[..., row[0], None], inflow[..., row[1], None, :]
    parameters = problem.parameters_at(step, 1)
    return roll_out(problem.dynamics, x, u, *shock, parameters=parameters, first_step=number, method="parallel")


def _stage_cost(problem: OptimalControlProblem, x: States, u: Controls, step: int) -> Scalar:
    if problem.cost is None:
        return torch.zeros_like(x[..., 0, 0])
    numbers = torch.atleast_2d(problem.cost.numbers())
    return Mixture.from_numbers(problem.cost.terms, numbers[..., min(step, numbers.shape[-2] - 1), None, :])(x, u)[
        ..., 0
    ]


def _excess(
    problem: OptimalControlProblem, path: Float[Tensor, "*batch 2 d"], u: Control, step: int, stops: Tensor
) -> Float[Tensor, "*batch limits"]:
    """Return the excess of the state after this step: over the final targets if it is the last, and else the bounds."""
    whole, is_last = problem.constraints, step + 1 == problem.steps
    aims = None if whole.ceilings is None or is_last else whole.ceilings[..., step : step + 1, :]
    constraints = replace(whole, reaches_end=True, before=None, ceilings=aims)
    excess = constraints(path, torch.stack([u, u], -2), path[..., 1, :])[..., 1, : len(margins_on_states(problem))]
    is_bound = torch.arange(excess.shape[-1], device=u.device) < len(problem.limits.state_bounds)
    applies = torch.where(
        is_bound, ~(stops | is_last).unsqueeze(-1), (stops | (is_last and whole.reaches_end)).unsqueeze(-1)
    )
    return excess.where(applies, 0)
