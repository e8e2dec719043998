"""The planner's solver. It owns the plan and the warm start, and decides how hard to search at each decision."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from popctrl.core.search_status import SearchStatus, worst
from popctrl.core.shapes import Rows, Scalar
from popctrl.policies.mpc.direct_search import DirectSearch
from popctrl.policies.mpc.global_search.search import is_differentiable
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.shooting import Shooting, as_brief
from popctrl.policies.mpc.soft_shooting import SoftShooting
from popctrl.solvers.augmented_lagrangian import ConstrainedSolution, Multipliers
from popctrl.solvers.curvature import Curvature, no_curvature

_JUMP = 0.1  # a cost to go that grows by this share in one step hints that chance has led past a threshold


class Solver(nn.Module):
    """What the planner asks of a method. All that one carries between decisions is in its buffers."""

    plan: Rows  # the decision in force, or the next, comes first
    cost: Scalar  # the predicted cost to go of the plan
    converged: Bool[Tensor, "*batch"]  # the planner clears it after a step that did not go as predicted
    status: SearchStatus | None = None  # the worst end of a search since the run began or was loaded

    def __init__(self, plan: Rows) -> None:
        super().__init__()
        self.register_buffer("plan", plan)
        self.register_buffer("cost", plan.new_zeros(plan.shape[:-2]))
        self.register_buffer("converged", torch.zeros_like(self.cost, dtype=torch.bool))

    def optimum(self, problem: OptimalControlProblem, start: Rows) -> ConstrainedSolution:
        """Return the solution of the problem, and leave the solver's own state as it is."""
        raise NotImplementedError

    def resize(self, problem: OptimalControlProblem) -> None:
        """Make the plan span the problem's prediction horizon."""
        raise NotImplementedError

    def replan(self, problem: OptimalControlProblem, is_revision: bool, cost_turned: Bool[Tensor, "*batch"]) -> None:
        """Update `plan`, `cost`, `converged` and `status` for this problem.

        Args:
            is_revision: whether the problem starts from another state than the one that was observed.
            cost_turned: the replicates whose forecast cost has changed direction since the last plan.
        """
        raise NotImplementedError

    def adopt(self, problem: OptimalControlProblem, plan: Rows, status: SearchStatus = SearchStatus.SAMPLED) -> None:
        """Take a plan that another search found, with this `status`. It stands for as long as all goes as predicted."""
        raise NotImplementedError

    def may_stand(self) -> bool:
        """Return whether `replan` would keep the plan under a known cost, for as long as all goes as predicted."""
        raise NotImplementedError

    def stand(self, cost: Scalar) -> None:
        """Keep the plan, in the place of a `replan` that would keep it. `cost` is its cost to go."""
        raise NotImplementedError

    def shift(self, ends_decision: bool) -> None:
        """Move the receding horizon on by one step. If a decision ends with it, drop that from the plan."""
        raise NotImplementedError


