"""The plant's side of a run: an episode takes a control, checks it, and steps the true state."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Control, Controls, CostFunction, Scalar, Series, State, States
from popctrl.core.step import CheckedStep, Step
from popctrl.costs.base import Mixture
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics, arrivals, is_state
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import ScheduleCache, Schedules
from popctrl.native.models import with_parameters
from popctrl.native.rowwise import rowwise
from popctrl.probes.step_size import TooLongStep, find_too_long_step, has_substeps, is_finite_with_shorter_steps
from popctrl.simulation.consistency import StepCheck
from popctrl.simulation.scenario import Scenario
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
        steps: the number of steps that have been taken.
        state: the true state, from which the next step begins.
        shown: what a policy is shown in its place. A policy that edits it changes no population.
        endings: the terminal and peak costs that a policy is told beforehand.
        record: the trajectory over the whole horizon. The steps that are yet to come hold zeros.
    """

    def __init__(self, scenario: Scenario, chooser: object) -> None:
        self._scenario, self._chooser, self._view = scenario, chooser, View(scenario)
        x, shape, model = scenario.initial_state, scenario.gamma.shape, scenario.dynamics
        self._move_to(0, x.clone())
        self.endings = self._view.endings()
        self._check, self._inputs = StepCheck(scenario, chooser), ScheduleCache(scenario.horizon)
        states, controls = (x.new_zeros(*shape, len(names)) for names in (model.state_names, model.control_names))
        self.record = Trajectory(states, controls, scenario.gamma, x.new_zeros(shape))

    def _move_to(self, steps: int, x: State) -> None:
        """Stand at `x` after so many steps. The episode keeps a copy, as a policy may be handed `x` itself."""
        self.steps, self.state, self.shown = steps, x.clone(), self._view.state(x)

    def catch_up(self, before: Trajectory) -> None:
        """Take over the first steps of a stopped run, and stand where they ended."""
        run, done = self.record, before.steps
        run.states[:, :done], run.controls[:, :done], run.costs[:, :done] = before.states, before.controls, before.costs
        # The last steps are taken again, for the reporter, and as `Scenario.state_after` may round differently.
        for t in range(max(done - self._view.memory, 0), done):
            x, u = run.states[:, t].contiguous(), run.controls[:, t].contiguous()
            step, paid, entered = self._true_step(t, x, u)
            self._view.step(t + 1, step, paid, entered, False)
            self._move_to(t + 1, step.next_state)

    def step(self, u: Control, holds: bool = False) -> Step:
        """Take a step, and return what a policy is shown of it. `holds` says that `u` is held for the next."""
        run, t = self.record, self.steps
        step, paid, entered = self._true_step(t, self.state, u)
        for record, value in ((run.states, self.state), (run.controls, u), (run.costs, paid)):
            record.select(1, t).copy_(value)
        self._arrive(t + 1, step.next_state)
        return self._view.step(t + 1, step, run.costs.select(1, t), entered, holds)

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
        """Stand at `x` after so many steps. At the horizon, check the run, and charge its terminal and peak costs."""
        scenario, run = self._scenario, self.record
        if steps == scenario.horizon:
            self._check.finish(run, x, world_step)
        if steps == scenario.horizon and scenario.terminal_and_peak:
            run.costs[:, -1] += _terminal_and_peak_cost(scenario, run, x)
        self._move_to(steps, x)
        if steps == scenario.horizon and (fault := self.too_long_step()):
            raise SimulationError(fault.message)

    def _true_step(self, t: int, x: State, u: Control) -> tuple[Step, Scalar, State | None]:
        """Return step t + 1, its cost, and the arrivals (incidence) in each state if they are needed.

        Compiled code only says whether all checks passed. If one failed, plain torch takes the step again to say which.
        """
        scenario = self._scenario
        dynamics, cost = scenario.dynamics, scenario.cost_at(t + 1)
        gamma, inflow = scenario.gamma.select(1, t).clone(), scenario.inflow.select(1, t)
        inputs = {name: values[t] for name, values in self.inputs().items()}
        found = self._check.may_compile and world_step.natively(
            dynamics, cost.terms, x, u, cost.numbers(), gamma, inflow, parameters=inputs
        )
        if found and not any(found[2].tolist()):
            after, paid = found[:2]
            self._check.is_needed = True
        else:
            predicted, paid = _checked_step(scenario, with_parameters(dynamics, inputs), self._chooser, cost, x, u)
            after = after_shock(dynamics, predicted, gamma, inflow)
        entered = None
        if scenario.individuals is not None:
            after, entered = scenario.drawn(t + 1, x, u.to(x))
        elif scenario.observation_model is not None and scenario.observation_model.new:
            entered = arrivals(with_parameters(dynamics, inputs), x, u.to(x))
        # A control of another dtype is left unchecked, so that a policy that learns converts it.
        return (CheckedStep if u.dtype == x.dtype else Step)(x, u, cost, after, gamma), paid, entered

    def too_long_step(self) -> TooLongStep | None:
        """Return where the steps so far went wrong only because they are too long for the model, if they did."""
        run = self.record[: self.steps]
        states = torch.cat([run.states, self.state.unsqueeze(1)], 1)
        return find_too_long_step(self._scenario.dynamics, states, run.controls, self._scenario.inflow[:, : self.steps])


