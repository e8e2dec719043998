"""How a planner looks for a better plan, and how hard."""

from dataclasses import dataclass, replace

import torch

from popctrl.core.errors import note
from popctrl.core.shapes import Rows
from popctrl.dynamics.base import idle_control
from popctrl.optimizers.curvature import Curvature
from popctrl.optimizers.lagrangian import Prices, Settled, settle
from popctrl.optimizers.limits import ON_STATES
from popctrl.optimizers.minimize import minimize
from popctrl.optimizers.region import Region
from popctrl.policies.outlook import Outlook

# Evaluations, in multiples of the planner's `iterations`.
_SEARCH_EFFORT, _SOLVING_EFFORT, _ROUND_EFFORT = 8, 64, 12
_MOST_HELD_EFFORT = 8  # a decision that stands for several steps gets the effort of each, up to so many
_SEARCH_TOLERANCE, _STEP_TOLERANCE = 1e-6, 1e-9
_SOLVING_ROUNDS, _STEP_ROUNDS = 30, 4
_STEP_STIFFNESS = 300.0  # a few evaluations get nowhere on a stiffer problem


@dataclass(frozen=True)
class Planning:
    """Three ways to improve a plan. Their results' `converged` says whether the plan may stand."""

    outlook: Outlook
    region: Region
    iterations: int

    def solve(self, plan: Rows) -> Settled:
        """From the plan and from several constant plans, until it has converged."""
        outlook, starts = self.outlook, self._starts(plan)
        prices = Prices.first(outlook.outcome(starts))
        if outlook.is_smooth:
            return self._descend(starts, prices, _SOLVING_EFFORT * self.iterations, _STEP_TOLERANCE, None, True)
        evaluations, room = _ROUND_EFFORT * self.iterations, outlook.constraints.room()
        best = settle(outlook.outcome, room, starts, self.region, prices, _SOLVING_ROUNDS, evaluations).best()
        self._note_broken_limits(best.found.point)
        # A few more evaluations at each step would only unsettle a plan that keeps the limits.
        return replace(best, found=replace(best.found, converged=best.found.converged | (best.overshoot == 0)))

    def search(self, plan: Rows, prices: Prices) -> Settled:
        """Briefly, from the same starts, in case the plan sits in a poor local minimum."""
        outlook, starts, evaluations = self.outlook, self._starts(plan), _SEARCH_EFFORT * self.iterations
        if outlook.is_smooth:
            best = self._descend(starts, prices, evaluations, _SEARCH_TOLERANCE, None, True)
        else:
            prices = _softened(prices.with_scale(Prices.first(outlook.outcome(starts)).scale))
            found = minimize(
                lambda z: prices.merit(outlook.outcome(z)),
                starts,
                self.region,
                evaluations,
                tolerance=_SEARCH_TOLERANCE,
            ).best()
            best = self.step(found.point, prices, found.curvature)
        return replace(best, found=replace(best.found, converged=torch.zeros_like(best.found.converged)))

    def step(self, plan: Rows, prices: Prices, curvature: Curvature) -> Settled:
        """A few evaluations from the plan alone. Under limits, a few times that while it breaks one."""
        outlook = self.outlook
        evaluations = self.iterations * min(outlook.constraints.limits.hold, _MOST_HELD_EFFORT)
        if outlook.is_smooth:
            return self._descend(plan, prices, evaluations, _STEP_TOLERANCE, curvature, False)
        room, soft = outlook.constraints.room(), _softened(prices)
        return settle(outlook.outcome, room, plan, self.region, soft, _STEP_ROUNDS, evaluations, curvature, hasty=True)

    def _starts(self, plan: Rows) -> Rows:
        landmarks = self.outlook.constraints.limits.control_set.landmarks()
        constants = torch.cat([idle_control(self.outlook.dynamics).unsqueeze(0), landmarks]).unique(dim=0).to(plan)
        return self.region.project(torch.stack([plan, *(u.expand_as(plan) for u in constants)]))

    def _descend(
        self,
        plans: Rows,
        prices: Prices,
        evaluations: int,
        tolerance: float,
        curvature: Curvature | None,
        several: bool,
    ) -> Settled:
        total, shortcut = self.outlook.total, self.outlook.shortcut
        found = minimize(
            total, plans, self.region, evaluations, tolerance=tolerance, curvature=curvature, shortcut=shortcut
        )
        found = found.best() if several else found
        return Settled(found, prices, torch.zeros_like(found.value))

    def _note_broken_limits(self, plan: Rows) -> None:
        constraints, (states, controls, final) = self.outlook.constraints, self.outlook.course(plan)
        checks = constraints.limits.checks(states, controls, final if constraints.reaches_end else None)
        if broken := [f"limits.{c.limit}" for c in checks if c.limit.startswith(ON_STATES) and c.broken().any()]:
            note(
                f"Warning: no plan was found that keeps {', '.join(dict.fromkeys(broken))}, which may be impossible "
                "with these controls and limits. The planner comes as near as it can."
            )


def _softened(prices: Prices) -> Prices:
    return prices.with_stiffness(prices.stiffness.clamp(max=_STEP_STIFFNESS))
