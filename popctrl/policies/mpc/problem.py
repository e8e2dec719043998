"""What a planner expects a plan to come to. A plan has one row for each decision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.inequalities import Constraints
from popctrl.core.shapes import Controls, Rows, Scalar, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import Schedules, schedules
from popctrl.estimators.base import Estimate
from popctrl.rollout.interface import roll_out
from popctrl.rollout.objectives import total_cost
from popctrl.solvers.augmented_lagrangian import Outcome


@dataclass(frozen=True)
class Outlook:
    """Over so many `steps`, from the state `x` of the step `first`. `cost` is None before any has been seen.

    `shocks` has the gamma and inflow of each step, or one row for all. An `estimate` gives parameters in the place of
    the model's own.
    """

    dynamics: Dynamics
    x: State
    first: int
    steps: int
    shocks: tuple[Series, States]
    estimate: Estimate | None
    cost: Mixture | None
    closing: TerminalAndPeakCosts
    peaks_so_far: Float[Tensor, "*batch peaks"]
    constraints: Constraints

    @property
    def is_smooth(self) -> bool:
        """Whether `total` is all there is to minimise."""
        return not (self.constraints.room() or self.closing.peak_count)

    @cached_property
    def _inputs(self) -> Schedules:
        return schedules(self.dynamics, self.first, self.steps) | self._estimated

    @cached_property
    def _estimated(self) -> Schedules:
        return {} if self.estimate is None else self.estimate.courses(self.first, self.steps)

    def beginning(self, steps: int) -> "Outlook":
        """Of the first steps, for their course and their constraints alone."""
        if steps >= self.steps:
            return self
        ceilings = self.constraints.ceilings
        ceilings = None if ceilings is None else ceilings[..., : steps - 1, :]
        constraints = replace(self.constraints, reaches_end=False, ceilings=ceilings)
        return replace(self, steps=steps, cost=None, constraints=constraints)

    def course(self, plan: Rows) -> tuple[States, Controls, State]:
        """The states, the controls, and the state after the last."""
        controls, batch = self.constraints.limits.held(plan, self.steps), self.x.shape[:-1]
        gamma = self.shocks[0][..., : self.steps].expand(*batch, self.steps)
        inflow = self.shocks[1][..., : self.steps, :].expand(*batch, self.steps, -1)
        path = roll_out(
            self.dynamics, self.x, controls, gamma, inflow, parameters=self._estimated, first_step=self.first
        )
        return path[..., :-1, :], controls, path[..., -1, :]

    def _total(self, states: States, controls: Controls, final: State) -> Scalar:
        terminal = self.closing.terminal(final, controls)
        return terminal if self.cost is None else terminal + self.cost(states, controls).sum(-1)

    def total(self, plan: Rows) -> Scalar:
        return self._total(*self.course(plan))

    def outcome(self, plan: Rows) -> Outcome:
        course = self.course(plan)
        return Outcome(
            self._total(*course), self.constraints(*course), self.closing.peaks(*course[:2]), self.peaks_so_far
        )

    def outcome_of_limits(self, plan: Rows) -> Outcome:
        """With no cost."""
        excess = self.constraints(*self.course(plan))
        return Outcome(excess.new_zeros(excess.shape[:-2]), excess, excess[..., :0])

    def shortcut(self, plan: Rows) -> Sequence[Tensor] | None:
        """`total` and its gradient in one call, if they can be compiled."""
        if self.cost is None or self.closing:
            return None
        limits = self.constraints.limits
        found = total_cost(self.dynamics, self.cost, self.x, limits.held(plan, self.steps), *self.shocks, self._inputs)
        return found and (found[0], limits.by_decision(found[1]))