def _terminal_and_peak_cost(scenario: Scenario, run: Trajectory, final: State) -> Scalar:
    charged = scenario.terminal_and_peak(run.states, run.controls, final)
    if not charged.isfinite().all():
        k = int(charged.isfinite().int().argmin())
        ends_at = tensors.describe(final[k], scenario.dynamics.state_names)
        name = describe_endings(scenario.endings)
        raise SimulationError(f"{name} is not finite in replicate {k}, which ends at {ends_at}.")
    return charged


@rowwise(1, 1, 1, 0, 1)
def world_step(
    dynamics: Dynamics, terms: Terms, x: State, u: Control, numbers: Tensor, gamma: Scalar, inflow: State
) -> tuple[State, Scalar, Scalar]:
    """Return the next state, the cost, and 1 in each replicate where a check of `_checked_step` would fail."""
    paid = Mixture.from_numbers(terms, numbers).of_all_terms(x, u)
    predicted = shaped(dynamics, dynamics(x, u), x.shape)
    sound = dynamics.control_set.contains(u) & paid.isfinite() & is_state(dynamics, predicted)
    return after_shock(dynamics, predicted, gamma, inflow), paid, (~sound).to(x)


def _checked_step(
    scenario: Scenario, dynamics: Dynamics, chooser: object, cost: Mixture, x: State, u: Control
) -> tuple[State, Scalar]:
    """Return f(x, u) and the cost, and check all that a component returns before it is used."""

    def require(sound: Tensor, culprit: object, problem: str, values: Tensor | None = None, advice: str = "") -> None:
        if not sound.all():
            k = int(sound.int().argmin())
            shown = "" if values is None else f" ({tensors.describe(values[k], dynamics.state_names)})"
            raise SimulationError(f"{type(culprit).__name__} gave {problem}{shown} {where(dynamics, x, u, k)}.{advice}")

    require(dynamics.control_set.contains(u), chooser, "a control outside the control set")
    paid = cost(x, u)
    require(paid.isfinite(), scenario.cost, "a cost that is not finite")
    predicted = shaped(dynamics, dynamics(x, u), x.shape)
    problem = "a state outside the simplex" if dynamics.on_simplex else "a state that is not finite"
    if not (sound := is_state(dynamics, predicted)).all():
        advice = _way_out(dynamics, x, u, predicted[sound.int().argmin()])
        require(sound, dynamics, problem, predicted, advice)
    return predicted, paid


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
    if fault := find_too_long_step(dynamics, path, controls, scenario.inflow):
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
