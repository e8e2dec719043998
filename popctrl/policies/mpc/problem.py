"""The finite-horizon optimal control problem that the planner states at each decision."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.inequalities import Constraints
from popctrl.constraints.limits import Limits
from popctrl.constraints.rounding import rounded_plan
from popctrl.constraints.transitions import Past, keeps_hard_limits
from popctrl.core.shapes import Controls, Rows, Scalar, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import shape_of
from popctrl.dynamics.schedules import Schedules, schedules
from popctrl.estimators.base import Estimate
from popctrl.rollout.prediction import Cotangents, Prediction, Predictor
from popctrl.rollout.stopping import roll_out_until
from popctrl.solvers.augmented_lagrangian import Outcome, Pullback
from popctrl.solvers.feasible_set import FeasibleSet


@dataclass(frozen=True)
class OptimalControlProblem:
    """Minimise the stage, terminal and peak costs over the prediction horizon, within the limits.

    The decision variable is a plan, which has one row for each decision. A problem holds no state of any solver.

    Attributes:
        x: the state at `first_step`, where the prediction begins.
        steps: the length of the prediction horizon.
        steps_left: the steps from `first_step` to the end of the run.
        shocks: the forecast gamma and inflow of each step, or one row for all.
        estimate: gives parameters in the place of the model's own.
        cost: the stage cost. It is None before any has been seen.
        cost_is_known: whether the stage cost was given in advance, and is no forecast.
        budget: what remains of `limits.budget` for the `steps_left`.
        constraints: the limits that `feasible_set` does not hold.
        is_uncertain: whether the next decision will start from something else than this problem predicts.
        past: what the hard limits need to know of the controls before `first_step`.
        parameters: values for each step from `first_step` on, which outrank the model's own and the estimate's. Each
            has the shape (*batch, steps or more, *its own).
        is_noisy: whether the model's noise will take every step off the predicted path.
    """

    dynamics: Dynamics
    x: State
    first_step: int
    steps: int
    steps_left: int
    shocks: tuple[Series, States]
    estimate: Estimate | None
    cost: Mixture | None
    cost_is_known: bool
    terminal_and_peak: TerminalAndPeakCosts
    peaks_so_far: Float[Tensor, "*batch peaks"]
    budget: Scalar | None
    constraints: Constraints
    is_uncertain: bool
    past: Past
    parameters: Schedules = field(default_factory=dict)
    is_noisy: bool = False

    @property
    def limits(self) -> Limits:
        return self.constraints.limits

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        """The plans that keep the bounds and the budget. One that ends early may spend its steps' share of that."""
        share = None if self.budget is None else self.budget * self.steps / self.steps_left
        return self.limits.region(self.x, share, self.steps)

    def keeps_hard_limits(self, plan: Rows) -> Bool[Tensor, "*batch"]:
        """Return whether the plan keeps all limits on controls, and leaves the rest of the run a way to keep them."""
        return keeps_hard_limits(self.limits, self.past, plan, self.steps_left)

    def rounded(self, plan: Rows) -> Rows:
        """Return the plan after sum-up rounding, which keeps all limits on controls."""
        return rounded_plan(self.limits, self.past, plan, self.steps_left)

    def spendable(self) -> Scalar | None:
        """Return the most that these steps may spend: all of the budget but what the floors of later steps need."""
        if self.budget is None:
            return None
        return (self.budget - (self.steps_left - self.steps) * self.limits.least_spending()).clamp(min=0)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether it has no constraints and no peak cost, so that `objective` is all there is to minimise."""
        return not (self.constraints.margins() or self.terminal_and_peak.peak_count)

    @cached_property
    def _parameters(self) -> Schedules:
        return schedules(self.dynamics, self.first_step, self.steps) | self._given_parameters

    @cached_property
    def _given_parameters(self) -> Schedules:
        return self.parameters_at(0, self.steps)

    def parameters_at(self, skipped: int, steps: int) -> Schedules:
        """Return the values that take the place of the model's own, at so many steps after the first `skipped`."""
        found = {} if self.estimate is None else self.estimate.courses(self.first_step + skipped, steps, self.dynamics)
        for name, values in self.parameters.items():
            found[name] = values.narrow(-1 - len(shape_of(self.dynamics, name)), skipped, steps)
        return found

    def without_costs(self, steps: int) -> "OptimalControlProblem":
        """Return the problem of keeping the constraints in up to so many first steps, at no cost."""
        constraints, steps = self.constraints, min(steps, self.steps)
        if steps < self.steps:
            ceilings = None if constraints.ceilings is None else constraints.ceilings[..., : steps - 1, :]
            constraints = replace(constraints, reaches_end=False, ceilings=ceilings)
        endings, peaks = self.terminal_and_peak.without_costs(), self.peaks_so_far[..., :0]
        return replace(
            self, steps=steps, cost=None, terminal_and_peak=endings, peaks_so_far=peaks, constraints=constraints
        )

    @cached_property
    def _predictor(self) -> Predictor:
        ends = self.terminal_and_peak
        costs = [] if self.cost is None else [self.cost], ends._terminals, ends._peaks  # noqa: SLF001
        return Predictor(self.dynamics, self.x, self.shocks, self._parameters, costs, not self.is_smooth)

    def prediction(self, plan: Rows) -> Prediction | None:
        """Return all that the plan leads to, from compiled code. Return None if there is none, or autograd needs it.

        There is none under a stopping condition, as the compiled program charges every step.
        """
        if plan.requires_grad or self.terminal_and_peak.can_stop:
            return None
        return self._predictor(self.limits.held(plan, self.steps))

    def trajectory(self, plan: Rows) -> tuple[States, Controls, State]:
        """Return the predicted states and controls under the plan, and the state at the end or at the stop."""
        controls, batch = self.limits.held(plan, self.steps), self.x.shape[:-1]
        if predicted := self.prediction(plan):
            return _split(predicted.path, controls)
        gamma = self.shocks[0][..., : self.steps].expand(*batch, self.steps)
        inflow = self.shocks[1][..., : self.steps, :].expand(*batch, self.steps, -1)
        parameters, first_step = self._given_parameters, self.first_step
        given = self.dynamics, self.x, controls, gamma, inflow
        path = roll_out_until(self.terminal_and_peak.find_stop, *given, parameters=parameters, first_step=first_step)
        return _split(path, controls)

    def _total(self, states: States, controls: Controls, final: State) -> Scalar:
        ends = self.terminal_and_peak
        terminal = ends.terminal(states, controls, final)
        return terminal if self.cost is None else terminal + ends.running(self.cost, states, controls).sum(-1)

    def objective(self, plan: Rows) -> Scalar:
        """Return the sum of the plan's stage costs and its terminal cost."""
        return self._total(*self.trajectory(plan))

    def compiled_objective(self, plan: Rows) -> tuple[Scalar, Rows] | None:
        """Return `objective` and its gradient from one compiled call, or None if they cannot be compiled."""
        predicted = self.prediction(plan)
        return None if predicted is None else (predicted.total, self.limits.by_decision(predicted.gradient))

    def outcome(self, plan: Rows) -> Outcome:
        """Return the plan's objective, with the values of its constraints and peak costs at each step."""
        if found := self.linearised(plan):
            return found[0]
        ends, (states, controls, final) = self.terminal_and_peak, self.trajectory(plan)
        excess = self.constraints(states, controls, final, ends.stop(states, final))
        return Outcome(self._total(states, controls, final), excess, ends.peaks(states, controls), self.peaks_so_far)

    @cached_property
    def _constraints_pullback(self) -> Callable[[Tensor, Tensor], tuple[States, Controls | None]]:
        return self.constraints.pullback(self.x)

    def linearised(self, plan: Rows) -> tuple[Outcome, Pullback] | None:
        """Return the `outcome` and its pullback by compiled code, or None if they cannot be compiled."""
        if (predicted := self.prediction(plan)) is None:
            return None
        controls = self.limits.held(plan, self.steps)

        def pullback(of_excess: Tensor, of_peaks: Tensor) -> Rows | None:
            of_path, of_controls = self._constraints_pullback(predicted.path, of_excess)
            if (found := self._predictor(controls, Cotangents(of_path, of_peaks))) is None:
                return None
            return self.limits.by_decision(found.gradient if of_controls is None else found.gradient + of_controls)

        excess = self.constraints(*_split(predicted.path, controls))
        return Outcome(predicted.total, excess, predicted.peaks, self.peaks_so_far), pullback


def _split(path: States, controls: Controls) -> tuple[States, Controls, State]:
    return path[..., :-1, :], controls, path[..., -1, :]
