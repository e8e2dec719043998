"""The last search for a plan that no report will revise, which is on the ensemble itself.

Tightened ceilings give each step the same chance of a breach, though the risk is for all steps together. Here the
risk is one constraint, as in a sample average approximation. The gradients come from `Estimate.smooth_futures`. What
those leave out is measured at the last plan and added, and only the true futures decide whether a plan is taken.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad, softplus

from popctrl.core.shapes import Controls, Rows, Scalar
from popctrl.dynamics.base import idle_control
from popctrl.estimators.base import Estimate, Futures
from popctrl.policies.mpc.chance_constraints.accepted_breaches import AcceptedBreaches, Excess, chance_of, excess_of
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.solvers.augmented_lagrangian import Multipliers, Outcome, minimize_constrained, violation

_TURNS, _ROUNDS, _EVALUATIONS = 4, 2, 10
_PENALTY, _FIRM_PENALTY = 30.0, 1000.0
_SETTLED, _NEAR = 0.01, 0.002  # a turn that changes the cost so little, and ends so near its aim, is the last
_SLACK = -1.0
_BLUR = 0.02  # of a ceiling; the width of the smooth step that stands for a breach
_WAYS_BACK = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)  # shares of the way to the safest plan


@dataclass(frozen=True)
class EnsembleSearch:
    """Searches for plans that are judged by the members of the estimate. They keep the problem's other limits."""

    problem: OptimalControlProblem
    estimate: Estimate

    def excess(self, plan: Rows) -> Excess:
        return excess_of(self.problem, self.estimate.futures(self.problem.limits.held(plan, self.problem.steps)))

    @cached_property
    def _smooth_futures(self) -> Callable[[Controls], Futures]:
        return self.estimate.smooth_futures(self.problem.steps)

    def _smooth_excess(self, plan: Rows) -> Excess:
        return excess_of(self.problem, self._smooth_futures(self.problem.limits.held(plan, self.problem.steps)))

    def _outcome(self, plan: Rows, over: Float[Tensor, "*batch 2"] | None = None) -> Outcome:
        """Return the plan's outcome, with the constraints `over` in the place of its ceilings. None is slack."""
        outcome = self.problem.outcome(plan)
        over = plan.new_full((*outcome.total.shape, 2), _SLACK) if over is None else over
        columns = pad(over.unsqueeze(-2), (0, 0, self.problem.steps - 1, 0), value=_SLACK)
        others = outcome.excess[..., len(self.problem.limits.state_bounds) :]
        return replace(outcome, excess=torch.cat([columns, others], -1))

    @cached_property
    def _margins(self) -> list[float]:
        return [0.0, 0.0, *self.problem.constraints.margins()[len(self.problem.limits.state_bounds) :]]

    def _violation(self, plan: Rows) -> Scalar:
        """Return how far the plan breaks a limit other than the ceilings."""
        return violation(self._outcome(plan), self._margins)

    def _cost_scale(self, plan: Rows, safest: Rows) -> Scalar:
        """Return how much the plan's cost differs from that of no intervention, or else from that of the safest."""
        idle = idle_control(self.problem.dynamics).to(plan).expand_as(plan)
        return Multipliers.initial(self.problem.outcome(torch.stack([plan, safest, idle]))).cost_scale

    def _danger(self, plan: Rows) -> Scalar:
        """Return a smooth chance of a breach, plus the mean excess, which tells plans apart where all members pass."""
        excess = self._smooth_excess(plan)
        return (excess.amax((-2, -1)) / _BLUR).sigmoid().mean(-1) + softplus(excess, 1 / _BLUR).mean((-3, -2, -1))

    def safest(self, plan: Rows, excess: Excess) -> tuple[Rows, Excess]:
        """Return the safest plan found from this one, which has this `excess`, and from constant controls."""
        problem = self.problem
        best, least, allowed = plan, self._danger(plan), self._violation(plan)

        def consider(other: Rows) -> None:
            nonlocal best, least
            danger = self._danger(other)
            is_safer = (danger < least) & (self._violation(other) <= allowed)
            best, least = _chosen(is_safer, other, best), danger.where(is_safer, least)

        def outcome(z: Rows) -> Outcome:
            found = self._outcome(z)
            return Outcome(self._danger(z), found.excess, found.peaks[..., :0])

        for u in problem.limits.control_set.landmarks().to(plan):
            consider(problem.rounded(problem.feasible_set.project(u.expand_as(plan))))
        one = torch.ones_like(least)
        dual = Multipliers(torch.zeros_like(self._outcome(best).excess), _FIRM_PENALTY * one, one)
        arguments = outcome, self._margins, best, problem.feasible_set, dual, _ROUNDS, _EVALUATIONS
        consider(problem.rounded(minimize_constrained(*arguments).solution.point))
        its_excess = self.excess(best)
        is_safer = chance_of(its_excess) <= chance_of(excess)
        return _chosen(is_safer, best, plan), its_excess.where(is_safer[..., None, None, None], excess)

    def cheapest(self, plan: Rows, excess: Excess, safest: Rows, accepted: AcceptedBreaches) -> Rows:
        """Return a cheap plan that has only the `accepted` breaches. `excess` is that of `plan`, where it starts."""
        problem, allowed = self.problem, self._violation(plan)
        found, its_excess = self._descended(plan, excess, accepted, self._cost_scale(plan, safest))
        best, is_settled = safest, torch.zeros_like(allowed, dtype=torch.bool)
        for way in _WAYS_BACK:
            safer = problem.rounded(found.lerp(safest, way))
            is_kept = accepted.are_kept(self.excess(safer) if way else its_excess) & (self._violation(safer) <= allowed)
            best, is_settled = _chosen(is_kept & ~is_settled, safer, best), is_settled | is_kept
            if is_settled.all():
                break
        # The start stands where the descent failed. One that is cheaper only by a lucky count of members does not.
        is_as_safe = accepted.are_kept(excess) & (~is_settled | (accepted.smooth_excess(excess) <= _NEAR).all(-1))
        return _chosen(is_as_safe & ~(problem.outcome(best).cost() < problem.outcome(plan).cost()), plan, best)

    def _descended(self, plan: Rows, excess: Excess, accepted: AcceptedBreaches, scale: Scalar) -> tuple[Rows, Excess]:
        """Return the plan after a descent of its cost under the smooth quantiles, and its true excess."""
        problem, first, curvature = self.problem, self._outcome(plan), None
        zeros = torch.zeros_like(torch.cat([first.excess, first.peaks], -1))
        dual = Multipliers(zeros, torch.full_like(scale, _PENALTY), scale)
        for turn in range(_TURNS):
            outcome = partial(self._corrected_outcome, accepted, excess - self._smooth_excess(plan))
            arguments = outcome, self._margins, plan, problem.feasible_set, dual, _ROUNDS, _EVALUATIONS
            found, before = minimize_constrained(*arguments, curvature), problem.outcome(plan).cost()
            plan, dual, curvature = problem.rounded(found.solution.point), found.multipliers, found.solution.curvature
            excess = self.excess(plan)
            has_settled = (found.solution.value - before).abs() <= _SETTLED * scale
            if turn and has_settled.all() and (accepted.smooth_excess(excess) <= _NEAR).all():
                break
        return plan, excess

    def _corrected_outcome(self, accepted: AcceptedBreaches, left_out: Excess, plan: Rows) -> Outcome:
        return self._outcome(plan, accepted.smooth_excess(self._smooth_excess(plan) + left_out))


def _chosen(which: Bool[Tensor, "*batch"], plan: Rows, otherwise: Rows) -> Rows:
    return plan.where(which[..., None, None], otherwise)
