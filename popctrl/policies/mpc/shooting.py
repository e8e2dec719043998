"""How a planner looks for a better plan, and how hard."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool
from torch import Tensor

from popctrl.constraints.limits import ON_STATES
from popctrl.core.notes import warn
from popctrl.core.shapes import Rows
from popctrl.dynamics.base import idle_control
from popctrl.policies.mpc.problem import Outlook
from popctrl.solvers.augmented_lagrangian import Outcome, Prices, Settled, overshoot, settle
from popctrl.solvers.curvature import Curvature
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import minimize

# Evaluations, in multiples of the planner's `iterations`.
_SEARCH_EFFORT, _SOLVING_EFFORT, _ROUND_EFFORT = 8, 64, 12
_MOST_HELD_EFFORT = 8  # a decision that stands for several steps gets the effort of each, up to so many
_SEARCH_TOLERANCE, _STEP_TOLERANCE = 1e-6, 1e-9
_SOLVING_ROUNDS, _STEP_ROUNDS = 30, 4
_WORTHWHILE = 0.1  # of a step's mean cost: a round of evaluations that gains so much is followed by another
_STEP_STIFFNESS = 300.0  # a few evaluations get nowhere on a stiffer problem
_SOFT_STIFFNESS, _SOFT_EFFORT, _FIRST_SOFT_ROUNDS = 1.0, 6, 4
_MENDING_STIFFNESS = 1000.0
_PLAIN_BREACH = 0.05  # relative; a smaller one may be left over from a brief search


@dataclass(frozen=True)
class Planning:
    """Ways to improve a plan. Their results' `converged` says whether the plan may stand."""

    outlook: Outlook
    region: FeasibleSet
    iterations: int

    def solve(self, plan: Rows) -> Settled:
        """From the plan and from several constant plans, until it has converged."""
        outlook, starts = self.outlook, self._starts(plan)
        prices = Prices.first(outlook.outcome(starts))
        if outlook.is_smooth:
            return self._descend(starts, prices, _SOLVING_EFFORT * self.iterations, _STEP_TOLERANCE, None, True)
        evaluations, room = _ROUND_EFFORT * self.iterations, outlook.constraints.room()
        best = settle(outlook.outcome, room, starts, self.region, prices, _SOLVING_ROUNDS, evaluations).best()
        _note_broken_limits(outlook, best.found.point)
        # A few more evaluations at each step would only unsettle a plan that keeps the limits.
        return replace(best, found=replace(best.found, converged=best.found.converged | (best.overshoot == 0)))

    def search(self, plan: Rows, prices: Prices) -> Settled:
        """Briefly, from the same starts, in case the plan sits in a poor local minimum."""
        outlook, starts, evaluations = self.outlook, self._starts(plan), _SEARCH_EFFORT * self.iterations
        if outlook.is_smooth:
            best = self._descend(starts, prices, evaluations, _SEARCH_TOLERANCE, None, True)
        else:
            prices = _softened(prices.with_scale(Prices.first(outlook.outcome(starts)).scale))
            merit = prices.merit(outlook.outcome)
            found = minimize(merit, starts, self.region, evaluations, tolerance=_SEARCH_TOLERANCE).best()
            best = self.step(found.point, prices, found.curvature)
        return replace(best, found=replace(best.found, converged=torch.zeros_like(best.found.converged)))

    def afresh(self, plan: Rows, prices: Prices, curvature: Curvature, which: Bool[Tensor, "*batch"]) -> Settled:
        """A step, which for some replicates begins with a search."""
        found, rows = self.search(plan, prices).found, which[..., None, None]
        return self.step(found.point.where(rows, plan), prices, found.curvature.where(rows.unsqueeze(-1), curvature))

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
        outlook = self.outlook
        found = minimize(
            outlook.total,
            plans,
            self.region,
            evaluations,
            tolerance=tolerance,
            curvature=curvature,
            shortcut=outlook.shortcut,
            rounds=1 if several else _STEP_ROUNDS,
            worthwhile=_WORTHWHILE / outlook.steps,
        )
        found = found.best() if several else found
        return Settled(found, prices, torch.zeros_like(found.value))


