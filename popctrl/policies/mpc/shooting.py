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
from popctrl.policies.mpc.global_search.merit import RatedPlan
from popctrl.policies.mpc.global_search.search import GlobalSearch
from popctrl.policies.mpc.global_search.warm_starts import varied_warm_starts
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.solvers.augmented_lagrangian import (
    ConstrainedSolution,
    Multipliers,
    minimize_constrained,
)
from popctrl.solvers.curvature import Curvature, no_curvature
from popctrl.solvers.lbfgs import Solution, minimize

# An effort is a number of evaluations, in multiples of the planner's `iterations`.
MULTISTART_EFFORT, _SOLVING_EFFORT, _ROUND_EFFORT = 8, 64, 12
MOST_HELD_EFFORT = 8  # a decision that stands for several steps gets the effort of each, up to so many
_MULTISTART_TOLERANCE, TOLERANCE = 1e-6, 1e-9
_SOLVING_ROUNDS, WARM_ROUNDS = 30, 4
_WORTHWHILE = 0.1  # a round that gains this share of a step's mean cost is followed by another
_MOST_WARM_PENALTY = 300.0  # a few evaluations get nowhere under a greater penalty
_SEED = 0
_FAR_BETTER = 0.1  # a share of the cost
_SHORT = 4000  # decisions times steps; so short a plan gets some global search at every decision that needs one
CLEAR_VIOLATION = 0.05  # relative; a smaller one may be left over from a brief search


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
        ends = self._descend(starts, _SOLVING_EFFORT * self.iterations, TOLERANCE, None)
        dual = Multipliers(
            *(part.expand(len(starts), *part.shape) for part in (dual.scaled, dual.penalty, dual.cost_scale))
        )
        return _unconstrained(ends, dual)

    def _adopting(self, local: ConstrainedSolution, found: RatedPlan) -> ConstrainedSolution:
        """Return the local solution, with the plan of the global search where that is another. Such a plan stands."""
        is_new = (found.plan != local.solution.point).flatten(-2).any(-1)
        solution = local.solution.with_sampled(is_new, found.plan, found.merit.cost)
        return replace(local, solution=solution, violation=found.merit.breach.sqrt().where(is_new, local.violation))

    def multistart(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        """Search briefly from the same starts, in case the plan sits in a poor local minimum."""
        problem, starts, evaluations = self.problem, self._starts(plan), MULTISTART_EFFORT * self.iterations
        if problem.is_smooth:
            best = _unconstrained(self._descend(starts, evaluations, _MULTISTART_TOLERANCE, None).best(), dual)
        else:
            dual = _softened(dual.with_cost_scale(Multipliers.initial(problem.outcome(starts)).cost_scale))
            found = self._round(starts, dual, evaluations, _MULTISTART_TOLERANCE, None)
            best = Shooting.iterate(self, found.point, dual, found.curvature)
        return best.with_solution(converged=torch.zeros_like(best.solution.converged))

    def best_warm_start(self, plan: Rows, dual: Multipliers) -> Rows:
        """Return the best of the `varied_warm_starts`, by the measure that a descent from it would minimise.

        A short plan without constraints then tries its neighbours too, as its later decisions may need to move.
        """
        problem, plans = self.problem, varied_warm_starts(self.problem, plan)
        values = problem.objective(plans) if problem.is_smooth else _softened(dual).merit(problem.outcome)(plans)
        best = values.nan_to_num(torch.inf, neginf=torch.inf).argmin(0, keepdim=True)
        plan = plans.take_along_dim(best[..., None, None], 0)
        if problem.is_smooth and self._is_short(plan):
            return self.global_search.locally(self.global_search.best_of(plan), 1).plan
        return plan[0]

    def retried(
        self, found: ConstrainedSolution, warm_start: Rows, dual: Multipliers, which: Bool[Tensor, "*batch"]
    ) -> ConstrainedSolution:
        """Return the solution, or for the replicates in `which` a far better one from a varied warm start.

        Only a short plan is searched again.
        """
        if not self._is_short(warm_start):
            return found
        search, other = (
            self.global_search,
            self.iterate(self.best_warm_start(warm_start, dual), dual, no_curvature(warm_start)),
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
        evaluations = self.iterations * min(problem.limits.hold, MOST_HELD_EFFORT)
        if problem.is_smooth:
            return _unconstrained(self._descend(plan, evaluations, TOLERANCE, curvature), dual)
        found = self._constrained(plan, _softened(dual), WARM_ROUNDS, evaluations, curvature)
        if not (found.violation > CLEAR_VIOLATION).any():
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
            rounds=1 if curvature is None else WARM_ROUNDS,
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
