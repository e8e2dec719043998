"""Model predictive control (MPC): at each decision, state an optimal control problem over a receding horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.clock import DecisionClock
from popctrl.constraints.inequalities import Constraints
from popctrl.constraints.limits import Limits
from popctrl.constraints.rate_limiter import RateLimiter
from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Control, Rows, Series, State, States
from popctrl.core.step import Step
from popctrl.costs.base import CostLike, Ending, Mixture, as_cost, known_to
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.schedules import values_at
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy
from popctrl.policies.mpc.chance_constraints.replanning import replan_within_risk
from popctrl.policies.mpc.chance_constraints.tightening import (
    Ceilings,
)
from popctrl.policies.mpc.forecast import Forecast
from popctrl.policies.mpc.migrations import STORED_KEYS, migrate_planner
from popctrl.policies.mpc.noise import MeanCache, RankTest
from popctrl.policies.mpc.nominal import NominalTrajectory
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.residuals import split_step
from popctrl.policies.mpc.solver import ShootingSolver, Solver
from popctrl.rollout.diagnosis import where_not_finite
from popctrl.solvers.curvature import PAIRS

_ROUNDING = 1e-10  # vectors that differ by less, relatively, count as the same


class Planner(Policy):
    """Model predictive control: it keeps a plan, improves it from each observed state, and plays its first control.

    It has no guarantee: see `Guarded`. Before it has seen a cost, it plays the uniform control.
    Its forecast has three parts:

    - It expects the mean of the costs and shocks seen, unless they show a pattern: a swing, persistence, or a change
      of regime.
    - It expects the mean of what its model missed, as far as that is more than noise. Behind an estimator it plans
      with the estimated parameters instead.
    - It plans with the mean of each noisy parameter (`with_noise`), and learns only from what that noise cannot
      explain.

    A plan that has converged stands for as long as all goes as forecast. A plan may sit in a poor local minimum. So
    at its 1st, 2nd, 4th, 8th, ... plan, and when the expected cost has changed direction, the planner also starts
    afresh from constant controls. Its first plan is searched globally too, unless those starts agree.

    Args:
        horizon: the steps of the run. It refuses to act beyond them.
        lookahead: the length of the plan. None plans to the end of the run. A shorter plan is charged
            the terminal cost where it ends, and meets a final target only once that is within its reach.
        iterations: gradient evaluations at each step; up to four times as many while they gain much.
        forgetting: the share by which each step fades from the forecast, which seldom needs it. 1 keeps the last
            step only.
        nominal_cost: a cost known in advance, used in place of the forecast. This is `policy=mpc`.
        limits: it keeps those on controls, and steers for those on states.
    """

    _stored_keys: ClassVar = STORED_KEYS
    planned_from: State  # it is NaN while the plan depends on no state
    peaks_so_far: Float[Tensor, "*batch peaks"]  # the greatest value of each peak cost since the first decision
    nominal_weights: Float[Tensor, "horizon terms"] | None
    _nominal: NominalTrajectory | None = None  # it is kept for as long as the run follows it
    _has_stopped: Bool[Tensor, "*batch"] | None = None  # as the last step told it; an estimate could not say
    rank_test: RankTest | None  # for a model with noise
    _live_settings = ("dynamics", "lookahead", "iterations", "forgetting", "limits")

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        lookahead: int | None = None,
        iterations: int = 8,
        forgetting: float = 0.0,
        nominal_cost: CostLike | None = None,
        limits: Limits | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics = dynamics
        self.horizon = validate.integer("horizon", horizon)
        self.lookahead = horizon if lookahead is None else validate.integer("lookahead", lookahead)
        self.iterations = validate.integer("iterations", iterations, 2, 10_000)
        self.forgetting = validate.number("forgetting", forgetting, 0, 1)
        if nominal_cost is not None:
            nominal_cost = as_cost("nominal_cost", nominal_cost, dynamics, horizon)
        self.nominal_cost = nominal_cost
        self.register_buffer("nominal_weights", None if nominal_cost is None else nominal_cost.weights(horizon, None))
        self.limits = limits or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self._unplanned_state: State | None = None  # the state of the next decision, until a plan is made from it
        self._upcoming_state: State | None = None  # the same state, from the step before until the decision
        self._estimate: Estimate | None = None
        self._ceilings: Ceilings | None = None  # those that the estimate has lowered
        self._endings = () if nominal_cost is None else tuple(nominal_cost.endings())
        self._means = MeanCache(self.horizon)

    @property
    def plan(self) -> Rows:
        """The planned controls, with a row for each decision. The decision in force, or the next, comes first."""
        return self.solver.plan

    @property
    def search_status(self) -> SearchStatus | None:
        """The worst way in which a search has ended since the run began or was loaded. None before the first."""
        return None if self.first_state is None else self.solver.status

    def floats_needed(self, horizon: int) -> int:
        per_step = 8 * PAIRS * len(self.dynamics.control_names) + self.dynamics.floats_per_step()
        return (2 + len(self.limits.control_set.landmarks())) * min(horizon, self.lookahead) * per_step

    def announce(self, endings: Sequence[Ending]) -> None:
        self._endings = tuple(endings or (() if self.nominal_cost is None else self.nominal_cost.endings()))

    def plans_for_endings(self) -> bool:
        return True

    def reset(self, x: State) -> None:
        super().reset(x)
        batch, centre = x.shape[:-1], self.limits.control_set.centre().to(x)
        peaks = sum(ending.peak is not None for ending in self._endings)
        self.forecast = Forecast(x, self.forgetting, self.dynamics.on_simplex)
        self.rank_test = RankTest(x, self.forgetting) if has_noise(self.dynamics) else None
        control = centre.expand(*batch, -1)
        self.clock, self.limiter = DecisionClock(self.limits.hold), RateLimiter(self.limits, control)
        self.solver = self._make_solver(control.unsqueeze(-2).clone(), peaks)
        self.register_buffer("planned_from", torch.full_like(x, torch.nan))
        self.register_buffer("peaks_so_far", x.new_full((*batch, peaks), -torch.inf))
        self._unplanned_state, self._upcoming_state, self._estimate, self._ceilings = x, None, None, None
        self._nominal = self._has_stopped = None
        self._cost_to_go = 0.0  # of the decision that was played last

    def _make_solver(self, plan: Rows, peaks: int) -> Solver:
        return ShootingSolver(plan, len(Constraints(self.limits).margins()) + peaks, self.iterations)

    def forward(self, x: State) -> Control:
        if self.clock.steps_seen >= self.horizon:
            raise PopctrlError(f"The planner's horizon of {self.horizon} steps is over. Give it a longer one.")
        if self.limits.risk is not None and self._estimate is None and not has_noise(self.dynamics):
            warn("limits.risk has no effect without an estimator. Use Estimated(planner, KalmanFilter(...)).")
        x, unplanned = self._in_this_run("x", x), self._unplanned_state
        if not (self.clock.is_holding or (unplanned is None and x.equal(self.planned_from))):
            is_revision = bool(_differ(x, self.planned_from if unplanned is None else unplanned).any())
            if is_revision or unplanned is not None or self.planned_from.isnan().any():
                self._replan(x, is_revision)
        self.clock.decide()
        self._upcoming_state, self._cost_to_go = None, float(self.solver.cost.mean())
        return self.plan[..., 0, :]

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step, clock = self._checked_step(step), self.clock
        number, nominal, self._has_stopped = clock.steps_seen + 1, self._nominal, step.stopped
        if step.stopped is not None:  # the model need not take the state at a stop, so plans start from the one before
            step = replace(step, next_state=step.state.where(step.stopped.unsqueeze(-1), step.next_state))
        if nominal is not None and clock.steps_to_hold and nominal.foresaw(self.dynamics, number, step):
            self.forecast.update_calmly(step.next_state)
        else:
            self._nominal = None
            self._update_forecast(step)
        self.limiter.record(step.control)
        if self.peaks_so_far.shape[-1] and clock.steps_to_hold:
            self.peaks_so_far = self.peaks_so_far.maximum(self._peaks(number, step))
        self._cost_to_go = float(self.solver.cost.mean())
        clock.tick()
        self.solver.shift(ends_decision=not clock.is_holding)
        if clock.is_holding:
            self.planned_from = step.next_state.clone()
        is_over = clock.steps_seen >= self.horizon or (step.stopped is not None and bool(step.stopped.all()))
        self._unplanned_state = None if clock.is_holding or is_over else step.next_state
        # The next plan is made now, as a state_dict can hold a plan but not the cost function that it needs. It waits
        # only for a new estimate, or where no decision is known to follow.
        self._upcoming_state = None if step.holds or step.replayed else self._unplanned_state
        if self._upcoming_state is not None and (self._estimate is None or self._estimate.is_last):
            self._replan(self._upcoming_state, is_revision=False)

    def inform(self, estimate: Estimate) -> None:
        self._estimate, self._ceilings, self._nominal = estimate, None, None
        if self._upcoming_state is not None:
            self._replan(self._upcoming_state, is_revision=self._unplanned_state is None)

    def _peaks(self, number: int, step: Step) -> Float[Tensor, "*batch peaks"]:
        """Return the value of each peak cost at the step of this number."""
        if self._nominal is not None:
            return self._nominal.peaks(number)
        costs = TerminalAndPeakCosts(self._endings, self.dynamics, number, 1)
        return costs.peaks(step.state.unsqueeze(-2), step.control.unsqueeze(-2)).squeeze(-2)

    def _update_forecast(self, step: Step) -> None:
        """Take the step's cost and shock into the forecast. If they were not foreseen, the plan cannot stand."""
        seen = step.state, step.control, step.next_state, step.gamma * 0 if step.inferred else step.gamma
        number = self.clock.steps_seen + 1
        means = {name: values[0] for name, values in self._means(self.dynamics, number, 1, {}).items()}
        inputs = values_at(self.dynamics, number) | means
        if self.rank_test is not None and means:
            self.rank_test.update(self.dynamics, number, seen, None if step.stopped is None else ~step.stopped)
        gamma, inflow, residual, predicted = split_step(self.dynamics, *seen, parameters=inputs)
        if step.stopped is not None:  # to stand still after a stop is neither a shock nor an error of the model
            gamma = gamma.masked_fill(step.stopped, 0)
            inflow, residual = (part.masked_fill(step.stopped.unsqueeze(-1), 0) for part in (inflow, residual))
        unknown_cost = step.cost if self.nominal_cost is None else None
        if self.solver.converged.any():
            strayed = _differ(step.state, self.planned_from) | _differ(step.control, self.plan[..., 0, :])
            foreseen = self.forecast.foresaw(unknown_cost, gamma, inflow, residual)
            if self._estimate is not None or means:
                foreseen = torch.full_like(foreseen, self._estimate is not None and self._estimate.is_last)
            self.solver.converged = self.solver.converged & foreseen & ~strayed
        self.forecast.update(unknown_cost, gamma, inflow, residual, predicted)

    @torch.no_grad()
    def _replan(self, x: State, is_revision: bool) -> None:
        """Have the solver plan from `x`. It is a revision if the plan, or the last step, expected another state."""
        solver, nominal, self._unplanned_state = self.solver, self._nominal, None
        number, (steps, left) = self.clock.steps_seen + 1, self._steps_ahead()
        if nominal is not None and not is_revision and steps == left and x.equal(nominal.state(number)):
            self.planned_from = x.clone()
            solver.stand(nominal.cost_to_go(number))
            self._limit_first_control(left)
            return
        self._nominal = None
        problem, cost_turned = self._problem(x)
        solver.resize(problem)
        if problem.cost is None and problem.is_smooth and not problem.terminal_and_peak:  # any plan is as good
            solver.plan = problem.feasible_set.project(solver.plan)
            if self.limits.is_discrete:
                solver.plan = problem.rounded(solver.plan)
            return
        self.planned_from, before = x.clone(), solver.status
        if self.limits.risk is None:
            solver.replan(problem, is_revision, cost_turned)
        else:
            self._ceilings = replan_within_risk(solver, problem, self._ceilings, is_revision, cost_turned)
        if solver.status is SearchStatus.NOT_FINITE and solver.status is not before:
            states, controls, _ = problem.trajectory(solver.plan)
            stop = problem.terminal_and_peak.stop(states)
            states = states if stop is None else stop.held(states)
            place = where_not_finite(self.dynamics, problem.cost, states, controls, problem.first_step)
            warn(f"the planner's search met a gradient that is not finite, so its plan may be a mere guess. {place}")
        self._limit_first_control(left)
        is_foreseeable = problem.cost_is_known and problem.estimate is None and not problem.is_noisy and steps == left
        if is_foreseeable and solver.may_stand() and self.forecast.is_calm():
            self._nominal = NominalTrajectory.of(problem, solver.plan)
            solver.cost = solver.cost if self._nominal is None else self._nominal.cost_to_go(number)

    def _limit_first_control(self, steps_left: int) -> None:
        """Have the next decision keep the limits on controls exactly. A plan that this changes cannot stand."""
        if not (self.limits.change or self.limits.is_discrete) and self.limits.budget is None:
            return
        solver, wanted = self.solver, self.solver.plan[..., 0, :]
        if not (first := self.limiter(wanted, steps_left)).equal(wanted):
            solver.converged, self._nominal = solver.converged & ~_differ(first, wanted), None
            solver.plan = torch.cat([first.unsqueeze(-2), solver.plan[..., 1:, :]], -2)

    def _steps_ahead(self) -> tuple[int, int]:
        """Return the steps that the next plan covers, and those that are left of the run."""
        left = self.horizon - self.clock.steps_seen
        return min(left, self.limits.hold * self.limits.decisions(self.lookahead)), left

    def _problem(self, x: State) -> tuple[OptimalControlProblem, Bool[Tensor, "*batch"]]:
        """Return the problem that starts from `x`, and the replicates whose forecast cost has changed direction."""
        limits, estimate, seen = self.limits, self._estimate, self.clock.steps_seen
        steps, left = self._steps_ahead()
        cost, cost_turned = self._expected_cost(steps)
        has_means, is_last = has_noise(self.dynamics), estimate is not None and estimate.is_last
        own = estimate.courses(seen + 1, steps) if has_means and estimate is not None else {}
        has_missed = bool(self.forecast.residuals.last.any()) or (has_means and seen > 0)
        problem = OptimalControlProblem(
            self.dynamics if estimate is None else estimate.model(self.dynamics),
            x,
            first_step=seen + 1,
            steps=steps,
            steps_left=left,
            shocks=self._expected_shocks(steps),
            estimate=estimate,
            cost=cost,
            cost_is_known=self.nominal_cost is not None,
            terminal_and_peak=TerminalAndPeakCosts(self._endings, self.dynamics, seen + 1, steps, self._has_stopped),
            peaks_so_far=self.peaks_so_far,
            budget=self.limiter.budget_left(),
            constraints=Constraints(limits, limits.margin, reaches_end=steps == left, before=self.limiter.before),
            is_uncertain=has_missed if estimate is None else not is_last,
            past=self.limiter.past,
            parameters=self._means(self.dynamics, seen + 1, steps, own),
            is_noisy=has_means and not is_last,
        )
        return problem, cost_turned

    def _expected_cost(self, steps: int) -> tuple[Mixture | None, Bool[Tensor, "*batch"]]:
        """Return the nominal or the forecast cost of the next steps, and the replicates whose forecast has turned."""
        seen = self.clock.steps_seen
        if self.nominal_cost is None or self.nominal_weights is None:
            cost, cost_turned = self.forecast(steps)
        else:
            cost = Mixture(self.nominal_cost.terms(), self.nominal_weights[seen : seen + steps])
            cost_turned = torch.zeros_like(self.solver.converged)
        return cost and replace(cost, known=known_to(cost.terms, self.dynamics, seen + 1, steps)), cost_turned

    def _expected_shocks(self, steps: int) -> tuple[Series, States]:
        """Return the forecast of gamma and of the inflow, without what the model's noise or an estimate explains."""
        estimate, is_unexplained = self._estimate, None if self.rank_test is None else self.rank_test()
        gamma, inflow = self.forecast.shocks(steps, estimate is None, is_unexplained)
        if estimate is not None and estimate.factors and not self.dynamics.on_simplex:
            inflow = torch.zeros_like(inflow)  # here a shock is all that was missed, which the estimates explain
        return gamma, inflow

    def diagnostics(self) -> Mapping[str, float]:
        return {"learning/planned_cost_to_go": self._cost_to_go}

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return [] if limits is self.limits else limits.in_force()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}course" in state_dict:
            migrate_planner(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._unplanned_state = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the nominal trajectory out of a pickle or a copy, as it watches this very model."""
        return super().__getstate__() | {"_nominal": None}


def _differ(a: Float[Tensor, "*batch size"], b: Float[Tensor, "*batch size"]) -> Bool[Tensor, "*batch"]:
    """Return where the vectors differ by more than rounding. Nothing differs from NaN."""
    return ((a - b).abs() > _ROUNDING * b.abs()).any(-1)