def _note_broken_limits(outlook: Outlook, plan: Rows) -> None:
    constraints, (states, controls, final) = outlook.constraints, outlook.course(plan)
    checks = constraints.limits.checks(states, controls, final if constraints.reaches_end else None)
    if broken := [f"limits.{c.limit}" for c in checks if c.limit.startswith(ON_STATES) and c.broken().any()]:
        warn(
            f"no plan was found that keeps {', '.join(dict.fromkeys(broken))}, which may be impossible "
            "with these controls and limits. The planner comes as near as it can."
        )


def _softened(prices: Prices) -> Prices:
    return prices.with_stiffness(prices.stiffness.clamp(max=_STEP_STIFFNESS))


@dataclass(frozen=True)
class UnsurePlanning(Planning):
    """For ceilings, where the state or the model will have changed again by the next decision.

    A stiff search would mend a breach that lies far ahead with the controls of today, which have most effect on it.
    So the whole plan keeps the ceilings only softly, and its first steps are then moved until they keep them exactly.
    """

    near: FeasibleSet  # for those first steps
    near_steps: int

    def solve(self, plan: Rows) -> Settled:
        starts = self._starts(plan)
        prices = Prices.first(self.outlook.outcome(starts))
        best = self._mended(self._softly(starts, prices, _FIRST_SOFT_ROUNDS, _SEARCH_EFFORT))
        near, first = self._beginning(best.found.point)
        if (overshoot(near.outcome_of_limits(first), near.constraints.room()) > _PLAIN_BREACH).any():
            _note_broken_limits(near, first)
        return best

    def search(self, plan: Rows, prices: Prices) -> Settled:
        return self._mended(self._softly(self._starts(plan), prices, 1, _SEARCH_EFFORT))

    def step(self, plan: Rows, prices: Prices, curvature: Curvature) -> Settled:
        rounds = min(self.outlook.constraints.limits.hold, _MOST_HELD_EFFORT)
        return self._mended(self._softly(plan.unsqueeze(0), prices, rounds, _SOFT_EFFORT, curvature.unsqueeze(0)))

    def _softly(
        self, starts: Rows, prices: Prices, rounds: int, effort: int, curvature: Curvature | None = None
    ) -> Settled:
        """So many rounds. After the first, only the best of the starts goes on; the first axis counts them."""
        outcome = self.outlook.outcome
        prices = prices.with_stiffness(torch.full_like(prices.stiffness, _SOFT_STIFFNESS))
        for _ in range(rounds):
            merit = prices.merit(outcome)
            found = minimize(merit, starts, self.region, effort * self.iterations, curvature=curvature).best()
            starts, curvature, reached = found.point[None], found.curvature[None], outcome(found.point)
            prices = prices.after(reached)
        found = replace(found, value=reached.cost(), converged=torch.zeros_like(found.converged))
        return Settled(found, prices, torch.zeros_like(found.value))

    def _beginning(self, plan: Rows) -> tuple[Outlook, Rows]:
        near = self.outlook.beginning(self.near_steps)
        return near, plan[..., : near.constraints.limits.decisions(near.steps), :]

    def _mended(self, soft: Settled) -> Settled:
        """With the first steps moved as little as keeps the limits in them."""
        outlook, wanted = self._beginning(plan := soft.found.point)
        allowed, room = outlook.constraints.limits.control_set, outlook.constraints.room()
        spans = (allowed.upper - allowed.lower).to(plan)
        spans = spans.where(spans.isfinite() & (spans > 0), 1)

        def outcome(z: Rows) -> Outcome:
            return replace(outlook.outcome_of_limits(z), total=((z - wanted) / spans).square().sum((-2, -1)))

        first = outcome(wanted)
        keeps = overshoot(first, room) == 0
        if keeps.all():
            return soft
        one = torch.ones_like(first.total)
        prices = Prices(torch.zeros_like(first.excess), _MENDING_STIFFNESS * one, one)
        near = settle(outcome, room, wanted, self.near, prices, _STEP_ROUNDS, self.iterations, hasty=True).found.point
        mended = torch.cat([wanted.where(keeps[..., None, None], near), plan[..., near.shape[-2] :, :]], -2)
        return replace(soft, found=replace(soft.found, point=mended))
