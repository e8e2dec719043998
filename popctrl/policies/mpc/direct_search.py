"""Direct search: the planner's method where a gradient cannot lead, as among levels or under a stopping condition."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows
from popctrl.policies.mpc.global_search.merit import RatedPlan
from popctrl.policies.mpc.global_search.warm_starts import varied_warm_starts
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.shooting import Shooting, warn_if_infeasible
from popctrl.solvers.augmented_lagrangian import ConstrainedSolution, Multipliers
from popctrl.solvers.curvature import Curvature
from popctrl.solvers.lbfgs import Solution

_WARM_ROUNDS = 4


@dataclass(frozen=True)
class DirectSearch(Shooting):
    """Searches without a gradient, at the levels of effort of `Shooting`. A gradient only gives the first start."""

    def solve(self, plan: Rows) -> ConstrainedSolution:
        relaxed = super().multistart(plan, self._no_multipliers(plan)).solution.point
        best = self.global_search(torch.stack([plan, relaxed]))
        warn_if_infeasible(self.problem, best.plan)
        _warn_of_stop(self.problem, best.plan)
        return self._solution(best)

    def explore(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        return self.solve(plan)

    def multistart(self, plan: Rows, dual: Multipliers) -> ConstrainedSolution:
        search = self.global_search
        return self._solution(search.locally(search.briefly(search.best_of(plan[None])), _WARM_ROUNDS))

    def best_warm_start(self, plan: Rows, dual: Multipliers) -> Rows:
        return self.global_search.best_of(varied_warm_starts(self.problem, plan)).plan

    def restart(
        self, plan: Rows, dual: Multipliers, curvature: Curvature, which: Bool[Tensor, "*batch"]
    ) -> ConstrainedSolution:
        return self.multistart(plan, dual)

    def iterate(self, plan: Rows, dual: Multipliers, curvature: Curvature) -> ConstrainedSolution:
        if self._is_short(plan):
            return self.multistart(plan, dual)
        search = self.global_search
        best = search.locally(search.best_of(plan[None]), _WARM_ROUNDS)
        return self._solution(search.putting_off_breach(best))

    def _no_multipliers(self, plan: Rows) -> Multipliers:
        return Multipliers.initial(self.problem.outcome(plan[None]))

    def _solution(self, best: RatedPlan) -> ConstrainedSolution:
        found = Solution.without_descent(best.plan, best.merit.cost, SearchStatus.SAMPLED)
        return ConstrainedSolution(found, self._no_multipliers(best.plan), best.merit.breach.sqrt())


def _warn_of_stop(problem: OptimalControlProblem, plan: Rows) -> None:
    """Warn of a plan that is too short to see a stop, or that ends beyond a bound where it stops."""
    states, _, final = problem.trajectory(plan)
    if (stop := problem.terminal_and_peak.stop(states, final)) is None:
        return
    if problem.steps < problem.steps_left and not stop.stopped.all():
        warn(
            f"the planner's first plan does not reach cost.until within its {problem.steps} steps, so it cannot weigh "
            "what a stop gains or loses. Raise policy.lookahead, or set it to null."
        )
    for check in problem.limits.state_bounds.checks(final.unsqueeze(-2)):
        if (check.broken()[..., 0] & stop.stopped).any():
            name, ends = check.limit.partition(".")[2], "[null,{:g}]" if check.sign > 0 else "[{:g},null]"
            warn(
                f"the plan stops at a state beyond limits.{check.limit}, which binds only before the stop. To keep it "
                f"there too, add limits.final.{name}={ends.format(check.bound)}."
            )
