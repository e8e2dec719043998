"""Online model-predictive control."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.inequalities import Constraints
from popctrl.constraints.limits import Limits
from popctrl.constraints.rate_limiter import first_within_change
from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Rows, Scalar, State
from popctrl.core.step import Step
from popctrl.costs.base import CostLike, Ending, Mixture, as_cost, known_to
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import values_at
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy
from popctrl.policies.mpc.chance_constraints import Ceilings, for_good, for_now, under_ceilings
from popctrl.policies.mpc.forecast import Forecast
from popctrl.policies.mpc.migrations import migrate_planner
from popctrl.policies.mpc.problem import Outlook
from popctrl.policies.mpc.residuals import split_step
from popctrl.policies.mpc.shooting import Planning, UnsurePlanning
from popctrl.solvers.augmented_lagrangian import Prices, Settled
from popctrl.solvers.curvature import PAIRS, Curvature, no_curvature

_SAME = 1e-10  # vectors that differ by less, relatively, differ by rounding
_NEAR_STEPS = 7  # after the next decision, in which an unsure plan keeps its ceilings exactly


class Planner(Policy):
    """Keeps a plan of controls, improves it from each observed state, and plays its first control.

    It expects the mean of the costs and shocks seen, unless they show a pattern: a swing, persistence, or a change
    of regime. It also expects the mean of what its model missed, as far as that is more than noise. Behind an
    estimator it plans with the estimated parameters instead. Before it has seen a cost it plays the uniform control.
    At its 1st, 2nd, 4th, 8th, ... plan, and when the expected cost has turned, it also starts afresh from constant
    controls, in case the plan sits in a poor local minimum. A plan that has converged stands for as long as all goes
    as it forecast. It has no guarantee: see `Guarded`.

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

    plan: Rows  # the decision in force, or the next, comes first
    planned_from: State  # NaN while the plan depends on no state
    settled: Bool[Tensor, "*batch"]  # the plan has converged, and all has gone as forecast since
    curvature: Curvature
    pressure: Float[Tensor, "*batch n columns"]  # this, the stiffness and the scale are the plan's `Prices`
    stiffness: Scalar
    cost_scale: Scalar
    planned_cost: Scalar
    spent: Scalar
    last_control: Control  # NaN before the first
    peaks_so_far: Float[Tensor, "*batch peaks"]  # since its first decision
    steps_seen: Tensor
    steps_to_hold: Tensor  # for how many more the decision in force stands
    plans_made: Tensor
    nominal_weights: Float[Tensor, "horizon terms"] | None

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
        self._due: State | None = None
        self._estimate: Estimate | None = None
        self._ceilings: Ceilings | None = None  # those that the estimate has lowered
        self._endings = () if nominal_cost is None else tuple(nominal_cost.endings())
        # Planning waits until a control is asked for, so that reading a long history is cheap.
        self.register_state_dict_pre_hook(Planner._plan_before_saving)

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
        self.register_buffer("plan", centre.expand(*batch, 1, -1).clone())
        self.register_buffer("planned_from", torch.full_like(x, torch.nan))
        self.register_buffer("settled", x.new_zeros(batch, dtype=torch.bool))
        self.register_buffer("curvature", no_curvature(self.plan))
        self.register_buffer("pressure", x.new_zeros(*batch, 1, len(Constraints(self.limits).room()) + peaks))
        self.register_buffer("last_control", torch.full_like(self.plan[..., 0, :], torch.nan))
        self.register_buffer("peaks_so_far", x.new_full((*batch, peaks), -torch.inf))
        for name in ("stiffness", "cost_scale", "planned_cost", "spent"):
            self.register_buffer(name, x.new_zeros(batch))
        for name in ("steps_seen", "steps_to_hold", "plans_made"):
            self.register_buffer(name, torch.tensor(0))
        self._due, self._estimate, self._ceilings = x, None, None

    def inform(self, estimate: Estimate) -> None:
        self._estimate, self._ceilings = estimate, None

    def forward(self, x: State) -> Control:
        if self.steps_seen >= self.horizon:
            raise PopctrlError(f"The planner's horizon of {self.horizon} steps is over. Give it a longer one.")
        x = self._in_this_run("x", x)
        if not self._is_holding():
            if self._due is not None:
                self._improve(x, revised=x is not self._due and bool(_differ(x, self._due).any()))
            elif _differ(x, self.planned_from).any():
                self._improve(x, revised=True)
            self.steps_to_hold.fill_(self.limits.hold)
        return self.plan[..., 0, :]

    def _is_holding(self) -> bool:
        """Whether a decision has been played, and stands for this step too."""
        return 0 < int(self.steps_to_hold) < self.limits.hold

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step, now = self._checked_step(step), int(self.steps_seen) + 1
        seen = step.state, step.control, step.next_state, step.gamma * 0 if step.inferred else step.gamma
        gamma, inflow, residual, predicted = split_step(self.dynamics, *seen, parameters=values_at(self.dynamics, now))
        unknown_cost = step.cost if self.nominal_cost is None else None
        if self.settled.any():
            strayed = _differ(step.state, self.planned_from) | _differ(step.control, self.plan[..., 0, :])
            foreseen = self.forecast.foresaw(unknown_cost, gamma, inflow, residual)
            if self._estimate is not None:
                foreseen = torch.full_like(foreseen, self._estimate.is_last)
            self.settled = self.settled & foreseen & ~strayed
        self.forecast.update(unknown_cost, gamma, inflow, residual, predicted)
        self.spent, self.last_control = self.spent + self.limits.spending(step.control), step.control.clone()
        if self.peaks_so_far.shape[-1] and self.steps_to_hold:
            peaks = TerminalAndPeakCosts(self._endings, self.dynamics, now, 1).peaks(
                *(part.unsqueeze(-2) for part in seen[:2])
            )
            self.peaks_so_far = self.peaks_so_far.maximum(peaks.squeeze(-2))
        self._move_on(step.next_state)

    def _move_on(self, x: State) -> None:
        self.steps_seen += 1
        self.steps_to_hold.sub_(1).clamp_(min=0)
        if self.pressure.shape[-2] > 1:
            self.pressure = self.pressure[..., 1:, :]
        if self._is_holding():
            self.planned_from = x.clone()
            return
        if self.plan.shape[-2] > 1:
            self._keep_decisions(slice(1, None))
        self._due = x if self.steps_seen < self.horizon else None

    def _keep_decisions(self, rows: slice | Tensor) -> None:
        self.plan, self.curvature = self.plan[..., rows, :], self.curvature[..., rows, :, :]

    def _stretch(self, steps: int) -> bool:
        """Make the plan span so many steps, by repeating its end. Returns whether it had to."""
        if (self.limits.decisions(steps), steps) == (self.plan.shape[-2], self.pressure.shape[-2]):
            return False
        rows = torch.arange(steps, device=self.plan.device)
        self._keep_decisions(rows[: self.limits.decisions(steps)].clamp(max=self.plan.shape[-2] - 1))
        self.pressure = self.pressure[..., rows.clamp(max=self.pressure.shape[-2] - 1), :]
        return True

    @torch.no_grad()
    def _improve(self, x: State, revised: bool = False) -> None:
        """Plan from `x`. A `revised` state is not the one that was observed, so the plan cannot stand."""
        self._due, limits, left = None, self.limits, self.horizon - int(self.steps_seen)
        steps = min(left, limits.hold * limits.decisions(self.lookahead))
        stands = not self._stretch(steps) and not revised and bool(self.settled.all())
        budget = None if limits.budget is None else (limits.budget - self.spent).clamp(min=0)
        # A plan that ends early may spend its steps' share of what is left.
        region = limits.region(x, None if budget is None else budget * steps / left, steps)
        cost, turned = self._expected_cost(steps)
        outlook = self._outlook(x, steps, cost, reaches_end=steps == left)
        if outlook.cost is None and outlook.is_smooth and not outlook.closing:
            self.plan = region.project(self.plan)
            return
        self.planned_from = x.clone()
        self.plans_made += outlook.cost is not None and not revised
        planning = Planning(outlook, region, self.iterations)
        if limits.ceiling and self._is_unsure():
            near = min(steps, limits.hold * limits.decisions(limits.hold + _NEAR_STEPS))
            planning = UnsurePlanning(outlook, region, self.iterations, limits.region(x, budget, near), near)
        better = self._better_plan(self._cautious(planning), stands, revised, turned)
        if better is None:
            self.planned_cost = (outlook.shortcut(self.plan) or [outlook.outcome(self.plan).cost()])[0]
        else:
            found, prices = better.found, better.prices
            self.plan, self.curvature, self.planned_cost = found.point, found.curvature, found.value
            self.pressure, self.stiffness, self.cost_scale = prices.pressure, prices.stiffness, prices.scale
            self.settled = found.converged
        if limits.change:
            first = first_within_change(limits, self.plan, self.last_control, budget, left)
            self.settled = self.settled & ~_differ(first, self.plan[..., 0, :])
            self.plan = torch.cat([first.unsqueeze(-2), self.plan[..., 1:, :]], -2)

    def _is_unsure(self) -> bool:
        """Whether the next decision will start from something else than this plan foresees."""
        if self._estimate is not None:
            return not self._estimate.is_last
        return bool(self.forecast.residuals.last.any())

    def _cautious(self, planning: Planning) -> Planning:
        """Under `limits.risk`, with ceilings that are lowered for as long as the next decision will stand."""
        limits, estimate, outlook = self.limits, self._estimate, planning.outlook
        if limits.risk is None:
            return planning
        if estimate is None:
            warn("limits.risk has no effect without an estimator. Use Estimated(planner, KalmanFilter(...)).")
            return planning
        if self._ceilings is None and estimate.is_last:
            self._ceilings, self.plan = for_good(planning, estimate, self.plan)
        elif self._ceilings is None:
            self._ceilings = for_now(planning, estimate, self.plan)
        return under_ceilings(planning, self._ceilings, outlook.first - estimate.step)

    def _better_plan(
        self, planning: Planning, stands: bool, revised: bool, turned: Bool[Tensor, "*batch"]
    ) -> Settled | None:
        """None if the plan stands. A forecast will change, so only limits or a known cost call for solving it."""
        made, outlook = int(self.plans_made), planning.outlook
        is_solved = self.nominal_cost is not None or bool(outlook.closing) or not outlook.is_smooth
        prices = Prices(self.pressure, self.stiffness, self.cost_scale)
        if is_solved and (not self.cost_scale.all() or (made == 1 and not revised)):
            return planning.solve(self.plan)
        if revised or (made & (made - 1) == 0 and not (stands and is_solved)):
            return planning.search(self.plan, prices)
        if turned.any():
            return planning.afresh(self.plan, prices, self.curvature, turned)
        return None if stands else planning.step(self.plan, prices, self.curvature)

    def _expected_cost(self, steps: int) -> tuple[Mixture | None, Bool[Tensor, "*batch"]]:
        """Also, where it has turned since the last plan."""
        if self.nominal_cost is None or self.nominal_weights is None:
            return self.forecast(steps)
        weights = self.nominal_weights[int(self.steps_seen) :][:steps]
        return Mixture(self.nominal_cost.terms(), weights), torch.zeros_like(self.settled)

    def _outlook(self, x: State, steps: int, cost: Mixture | None, reaches_end: bool) -> Outlook:
        first = int(self.steps_seen) + 1
        if cost is not None:
            cost = replace(cost, known=known_to(cost.terms, self.dynamics, first, steps))
        closing = TerminalAndPeakCosts(self._endings, self.dynamics, first, steps)
        constraints = Constraints(self.limits, self.limits.margin, reaches_end=reaches_end, before=self.last_control)
        shocks, estimate = self.forecast.shocks(steps, with_residuals=self._estimate is None), self._estimate
        if estimate is not None and estimate.factors and not self.dynamics.on_simplex:
            # Here a shock is all that was missed, which the estimates explain.
            shocks = shocks[0], torch.zeros_like(shocks[1])
        return Outlook(self.dynamics, x, first, steps, shocks, estimate, cost, closing, self.peaks_so_far, constraints)

    def diagnostics(self) -> Mapping[str, float]:
        return {"learning/planned_cost_to_go": float(self.planned_cost.mean())}

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return [] if limits is self.limits else limits.in_force()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}course" in state_dict:
            migrate_planner(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._due = None

    def _plan_before_saving(self, prefix: str, keep_vars: bool) -> None:
        """The plan needs the cost's terms, which a state_dict cannot hold, so it is made before they go."""
        if self._due is not None:
            self._improve(self._due)


def _differ(a: Float[Tensor, "*batch size"], b: Float[Tensor, "*batch size"]) -> Bool[Tensor, "*batch"]:
    """Nothing differs from NaN."""
    return ((a - b).abs() > _SAME * b.abs()).any(-1)
