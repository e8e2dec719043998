"""Direct single shooting: searches for a better plan, at several levels of effort. They keep no state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from popctrl.constraints.limits import ON_STATES
from popctrl.constraints.stopping import checks_until
from popctrl.core.notes import warn
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows
from popctrl.dynamics.base import idle_control
from popctrl.policies.mpc.global_search.merit import Found
from popctrl.policies.mpc.global_search.openings import openings
from popctrl.policies.mpc.global_search.search import GlobalSearch
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.solvers.augmented_lagrangian import (
    ConstrainedSolution,
    Multipliers,
    Outcome,
    Pullback,
    minimize_constrained,
    violation,
)
from popctrl.solvers.curvature import Curvature, no_curvature
from popctrl.solvers.lbfgs import Solution, minimize

# An effort is a number of evaluations, in multiples of the planner's `iterations`.
_MULTISTART_EFFORT, _SOLVING_EFFORT, _ROUND_EFFORT = 8, 64, 12
_MOST_HELD_EFFORT = 8  # a decision that stands for several steps gets the effort of each, up to so many
_MULTISTART_TOLERANCE, _TOLERANCE = 1e-6, 1e-9
_SOLVING_ROUNDS, _WARM_ROUNDS = 30, 4
_WORTHWHILE = 0.1  # a round that gains this share of a step's mean cost is followed by another
_MOST_WARM_PENALTY = 300.0  # a few evaluations get nowhere under a greater penalty
_SOFT_PENALTY, _SOFT_EFFORT, _FIRST_SOFT_ROUNDS = 1.0, 6, 4
_RESTORATION_PENALTY = 1000.0
_NEAR_STEPS = 7  # for so many steps after the next decision, a soft plan keeps its ceilings exactly
_SEED = 0
_FAR_BETTER = 0.1  # a share of the cost
_SHORT = 4000  # decisions times steps; so short a plan gets some global search at every decision that needs one
_CLEAR_VIOLATION = 0.05  # relative; a smaller one may be left over from a brief search


@dataclass(frozen=True)
class Shooting:
    """Ways to improve a plan for one problem. A result's `converged` says whether the plan may stand."""

    problem: OptimalControlProblem
    iterations: int

    def solve(self, plan: Rows) -> ConstrainedSolution:
        """Search from the plan and from several constant plans until convergence, and globally unless they agree."""
        problem, starts = self.problem, self._starts(plan)
        ends = self._converged(_distinct(starts), Multipliers.initial(problem.outcome(starts)))
        best = ends.best()
        plans = ends.solution.point.where(ends.ranked().value.isfinite()[..., None, None], best.solution.point)
        best = self._adopting(best, self.global_search(torch.cat([best.solution.point[None], plans])))
        if problem.is_smooth:
            return best
        warn_if_infeasible(problem, best.solution.point)
        # A few more evaluations at each step would only disturb a plan that keeps the limits.
        return best.with_solution(converged=best.solution.converged | (best.violation == 0))

    def explore(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        """Take a `multistart`, and search globally if a random change to its plan shows that it is a poor one."""
        best = self.multistart(plan, dual)
        return self._adopting(best, self.global_search(best.solution.point[None]))

    @cached_property
    def global_search(self) -> GlobalSearch:
        """The search without a gradient. Its random numbers depend only on the step."""
        return GlobalSearch(self.problem, self._polished, np.random.default_rng([_SEED, self.problem.first_step]))

    def _polished(self, plans: Rows) -> Rows:
        dual = Multipliers.initial(self.problem.outcome(self._starts(plans[0])))
        return self._converged(plans, dual).solution.point

    def _converged(self, starts: Rows, dual: Multipliers) -> ConstrainedSolution:
        """Search from each start until convergence."""
        if not self.problem.is_smooth:
            return self._constrained(starts, dual, _SOLVING_ROUNDS, _ROUND_EFFORT * self.iterations)
        ends = self._descend(starts, _SOLVING_EFFORT * self.iterations, _TOLERANCE, None)
        dual = Multipliers(
            *(part.expand(len(starts), *part.shape) for part in (dual.scaled, dual.penalty, dual.cost_scale))
        )
        return _unconstrained(ends, dual)

    def _adopting(self, local: ConstrainedSolution, found: Found) -> ConstrainedSolution:
        """Return the local solution, with the plan of the global search where that is another. Such a plan stands."""
        is_new = (found.plan != local.solution.point).flatten(-2).any(-1)
        solution = local.solution.with_sampled(is_new, found.plan, found.merit.cost)
        return replace(local, solution=solution, violation=found.merit.breach.sqrt().where(is_new, local.violation))

    def multistart(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        """Search briefly from the same starts, in case the plan sits in a poor local minimum."""
        problem, starts, evaluations = self.problem, self._starts(plan), _MULTISTART_EFFORT * self.iterations
        if problem.is_smooth:
            best = _unconstrained(self._descend(starts, evaluations, _MULTISTART_TOLERANCE, None).best(), dual)
        else:
            dual = _softened(dual.with_cost_scale(Multipliers.initial(problem.outcome(starts)).cost_scale))
            found = self._round(starts, dual, evaluations, _MULTISTART_TOLERANCE, None)
            best = Shooting.iterate(self, found.point, dual, found.curvature)
        return best.with_solution(converged=torch.zeros_like(best.solution.converged))

    def reopened(self, plan: Rows, dual: Multipliers) -> Rows:
        """Return the best of the plan's `openings`, by the measure that a descent from it would minimise.

        A short plan without constraints then tries its neighbours too, as its later decisions may need to move.
        """
        problem, plans = self.problem, openings(self.problem, plan)
        values = problem.objective(plans) if problem.is_smooth else _softened(dual).merit(problem.outcome)(plans)
        best = values.nan_to_num(torch.inf, neginf=torch.inf).argmin(0, keepdim=True)
        plan = plans.take_along_dim(best[..., None, None], 0)
        if problem.is_smooth and self._is_short(plan):
            return self.global_search.locally(self.global_search.best_of(plan), 1).plan
        return plan[0]

    def rescued(
        self, found: ConstrainedSolution, warm_start: Rows, dual: Multipliers, which: Bool[Tensor, "*batch"]
    ) -> ConstrainedSolution:
        """Return the solution, or for the replicates in `which` a far better one that an opening leads to.

        Only a short plan is searched again.
        """
        if not self._is_short(warm_start):
            return found
        search, other = (
            self.global_search,
            self.iterate(self.reopened(warm_start, dual), dual, no_curvature(warm_start)),
        )
        best, rival = (search.best_of(each.solution.point[None]) for each in (found, other))
        return self._adopting(found, best.or_better(rival, which & rival.merit.beats(best.merit, _FAR_BETTER)))

    def _is_short(self, plan: Rows) -> bool:
        return plan.shape[-2] * self.problem.steps <= _SHORT

    def restart(
        self, plan: Rows, dual: Multipliers, curvature: Curvature, which: Bool[Tensor, "*batch"]
    ) -> ConstrainedSolution:
        """Iterate from the plan, or for the replicates in `which`, from the result of a multistart."""
        found, rows = self.multistart(plan, dual).solution, which[..., None, None]
        return self.iterate(found.point.where(rows, plan), dual, found.curvature.where(rows.unsqueeze(-1), curvature))

    def iterate(self, plan: Rows, dual: Multipliers, curvature: Curvature) -> ConstrainedSolution:
        """Take a few iterations from the warm start alone, and a few times as many while the plan breaks a limit."""
        problem = self.problem
        evaluations = self.iterations * min(problem.limits.hold, _MOST_HELD_EFFORT)
        if problem.is_smooth:
            return _unconstrained(self._descend(plan, evaluations, _TOLERANCE, curvature), dual)
        found = self._constrained(plan, _softened(dual), _WARM_ROUNDS, evaluations, curvature)
        if not (found.violation > _CLEAR_VIOLATION).any():
            return found
        search = self.global_search
        return self._adopting(found, search.putting_off_breach(search.best_of(found.solution.point[None])))

    def _constrained(
        self, plans: Rows, dual: Multipliers, rounds: int, evaluations: int, curvature: Curvature | None = None
    ) -> ConstrainedSolution:
        """Take up to so many rounds. From a warm start, which has a `curvature`, stop once the limits are kept."""
        problem = self.problem
        arguments = problem.outcome, problem.constraints.margins(), plans, problem.feasible_set, dual, rounds
        return minimize_constrained(
            *arguments, evaluations, curvature, stop_when_feasible=curvature is not None, linearised=problem.linearised
        )

    def _round(
        self, starts: Rows, dual: Multipliers, evaluations: int, tolerance: float, curvature: Curvature | None
    ) -> Solution:
        """Minimise the augmented Lagrangian of these multipliers from each start, and return the best solution."""
        problem = self.problem
        merit, compiled = dual.merit(problem.outcome), dual.compiled_merit(problem.linearised)
        return minimize(
            merit,
            starts,
            problem.feasible_set,
            evaluations,
            tolerance=tolerance,
            curvature=curvature,
            compiled=compiled,
        ).best()

    def _starts(self, plan: Rows) -> Rows:
        """Return the plan and several constant plans, along a new first axis."""
        landmarks = self.problem.limits.control_set.landmarks()
        constants = torch.cat([idle_control(self.problem.dynamics).unsqueeze(0), landmarks]).unique(dim=0).to(plan)
        return self.problem.feasible_set.project(torch.stack([plan, *(u.expand_as(plan) for u in constants)]))

    def _descend(self, plans: Rows, evaluations: int, tolerance: float, curvature: Curvature | None) -> Solution:
        """Minimise a smooth problem from one warm start, which has a `curvature`, or else from several `_starts`."""
        problem = self.problem
        return minimize(
            problem.objective,
            plans,
            problem.feasible_set,
            evaluations,
            tolerance=tolerance,
            curvature=curvature,
            compiled=problem.compiled_objective,
            rounds=1 if curvature is None else _WARM_ROUNDS,
            worthwhile=_WORTHWHILE / problem.steps,
        )


def _unconstrained(found: Solution, dual: Multipliers) -> ConstrainedSolution:
    return ConstrainedSolution(found, dual, torch.zeros_like(found.value))


def _distinct(starts: Rows) -> Rows:
    """Return the starts without those that repeat an earlier one, as constant plans do once a budget has cut them."""
    return starts[[k for k, start in enumerate(starts) if not any(map(start.equal, starts[:k]))]]


def warn_if_infeasible(problem: OptimalControlProblem, plan: Rows) -> None:
    """Warn of each limit on states that the plan breaks."""
    states, controls, final = problem.trajectory(plan)
    stop = problem.terminal_and_peak.stop(states)
    checks = checks_until(stop, problem.limits, states, controls, final if problem.constraints.reaches_end else None)
    if broken := [f"limits.{c.limit}" for c in checks if c.limit.startswith(ON_STATES) and c.broken().any()]:
        warn(
            f"no plan was found that keeps {', '.join(dict.fromkeys(broken))}, which may be impossible "
            "with these controls and limits. The planner breaks it as late, and then as little, as it can."
        )


def as_brief(found: ConstrainedSolution) -> ConstrainedSolution:
    """Return the result of a search that was meant to take few iterations, so that running out of them is no fault."""
    status = found.solution.status
    ran_out = status == SearchStatus.OUT_OF_ITERATIONS.rank
    return found.with_solution(status=status.masked_fill(ran_out, SearchStatus.WARM_STARTED.rank))


def _softened(dual: Multipliers) -> Multipliers:
    return dual.with_penalty(dual.penalty.clamp(max=_MOST_WARM_PENALTY))


class SoftShooting(Shooting):
    """Shooting with soft constraints, for ceilings where the state or the model will change by the next decision.

    A high penalty would mend a breach that lies far ahead with the controls of today, which have most effect on it.
    So the whole plan keeps the ceilings only softly, and its first steps are then moved until they keep them exactly.
    """

    def solve(self, plan: Rows) -> ConstrainedSolution:
        starts = self._starts(plan)
        dual = Multipliers.initial(self.problem.outcome(starts))
        best = self._restore_feasibility(self._softly(starts, dual, _FIRST_SOFT_ROUNDS, _MULTISTART_EFFORT))
        near, first = self._first_steps(best.solution.point)
        if (violation(near.outcome(first), near.constraints.margins()) > _CLEAR_VIOLATION).any():
            warn_if_infeasible(near, first)
        return as_brief(best)

    def explore(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        return self.multistart(plan, dual)

    def multistart(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        return self._restore_feasibility(self._softly(self._starts(plan), dual, 1, _MULTISTART_EFFORT))

    def iterate(self, plan: Rows, dual: Multipliers, curvature: Curvature) -> ConstrainedSolution:
        rounds = min(self.problem.limits.hold, _MOST_HELD_EFFORT)
        return self._restore_feasibility(self._softly(plan[None], dual, rounds, _SOFT_EFFORT, curvature[None]))

    def _softly(
        self, starts: Rows, dual: Multipliers, rounds: int, effort: int, curvature: Curvature | None = None
    ) -> ConstrainedSolution:
        """Take so many rounds at a low penalty. The first axis counts starts, of which only the best goes on."""
        dual = dual.with_penalty(torch.full_like(dual.penalty, _SOFT_PENALTY))
        for _ in range(rounds):
            found = self._round(starts, dual, effort * self.iterations, _TOLERANCE, curvature)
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
        arguments = distance, margins, wanted, region, dual, _WARM_ROUNDS, self.iterations
        moved = minimize_constrained(*arguments, stop_when_feasible=True, linearised=linearised).solution.point
        first = wanted.where(is_feasible[..., None, None], moved)
        return soft.with_solution(point=torch.cat([first, plan[..., first.shape[-2] :, :]], -2))
