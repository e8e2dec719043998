"""The plant's side of a run: an episode takes a control, checks it, and steps the true state."""

import reprlib
from collections.abc import Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Control, Controls, CostFunction, Scalar, Series, State, States
from popctrl.core.step import CheckedStep, Step
from popctrl.core.stop import Stop
from popctrl.costs.base import Mixture
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics, is_state
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import ScheduleCache, Schedules
from popctrl.native.models import with_parameters
from popctrl.native.rowwise import rowwise
from popctrl.probes.step_size import TooLongStep, find_too_long_step, has_substeps, is_finite_with_shorter_steps
from popctrl.rollout.by_row import by_row
from popctrl.simulation.consistency import StepCheck
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.stops import Mask, Stops
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.view import View

Terms = Sequence[CostFunction]
_TOO_LONG = " If the equations are right, a step is too long for them: raise dynamics.substeps."
_NOT_FINITE = " Look for an overflow, and for log, sqrt or a division at 0: keep its argument at 1e-12 or more."
_ROUNDED = " That is as little as float32 rounds by. End forward with y = y.double(), and return y / y.sum(-1, True)."
_FLOAT32_GAP = 1e-5


class SimulationError(PopctrlError):
    """A component gave an impossible value in the middle of a run. `trajectory` holds the steps before it."""

    def __init__(self, message: str, trajectory: Trajectory | None = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


class Episode:
    """One pass through a scenario, for the online loop and for an environment alike.

    Args:
        chooser: the policy or agent that picks the controls. An error names it if a control is not allowed.

    Attributes:
        steps: the number of steps that have been taken. It is the horizon as soon as every replicate has stopped.
        state: the true state, from which the next step begins.
        shown: what a policy is shown in its place. A policy that edits it changes no population.
        endings: the terminal and peak costs that a policy is told beforehand.
        record: the trajectory over the whole horizon. The steps that are yet to come hold zeros.
        stops: the replicates that have stopped, if the cost has a stopping condition.
    """

    def __init__(self, scenario: Scenario, chooser: object) -> None:
        self._scenario, self._chooser, self._view = scenario, chooser, View(scenario)
        x, shape, model = scenario.initial_state, scenario.gamma.shape, scenario.dynamics
        self.endings = self._view.endings()
        self._check, self._inputs = StepCheck(scenario, chooser), ScheduleCache(scenario.horizon)
        states, controls = (x.new_zeros(*shape, len(names)) for names in (model.state_names, model.control_names))
        never = (
            torch.full_like(x[:, 0], torch.inf, dtype=torch.float64) if scenario.terminal_and_peak.can_stop else None
        )
        self.record = Trajectory(states, controls, scenario.gamma, x.new_zeros(shape), stopping_step=never)
        self.stops = None if never is None else Stops(scenario, self.record)
        self._move_to(0, x.clone())

    def _move_to(self, steps: int, x: State) -> None:
        """Stand at `x` after so many steps. The episode keeps a copy, as a policy may be handed `x` itself."""
        self.steps, self.state = steps, x.clone()
        self.shown = self._view.state(x if self.stops is None else self.stops.parked_state(steps, x))

    def catch_up(self, before: Trajectory) -> None:
        """Take over the first steps of a stopped run, and stand where they ended."""
        run, done = self.record, before.steps
        run.states[:, :done], run.controls[:, :done], run.costs[:, :done] = before.states, before.controls, before.costs
        if self.stops is not None:
            self.stops.catch_up(done)
        # The last steps are taken again, for the reporter, and as `Scenario.state_after` may round differently.
        for t in range(max(done - self._view.memory, 0), done):
            x, u = run.states[:, t].contiguous(), run.controls[:, t].contiguous()
            step, paid, entered = self._step_unless_stopped(t, x, u)
            if self.stops is not None:
                self.stops.update(t + 1, step.next_state)
            self._move_to(t + 1, step.next_state)
            self._show(t, step, u, paid, entered, False)

    def step(self, u: Control, holds: bool = False) -> Step:
        """Take a step, and return what a policy is shown of it. `holds` says that `u` is held for the next."""
        run, t = self.record, self.steps
        step, paid, entered = self._step_unless_stopped(t, self.state, u)
        for record, value in ((run.states, self.state), (run.controls, step.control), (run.costs, paid)):
            record.select(1, t).copy_(value)
        self._arrive(t + 1, step.next_state)
        return self._show(t, step, u, run.costs.select(1, t), entered, holds)

    def _show(self, t: int, step: Step, asked: Control, paid: Scalar, entered: State | None, holds: bool) -> Step:
        step = step if self.stops is None else self.stops.shown(t, step, asked)
        return self._view.step(t + 1, step, paid, entered, holds)

    def _step_unless_stopped(self, t: int, x: State, u: Control) -> tuple[Step, Scalar, State | None]:
        """Do as `_true_step` does. A replicate that has stopped keeps its state `x`, and pays nothing."""
        if self.stops is None or not (stopped := self.stops.by(t)).any():
            return self._true_step(t, x, u)
        parked = self.stops.parked_state(t, x), self.stops.parked_control(t, u)
        (step, paid, entered), rows = self._true_step(t, *parked, stopped), stopped.unsqueeze(-1)
        step = replace(step, next_state=x.where(rows, step.next_state))
        return step, paid.masked_fill(stopped, 0), None if entered is None else entered.masked_fill(rows, 0)

    def inputs(self) -> Schedules:
        """Return the model's inputs at every step of the run."""
        return self._inputs.current(self._scenario.dynamics)

    def last_control(self) -> Control:
        """Return the control of the last step, or zeros before the first."""
        return self.record.controls[:, self.steps - 1].clone()

    def take_block(self, states: Float[Tensor, "replicates n+1 d"], controls: Controls, costs: Series) -> None:
        """Take over the next steps, which compiled code has taken and found sound."""
        run, t, steps = self.record, self.steps, costs.shape[1]
        for record, values in ((run.states, states[:, :-1]), (run.controls, controls), (run.costs, costs)):
            record.narrow(1, t, steps).copy_(values)
        self._check.is_needed = True
        self._move_to(t + steps - 1, states[:, -2])  # an error at the end of the run belongs to its last step
        self._arrive(t + steps, states[:, -1].contiguous())

    def _arrive(self, steps: int, x: State) -> None:
        """Stand at `x` after so many steps. Charge the replicates that end here, and check the run if all have."""
        scenario, run = self._scenario, self.record
        ending = None if self.stops is None else self.stops.update(steps, x)
        if self.stops is not None and ending is not None:
            ending = ~self.stops.by(steps - 1) if steps == scenario.horizon else ending
            steps = scenario.horizon if self.stops.by(steps).all() else steps
        if steps == scenario.horizon:
            self._check.finish(run, x, plant_step)
        if scenario.terminal_and_peak and (steps == scenario.horizon if ending is None else ending.any()):
            _charge_endings(scenario, run, x, ending)
        self._move_to(steps, x)
        if steps == scenario.horizon and (fault := self.too_long_step()):
            raise SimulationError(fault.message)

    def _true_step(
        self, t: int, x: State, u: Control, unchecked: Mask | None = None
    ) -> tuple[Step, Scalar, State | None]:
        """Return step t + 1, its cost, and the arrivals (incidence) in each state if they are needed.

        Compiled code only says whether all checks passed. If one failed, plain torch takes the step again to say which.
        """
        scenario = self._scenario
        dynamics, cost = scenario.dynamics, scenario.cost_at(t + 1)
        gamma, inflow = scenario.gamma.select(1, t).clone(), scenario.inflow.select(1, t)
        inputs = {name: values[t] for name, values in self.inputs().items()}
        if drawn := {name: values.select(1, t) for name, values in scenario.parameters_by_step().items()}:
            inputs = {name: value.expand(len(x), *value.shape) for name, value in inputs.items()} | drawn
        found = self._check.may_compile and plant_step.natively(
            dynamics, cost.terms, x, u, cost.numbers(), gamma, inflow, parameters=inputs, by_row=bool(drawn)
        )
        if found and not any((found[2] if unchecked is None else found[2][~unchecked]).tolist()):
            after, paid = found[:2]
            self._check.is_needed = True
        else:
            predicted, paid = _checked_step(scenario, inputs, self._chooser, cost, x, u, unchecked)
            after = after_shock(dynamics, predicted, gamma, inflow)
        entered = None
        if scenario.individuals is not None:
            after, entered = scenario.drawn(t + 1, x, u.to(x))
        elif scenario.observation_model is not None and scenario.observation_model.of_new.any():
            entered = scenario.arrivals(t + 1, x, u.to(x))
        # A control of another dtype is left unchecked, so that a policy that learns converts it.
        return (CheckedStep if u.dtype == x.dtype else Step)(x, u, cost, after, gamma), paid, entered

    def too_long_step(self) -> TooLongStep | None:
        """Return where the steps so far went wrong only because they are too long for the model, if they did."""
        run = self.record[: self.steps]
        states = torch.cat([run.states, self.state.unsqueeze(1)], 1)
        return _too_long_step(self._scenario, states, run.controls, run.stop)


def _too_long_step(scenario: Scenario, path: States, controls: Controls, stop: Stop | None) -> TooLongStep | None:
    """Return the fault of these first steps of a run that shorter steps would not have. None follows a stop."""
    dynamics, inflow = scenario.dynamics, scenario.inflow[:, : controls.shape[1]]
    if stop is not None:
        inflow = inflow.where(stop.counted(inflow.shape[1]).unsqueeze(-1), 0)
    return find_too_long_step(dynamics, path, controls, inflow, scenario.parameters_by_step())


def _charge_endings(scenario: Scenario, run: Trajectory, final: State, ending: Mask | None) -> None:
    """Add the terminal and peak costs to the record of the replicates that are `ending`, which are all by default."""
    rows = torch.arange(len(final), device=final.device) if ending is None else ending.nonzero()[:, 0]
    costs = scenario.terminal_and_peak.added_to(run.costs[rows], run.states[rows], run.controls[rows], final[rows])
    if not costs.isfinite().all():
        k = int(rows[costs.isfinite().all(-1).int().argmin()])
        ends_at = tensors.describe(final[k], scenario.dynamics.state_names)
        name = describe_endings([replace(each, until=None) for each in scenario.endings])
        raise SimulationError(f"{name} is not finite in replicate {k}, which ends at {ends_at}.")
    run.costs[rows] = costs


@rowwise(1, 1, 1, 0, 1)
def plant_step(
    dynamics: Dynamics, terms: Terms, x: State, u: Control, numbers: Tensor, gamma: Scalar, inflow: State
) -> tuple[State, Scalar, Scalar]:
    """Return the next state, the cost, and 1 in each replicate where a check of `_checked_step` would fail."""
    paid = Mixture.from_numbers(terms, numbers).of_all_terms(x, u)
    predicted = _shaped_step(dynamics, x, u)
    sound = dynamics.control_set.contains(u) & paid.isfinite() & is_state(dynamics, predicted)
    return after_shock(dynamics, predicted, gamma, inflow), paid, (~sound).to(x)


def _checked_step(
    scenario: Scenario, values: Schedules, chooser: object, cost: Mixture, x: State, u: Control, unchecked: Mask | None
) -> tuple[State, Scalar]:
    """Return f(x, u) under the step's `values` of parameters, and the cost. Check all that a component returns."""
    dynamics = scenario.dynamics

    def excused(sound: Tensor) -> Tensor:
        return sound if unchecked is None else sound | unchecked

    def require(sound: Tensor, culprit: object, problem: str, values: Tensor | None = None, advice: str = "") -> None:
        if not (sound := excused(sound)).all():
            k = int(sound.int().argmin())
            shown = "" if values is None else f" ({tensors.describe(values[k], dynamics.state_names)})"
            raise SimulationError(f"{type(culprit).__name__} gave {problem}{shown} {where(dynamics, x, u, k)}.{advice}")

    require(dynamics.control_set.contains(u), chooser, "a control outside the control set")
    paid = cost(x, u)
    require(paid.isfinite(), scenario.cost, "a cost that is not finite")
    predicted = by_row(dynamics, x, u, values, _shaped_step)
    problem = "a state outside the simplex" if dynamics.on_simplex else "a state that is not finite"
    if not (sound := excused(is_state(dynamics, predicted))).all():
        k = int(sound.int().argmin())
        drawn = {name: values[name][k] for name in scenario.parameters_by_step()}
        own = {name: value[k] for name, value in values.items()} if drawn else values
        advice = "".join(f" Noise had made {name} {reprlib.repr(value.tolist())}." for name, value in drawn.items())
        advice += _way_out(with_parameters(dynamics, own), x[k : k + 1], u[k : k + 1], predicted[k])
        require(sound, dynamics, problem, predicted, advice)
    return predicted, paid


def _shaped_step(dynamics: Dynamics, x: State, u: Control) -> State:
    return shaped(dynamics, dynamics(x, u), x.shape)


def _way_out(dynamics: Dynamics, x: State, u: Control, wrong: State) -> str:
    """Return the likely cause of `wrong`, which is one of the states that the model gave for x and u."""
    if not wrong.isfinite().all():
        return _TOO_LONG if is_finite_with_shorter_steps(dynamics, x, u) else _NOT_FINITE
    gap = float(wrong.double().sum() - 1)
    total = f" The shares sum to 1 {'-' if gap < 0 else '+'} {abs(gap):.2g}." * (abs(gap) > tensors.tolerance(wrong))
    is_rounding = total and wrong.min() >= 0 and abs(gap) < _FLOAT32_GAP
    return total + (_ROUNDED if is_rounding else _TOO_LONG * has_substeps(dynamics))


def require_possible(scenario: Scenario, name: str, states: States, controls: Controls, final: State) -> None:
    """Refuse a trajectory that a search found, if it leaves the simplex or profits from steps that are too long."""
    dynamics, path = scenario.dynamics, torch.cat([states, final.unsqueeze(1)], 1)
    if fault := _too_long_step(scenario, path, controls, scenario.terminal_and_peak.stop(states)):
        raise SimulationError(f"Step {fault.step + 1} of {name}: {fault.message}")
    is_outside = (~is_state(dynamics, path) & path.isfinite().all(-1))[:, 1:]
    if is_outside.any():
        t, k = is_outside.T.nonzero()[0].tolist()
        shown = tensors.describe(path[k, t + 1], dynamics.state_names)
        raise SimulationError(
            f"Step {t + 1} of {name}: {type(dynamics).__name__} gave a state outside the simplex ({shown}) "
            f"{where(dynamics, states[:, t], controls[:, t], k)}."
            f"{_way_out(dynamics, states[:, t], controls[:, t], path[k, t + 1])}"
        )


def where(dynamics: Dynamics, x: State, u: Control, k: int) -> str:
    """Return the state and the control of replicate k in words, for an error message."""
    state, control = tensors.describe(x[k], dynamics.state_names), tensors.describe(u[k], dynamics.control_names)
    return f"in replicate {k}, at the state {state} and the control {control}"


def shaped(source: object, value: Tensor, shape: Sequence[int]) -> Control:
    """Return the value that `source` gave, or raise an error that names `source` if it has another shape."""
    if fault := tensors.misshapen(value, shape):
        raise SimulationError(f"{type(source).__name__} gave {fault}.")
    return value
