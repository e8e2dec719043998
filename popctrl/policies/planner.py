"""Online model-predictive control."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Control, Controls, Scalar, State, States
from popctrl.core.step import Step
from popctrl.costs.base import CostLike, Mixture, as_cost
from popctrl.dynamics.base import Dynamics, idle_control, recover
from popctrl.optimizers.curvature import PAIRS, Curvature, no_curvature
from popctrl.optimizers.limits import Limits
from popctrl.optimizers.minimize import Solution, minimize
from popctrl.optimizers.region import Region
from popctrl.policies.base import Policy
from popctrl.policies.forecast import Forecast
from popctrl.rollout.interface import roll_out
from popctrl.rollout.objectives import total_cost

_SEARCH_EFFORT = 8  # a search from several starts takes this many times the usual iterations
_SEARCH_TOLERANCE, _STEP_TOLERANCE = 1e-6, 1e-9
_SAME = 1e-10  # vectors that differ by less, relatively, differ by rounding
_CEILING_MARGIN = 0.01  # the plan aims this share below a ceiling
_CEILING_STIFFNESS = 300.0  # the penalty on the squared relative excess, in typical costs of a step
_CEILING_PRICE_CAP = 10.0  # what keeps a ceiling soft: the most that the multiplier lowers it, relatively


class Planner(Policy):
    """Keeps a plan of controls, improves it from each observed state, and plays its first control.

    It expects the mean of the costs seen and of the shocks recovered. Before it has seen a cost it
    plays the uniform control. At its 1st, 2nd, 4th, 8th, ... plan it also starts afresh from
    constant controls, in case the plan sits in a poor local minimum. A plan that has converged stands
    for as long as all goes as it forecast. It has no guarantee.

    Args:
        lookahead: the length of the plan. None plans to the end of the run.
        iterations: gradient evaluations at each step.
        forgetting: the share by which each step fades from the means. 1 keeps the last step only.
        nominal_cost: a cost known in advance, used in place of the mean of those seen.
        limits: it keeps to bounds and a budget, and steers below ceilings.
    """

    plan: Controls
    planned_from: State  # NaN while the plan depends on no state
    settled: Bool[Tensor, "*batch"]  # the plan has converged, and all has gone as forecast since
    curvature: Curvature
    pressure: Float[Tensor, "*batch n ceilings"]
    cost_scale: Scalar
    planned_cost: Scalar
    spent: Scalar
    steps_seen: Tensor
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
        # Planning waits until a control is asked for, so that reading a long history is cheap.
        self.register_state_dict_pre_hook(Planner._plan_before_saving)

    def floats_needed(self, horizon: int) -> int:
        per_step = 8 * PAIRS * len(self.dynamics.control_names) + self.dynamics.floats_per_step()
        return (2 + len(self.limits.control_set.landmarks())) * min(horizon, self.lookahead) * per_step

    def reset(self, x: State) -> None:
        super().reset(x)
        batch, centre = x.shape[:-1], self.limits.control_set.centre().to(x)
        self.forecast = Forecast(x, self.forgetting)
        self.register_buffer("plan", centre.expand(*batch, 1, -1).clone())
        self.register_buffer("planned_from", torch.full_like(x, torch.nan))
        self.register_buffer("settled", x.new_zeros(batch, dtype=torch.bool))
        self.register_buffer("curvature", no_curvature(self.plan))
        self.register_buffer("pressure", x.new_zeros(*batch, 1, len(self.limits.ceiling)))
        for name in ("cost_scale", "planned_cost", "spent"):
            self.register_buffer(name, x.new_zeros(batch))
        self.register_buffer("steps_seen", torch.tensor(0))
        self.register_buffer("plans_made", torch.tensor(0))
        self._due = x

    def forward(self, x: State) -> Control:
        if self.steps_seen >= self.horizon:
            raise PopctrlError(f"The planner's horizon of {self.horizon} steps is over. Give it a longer one.")
        x = self._in_this_run("x", x)
        if self._due is not None:
            self._improve(x, revised=x is not self._due and bool(_differ(x, self._due).any()))
        elif _differ(x, self.planned_from).any():
            self._improve(x, revised=True)
        return self.plan[..., 0, :]

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        shock = recover(self.dynamics, step.state, step.control, step.next_state, step.gamma)
        if self.settled.any():
            strayed = _differ(step.state, self.planned_from) | _differ(step.control, self.plan[..., 0, :])
            foreseen = self.forecast.foresaw(step.cost if self.nominal_cost is None else None, *shock)
            self.settled = self.settled & foreseen & ~strayed
        self.forecast.update(step.cost, *shock)
        self.spent = self.spent + self.limits.spending(step.control)
        self.steps_seen += 1
        if self.plan.shape[-2] > 1:
            self._keep_steps(slice(1, None))
        self._due = step.next_state if self.steps_seen < self.horizon else None

    def _keep_steps(self, steps: slice | Tensor) -> None:
        self.plan, self.pressure = self.plan[..., steps, :], self.pressure[..., steps, :]
        self.curvature = self.curvature[..., steps, :, :]

    @torch.no_grad()
    def _improve(self, x: State, revised: bool = False) -> None:
        """Plan from `x`. A `revised` state is not the one that was observed, so the plan cannot stand."""
        self._due = None
        left = self.horizon - int(self.steps_seen)
        steps = min(left, self.lookahead)
        stands = steps == self.plan.shape[-2] and not revised and bool(self.settled.all())
        if steps != self.plan.shape[-2]:
            self._keep_steps(torch.arange(steps, device=x.device).clamp(max=self.plan.shape[-2] - 1))
        # A plan that ends early may spend its steps' share of what is left.
        allowance = (
            None if self.limits.budget is None else (self.limits.budget - self.spent).clamp(min=0) * steps / left
        )
        region, cost = self.limits.region(x, allowance), self._expected_cost(steps)
        if cost is None and not self.limits.ceiling:
            self.plan = region.project(self.plan)
            return
        self.planned_from = x.clone()
        self.plans_made += cost is not None and not revised
        made = int(self.plans_made)
        searches = revised or made & (made - 1) == 0
        if searches:
            found = self._search(x, cost, region)
        elif stands:
            self.planned_cost = (self._shortcut(x, cost, self.plan) or [self._objective(x, cost, self.plan)])[0]
            return
        else:
            found = self._descend(x, cost, self.plan, region, self.iterations, _STEP_TOLERANCE, self.curvature)
        self.plan, self.curvature, self.planned_cost = found.point, found.curvature, found.value
        # A search stops early. The multipliers of a ceiling move at every step, and the objective with them.
        self.settled = found.converged & (not searches and not self.limits.ceiling)
        if self.limits.ceiling:
            self.pressure = (self.pressure + self._excess(self._course(x, self.plan))).clamp(0, _CEILING_PRICE_CAP)

    def _expected_cost(self, steps: int) -> Mixture | None:
        if self.nominal_cost is None or self.nominal_weights is None:
            return self.forecast()
        now = int(self.steps_seen)
        return Mixture(self.nominal_cost.terms(), self.nominal_weights[now : now + steps])

    def _search(self, x: State, cost: Mixture | None, region: Region) -> Solution:
        """Improve the plan and several constant plans side by side, and keep the best."""
        constants = torch.cat([idle_control(self.dynamics).unsqueeze(0), self.limits.control_set.landmarks()])
        constants = constants.unique(dim=0).to(x)
        starts = region.project(torch.stack([self.plan, *(u.expand_as(self.plan) for u in constants)]))
        totals = self._total(cost, self._course(x, starts), starts)
        spread = (totals[1:].amax(0) - totals[1:].amin(0)).nan_to_num(0, 0) / self.plan.shape[-2]
        self.cost_scale = torch.where(spread > 0, spread, 1)
        return self._descend(x, cost, starts, region, _SEARCH_EFFORT * self.iterations, _SEARCH_TOLERANCE).best()

    def _descend(
        self,
        x: State,
        cost: Mixture | None,
        plans: Controls,
        region: Region,
        evaluations: int,
        tolerance: float,
        curvature: Curvature | None = None,
    ) -> Solution:
        objective, shortcut = partial(self._objective, x, cost), partial(self._shortcut, x, cost)
        return minimize(
            objective, plans, region, evaluations, tolerance=tolerance, curvature=curvature, shortcut=shortcut
        )

    def _course(self, x: State, plan: Controls) -> States:
        steps = plan.shape[-2] - 1
        gamma, inflow = self.forecast.gamma.unsqueeze(-1), self.forecast.inflow.unsqueeze(-2)
        return roll_out(
            self.dynamics,
            x,
            plan[..., :-1, :],
            gamma.expand(*x.shape[:-1], steps),
            inflow.expand(*x.shape[:-1], steps, -1),
        )

    @staticmethod
    def _total(cost: Mixture | None, course: States, plan: Controls) -> Scalar:
        return plan.new_zeros(plan.shape[:-2]) if cost is None else cost(course, plan).sum(-1)

    def _excess(self, course: States) -> Float[Tensor, "*batch n ceilings"]:
        ceilings = course.new_tensor(list(self.limits.ceiling.values()))
        return (self.limits.watched(course) - ceilings) / ceilings.abs().where(ceilings != 0, 1) + _CEILING_MARGIN

    def _objective(self, x: State, cost: Mixture | None, plan: Controls) -> Scalar:
        course = self._course(x, plan)
        total = self._total(cost, course, plan)
        if not self.limits.ceiling:
            return total
        # An augmented Lagrangian, whose multipliers (`pressure`) move once a step.
        over = (self._excess(course) + self.pressure)[..., 1:, :].clamp(min=0)
        return total + _CEILING_STIFFNESS * self.cost_scale * over.square().sum((-2, -1))

    def _shortcut(self, x: State, cost: Mixture | None, plan: Controls) -> Sequence[Tensor] | None:
        """`_objective` and its gradient in one call, if they can be compiled."""
        if cost is None or self.limits.ceiling:
            return None
        gamma, inflow = self.forecast.gamma.unsqueeze(-1), self.forecast.inflow.unsqueeze(-2)
        return total_cost(self.dynamics, cost, x, plan, gamma, inflow)

    def diagnostics(self) -> Mapping[str, float]:
        return {"learning/planned_cost_to_go": float(self.planned_cost.mean())}

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return [] if limits is self.limits else limits.in_force()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}course" in state_dict:
            _migrate_first_release(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._due = None

    def _plan_before_saving(self, prefix: str, keep_vars: bool) -> None:
        """The plan needs the cost's terms, which a state_dict cannot hold, so it is made before they go."""
        if self._due is not None:
            self._improve(self._due)


def _differ(a: Float[Tensor, "*batch size"], b: Float[Tensor, "*batch size"]) -> Bool[Tensor, "*batch"]:
    """Nothing differs from NaN."""
    return ((a - b).abs() > _SAME * b.abs()).any(-1)


def _migrate_first_release(state: dict[str, Any], prefix: str) -> None:
    """It kept the plan's whole course, and the pairs of its curvature in the first two axes."""
    course, first = state.pop(f"{prefix}course"), state[f"{prefix}first_state"]
    state[f"{prefix}planned_from"] = course[..., 0, :] if course.shape[-2] else torch.full_like(first, torch.nan)
    state[f"{prefix}settled"] = first.new_zeros(first.shape[:-1], dtype=torch.bool)
    state[f"{prefix}curvature"] = state[f"{prefix}curvature"].flatten(0, 1).movedim(0, -1)
