"""Shooting with soft constraints, for a plan that will be revised before it comes near its later ceilings."""

from dataclasses import replace

import torch
from torch import Tensor

from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.shooting import (
    CLEAR_VIOLATION,
    MOST_HELD_EFFORT,
    MULTISTART_EFFORT,
    TOLERANCE,
    WARM_ROUNDS,
    Shooting,
    as_brief,
    warn_if_infeasible,
)
from popctrl.solvers.augmented_lagrangian import (
    ConstrainedSolution,
    Multipliers,
    Outcome,
    Pullback,
    minimize_constrained,
    violation,
)
from popctrl.solvers.curvature import Curvature

_SOFT_PENALTY, _SOFT_EFFORT, _FIRST_SOFT_ROUNDS = 1.0, 6, 4
_RESTORATION_PENALTY = 1000.0
_NEAR_STEPS = 7  # for so many steps after the next decision, a soft plan keeps its ceilings exactly


class SoftShooting(Shooting):
    """Shooting with soft constraints, for ceilings where the state or the model will change by the next decision.

    A high penalty would mend a breach that lies far ahead with the controls of today, which have most effect on it.
    So the whole plan keeps the ceilings only softly, and its first steps are then moved until they keep them exactly.
    """

    def solve(self, plan: Rows) -> ConstrainedSolution:
        starts = self._starts(plan)
        dual = Multipliers.initial(self.problem.outcome(starts))
        best = self._restore_feasibility(self._softly(starts, dual, _FIRST_SOFT_ROUNDS, MULTISTART_EFFORT))
        near, first = self._first_steps(best.solution.point)
        if (violation(near.outcome(first), near.constraints.margins()) > CLEAR_VIOLATION).any():
            warn_if_infeasible(near, first)
        return as_brief(best)

    def explore(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        return self.multistart(plan, dual)

    def multistart(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        return self._restore_feasibility(self._softly(self._starts(plan), dual, 1, MULTISTART_EFFORT))

    def iterate(self, plan: Rows, dual: Multipliers, curvature: Curvature) -> ConstrainedSolution:
        rounds = min(self.problem.limits.hold, MOST_HELD_EFFORT)
        return self._restore_feasibility(self._softly(plan[None], dual, rounds, _SOFT_EFFORT, curvature[None]))

    def _softly(
        self, starts: Rows, dual: Multipliers, rounds: int, effort: int, curvature: Curvature | None = None
    ) -> ConstrainedSolution:
        """Take so many rounds at a low penalty. The first axis counts starts, of which only the best goes on."""
        dual = dual.with_penalty(torch.full_like(dual.penalty, _SOFT_PENALTY))
        for _ in range(rounds):
            found = self._round(starts, dual, effort * self.iterations, TOLERANCE, curvature)
            starts, curvature, reached = found.point[None], found.curvature[None], self.problem.outcome(found.point)
            dual = dual.updated(reached)
        status = found.status.clamp(min=SearchStatus.WARM_STARTED.rank)  # the multipliers are not run to the end
        found = replace(found, value=reached.cost(), converged=torch.zeros_like(found.converged), status=status)
        return ConstrainedSolution(found, dual, torch.zeros_like(found.value))

    def _first_steps(self, plan: Rows) -> tuple[OptimalControlProblem, Rows]:
        """Return the problem and the plan of the steps in which the ceilings are kept exactly."""
        limits = self.problem.limits
        near = self.problem.without_costs(limits.hold * limits.decisions(limits.hold + _NEAR_STEPS))
        return near, plan[..., : limits.decisions(near.steps), :]

    def _restore_feasibility(self, soft: ConstrainedSolution) -> ConstrainedSolution:
        """Return the soft solution, with its first steps moved as little as keeps the limits in them."""
        near, wanted = self._first_steps(plan := soft.solution.point)
        allowed, margins = near.limits.control_set, near.constraints.margins()
        spans = (allowed.upper - allowed.lower).to(plan)
        spans = spans.where(spans.isfinite() & (spans > 0), 1 if allowed.sizes is None else allowed.sizes.to(plan))

        def with_distance(outcome: Outcome, z: Rows) -> Outcome:
            return replace(outcome, total=((z - wanted) / spans).square().sum((-2, -1)))

        def distance(z: Rows) -> Outcome:
            return with_distance(near.outcome(z), z)

        def linearised(z: Rows) -> tuple[Outcome, Pullback] | None:
            if (found := near.linearised(z)) is None:
                return None

            def pullback(of_excess: Tensor, of_peaks: Tensor) -> Rows | None:
                gradient = found[1](of_excess, of_peaks)
                return None if gradient is None else gradient + 2 * (z - wanted) / spans.square()

            return with_distance(found[0], z), pullback

        at_first = distance(wanted)
        is_feasible = violation(at_first, margins) == 0
        if is_feasible.all():
            return soft
        one = torch.ones_like(at_first.total)
        dual = Multipliers(torch.zeros_like(at_first.excess), _RESTORATION_PENALTY * one, one)
        region = near.limits.region(near.x, near.spendable(), near.steps)
        arguments = distance, margins, wanted, region, dual, WARM_ROUNDS, self.iterations
        moved = minimize_constrained(*arguments, stop_when_feasible=True, linearised=linearised).solution.point
        first = wanted.where(is_feasible[..., None, None], moved)
        return soft.with_solution(point=torch.cat([first, plan[..., first.shape[-2] :, :]], -2))
