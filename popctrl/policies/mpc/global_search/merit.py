"""The order of whole plans: a later breach of a limit on states comes first, then a smaller one, then a lower cost."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Rows, Scalar
from popctrl.policies.mpc.problem import OptimalControlProblem

_ROUNDING = 1e-11
_AS_SMALL = 1e-6  # breaches that differ by less than this share are as bad as each other
_AS_NEAR = 2e-3  # a descent may end so far beyond its aim, relatively


class Merit(NamedTuple):
    """How good plans are. Each field counts only between plans that tie in those before it, and less is better.

    Attributes:
        steps_from_breach: the steps from the first breach to the end of the plan. It is 0 if there is none.
        breach: the sum of the squares of the relative breaches.
        within_margin: how far a plan without a breach goes beyond the limits' aims, into `limits.margin`.
    """

    steps_from_breach: Scalar
    breach: Scalar
    within_margin: Scalar
    cost: Scalar

    def first(self) -> Float[Tensor, "1 *batch"]:
        """Return the place of the best plan along the first axis, or of the first of those that tie."""
        is_best = torch.ones_like(self.cost, dtype=torch.bool)
        for values, share, slack in zip(self, (0, _AS_SMALL, 0, 0), (0, 0, _AS_NEAR, 0), strict=True):
            is_best &= values <= values.where(is_best, torch.inf).amin(0) * (1 + share) + slack
        return is_best.byte().argmax(0, keepdim=True)

    def at(self, place: Tensor) -> "Merit":
        return Merit(*(values.take_along_dim(place, 0)[0] for values in self))

    def beats(self, other: "Merit", share: float, least: Scalar | float = 0.0) -> Bool[Tensor, "*batch"]:
        """Return where these plans are better than the others, by more than this share of a cost or of a breach.

        A cost that is nearer to 0 than `least` counts as that large, or any gain on it would seem great.
        """
        mine = self._replace(
            breach=self.breach * (1 + share), cost=self.cost + share * self.cost.abs().clamp(min=least)
        )
        pairs = zip(other, mine, strict=True)
        return Merit(*(torch.stack(torch.broadcast_tensors(*pair)) for pair in pairs)).first()[0] == 1


class RatedPlan(NamedTuple):
    """A plan for each problem of a batch, with its merit."""

    plan: Rows
    merit: Merit

    def or_better(self, other: "RatedPlan", among: Bool[Tensor, "*batch"] | bool = True) -> "RatedPlan":
        """Return the better of the two for each problem. Outside `among` this one stays."""
        wins = other.merit.beats(self.merit, 0) & among
        merit = Merit(*(new.where(wins, old) for new, old in zip(other.merit, self.merit, strict=True)))
        return RatedPlan(other.plan.where(wins[..., None, None], self.plan), merit)


def margins_on_states(problem: OptimalControlProblem) -> list[float]:
    """Return the margins of the problem's first constraints, which are those on states."""
    margins = problem.constraints.margins()
    return margins[: len(margins) - 2 * len(problem.limits.change)]


def may_play(problem: OptimalControlProblem, plans: Rows) -> Bool[Tensor, "*batch"]:
    """Return which plans keep the hard limits, and spend no more than their steps' share of the budget."""
    limits, share = problem.limits, problem.feasible_set.budget
    kept = problem.keeps_hard_limits(plans)
    if share is None or problem.steps == problem.steps_left:
        return kept
    return kept & (limits.spending(limits.held(plans, problem.steps)).sum(-1) <= allowance(problem))


def allowance(problem: OptimalControlProblem) -> Scalar:
    """Return what a plan that ends before the run may spend: its share of the budget, or else the least it can."""
    assert problem.feasible_set.budget is not None
    return problem.feasible_set.budget.clamp(min=problem.steps * problem.limits.least_spending()) * (1 + _ROUNDING)


def merit_of(problem: OptimalControlProblem, plans: Rows) -> Merit:
    """Return the merit of plans that keep the hard limits. One that is not finite comes last."""
    outcome, margins = problem.outcome(plans), plans.new_tensor(margins_on_states(problem))
    excess, cost = outcome.excess[..., : len(margins)], outcome.cost()
    breaches = (excess - margins - _ROUNDING).clamp(min=0)
    steps_from_breach = (breaches > 0).any(-1).cummax(-1).values.sum(-1).to(cost)
    within_margin = pad(excess.flatten(-2), (0, 1)).amax(-1) * (steps_from_breach == 0)
    merit = Merit(steps_from_breach, breaches.square().sum((-2, -1)), within_margin, cost)
    is_finite = (merit.breach + cost).isfinite()
    return Merit(*(values.where(is_finite, torch.inf) for values in merit))


def best_of(plans: Rows, merit: Merit) -> RatedPlan:
    """Return the best of these plans, which the first axis counts."""
    place = merit.first()
    return RatedPlan(plans.take_along_dim(place[..., None, None], 0)[0], merit.at(place))