class ShootingSolver(Solver):
    """Direct single shooting, with a warm start from the last plan, its multipliers and its L-BFGS memory.

    Most decisions take a few iterations from that warm start. The 1st, 2nd, 4th, 8th, ... plan is also searched from
    constant controls, in case it sits in a poor local minimum. Under noise each search begins with the best
    of the `varied_warm_starts`. They are also tried when another surprise makes the cost to go jump. Where no gradient
    can lead, `DirectSearch` takes the place of each of these searches.
    """

    curvature: Curvature
    multipliers: Float[Tensor, "*batch n columns"]  # this and the next two are the parts of `Multipliers`
    penalty: Scalar
    cost_scale: Scalar  # 0 until a problem has been solved
    plans_made: Tensor

    def __init__(self, plan: Rows, multiplier_columns: int, iterations: int) -> None:
        super().__init__(plan)
        self.iterations = iterations
        self.register_buffer("curvature", no_curvature(plan))
        self.register_buffer("multipliers", plan.new_zeros(*plan.shape[:-1], multiplier_columns))
        self.register_buffer("penalty", torch.zeros_like(self.cost))
        self.register_buffer("cost_scale", torch.zeros_like(self.cost))
        self.register_buffer("plans_made", torch.tensor(0))

    def _method(self, problem: OptimalControlProblem) -> Shooting:
        if not is_differentiable(problem):
            return DirectSearch(problem, self.iterations)
        return (SoftShooting if problem.is_uncertain and problem.limits.state_bounds else Shooting)(
            problem, self.iterations
        )

    def optimum(self, problem: OptimalControlProblem, start: Rows) -> ConstrainedSolution:
        return self._method(problem).solve(start)

    def resize(self, problem: OptimalControlProblem) -> None:
        """Repeat the end of the plan, or cut it."""
        decisions = problem.limits.decisions(problem.steps)
        if (decisions, problem.steps) != (self.plan.shape[-2], self.multipliers.shape[-2]):
            rows = torch.arange(problem.steps, device=self.plan.device)
            self._keep_decisions(rows[:decisions].clamp(max=self.plan.shape[-2] - 1))
            self.multipliers = self.multipliers[..., rows.clamp(max=self.multipliers.shape[-2] - 1), :]
            self.converged = torch.zeros_like(self.converged)

    def shift(self, ends_decision: bool) -> None:
        if (multipliers := self.multipliers).shape[-2] > 1:
            self.multipliers = multipliers[..., 1:, :]
        if ends_decision and self.plan.shape[-2] > 1:
            self._keep_decisions(slice(1, None))

    def _keep_decisions(self, rows: slice | Tensor) -> None:
        self.plan, self.curvature = self.plan[..., rows, :], self.curvature[..., rows, :, :]

    def replan(self, problem: OptimalControlProblem, is_revision: bool, cost_turned: Bool[Tensor, "*batch"]) -> None:
        self.plans_made += problem.cost is not None and not is_revision
        better = self._better_plan(problem, is_revision, cost_turned)
        if better is None:
            self.cost = problem.outcome(self.plan).cost()
            return
        was_surprised = problem.is_uncertain and problem.estimate is None
        may_be_lost = was_surprised and problem.is_smooth and problem.cost_is_known and self.plans_made > 1
        if may_be_lost and (jumped := better.solution.value > self.cost + _JUMP * self.cost.abs()).any():
            better = self._method(problem).retried(better, self.plan, better.multipliers, jumped)
        solution, dual = better.solution, better.multipliers
        self.plan, self.cost, self.converged = solution.point, solution.value, solution.converged
        self.curvature, self.status = solution.curvature, worst([self.status, solution.worst_status()])
        self.multipliers, self.penalty, self.cost_scale = dual.scaled, dual.penalty, dual.cost_scale

    def adopt(self, problem: OptimalControlProblem, plan: Rows, status: SearchStatus = SearchStatus.SAMPLED) -> None:
        outcome = problem.outcome(plan[None])
        dual = Multipliers.initial(outcome)
        self.plan, self.cost, self.cost_scale = plan, outcome.cost()[0], dual.cost_scale
        self.penalty = self.penalty.where(self.penalty > 0, dual.penalty)  # a later search may start from this plan
        self.converged, self.status = torch.ones_like(self.converged), worst([self.status, status])
        self.plans_made += 1

    def may_stand(self) -> bool:
        return bool(self.converged.all() and self.plans_made and self.cost_scale.all())

    def stand(self, cost: Scalar) -> None:
        self.plans_made.add_(1)
        self.cost = cost

    def _better_plan(
        self, problem: OptimalControlProblem, is_revision: bool, cost_turned: Bool[Tensor, "*batch"]
    ) -> ConstrainedSolution | None:
        """Return a better plan, or None if the present one stands."""
        method, count = self._method(problem), int(self.plans_made)
        dual = Multipliers(self.multipliers, self.penalty, self.cost_scale)
        stands = not is_revision and bool(self.converged.all())
        # A forecast cost will change, so by itself it is not worth solving to convergence.
        needs_optimum = problem.cost_is_known or bool(problem.terminal_and_peak) or not problem.is_smooth
        is_first = count == 1 and not is_revision
        if needs_optimum and (is_first or not self.cost_scale.all()):
            return method.solve(self.plan)
        if is_first:
            return as_brief(method.explore(self.plan, dual))
        plan = method.best_warm_start(self.plan, dual) if problem.is_noisy else self.plan
        if is_revision or (count.bit_count() <= 1 and not (stands and needs_optimum)):
            return as_brief(method.multistart(plan, dual))
        if cost_turned.any():
            return as_brief(method.restart(plan, dual, self.curvature, cost_turned))
        return None if stands else as_brief(method.iterate(plan, dual, self.curvature))
