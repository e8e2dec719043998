"""The online loop, once, for every policy."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import PopctrlError, note
from popctrl.core.shapes import Control, CostFunction, Scalar, State
from popctrl.core.step import CheckedStep, Step, disturb
from popctrl.costs.base import Mixture
from popctrl.costs.closing import described
from popctrl.dynamics.base import Dynamics, arrivals, is_state
from popctrl.dynamics.described import Described
from popctrl.dynamics.inputs import values_at
from popctrl.native.models import with_parameters
from popctrl.native.rowwise import rowwise
from popctrl.policies.base import Policy
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.view import View

Observer = Callable[[Trajectory], None]
_TOO_LONG = " If the equations are right, a step is too long for them: raise dynamics.substeps."


class SimulationError(PopctrlError):
    """A component gave an impossible value in the middle of a run. `trajectory` holds the steps before it."""

    def __init__(self, message: str, trajectory: Trajectory | None = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


@torch.no_grad()
def simulate(
    scenario: Scenario, policy: Policy, observers: Sequence[Observer] = (), *, resume: Trajectory | None = None
) -> Trajectory:
    """Play the policy through the scenario. At each step it sees x_t, plays u_t, then sees c_t, x_{t+1} and gamma_t.

    Under `limits.hold` the policy is asked only at decisions, and sees every step. Under an `observation` it sees the
    reports in the place of the states and of gamma.
    After each step, every observer is called with the trajectory so far. To go on from such a
    trajectory, pass it as `resume`, with the policy in the state that it had then.
    """
    dynamics, x = scenario.dynamics, scenario.initial_state
    shape = scenario.gamma.shape
    run = Trajectory(
        x.new_zeros(*shape, x.shape[-1]),
        x.new_zeros(*shape, len(dynamics.control_names)),
        scenario.gamma,
        x.new_zeros(shape),
    )
    done, seconds = (0, 0.0) if resume is None else (resume.steps, resume.seconds)
    view = View(scenario, policy)
    policy.announce(scenario.endings)
    if resume is None or not done:
        _note_absent_shares(scenario)
        policy.reset(view.state(x))
    else:
        run.states[:, :done] = resume.states
        run.controls[:, :done] = resume.controls
        run.costs[:, :done] = resume.costs
        # `Scenario.state_after` works in torch, and may round differently from the unbroken run.
        for t in range(max(done - view.memory, 0), done):
            state, control = run.states[:, t].contiguous(), run.controls[:, t].contiguous()
            step, _, entered = _happen(scenario, policy, t, state, control)
            x = step.next_state
            view.step(t + 1, step, entered, False)
    is_held = partial(_is_held, scenario.limits.hold, policy.steps_replayed())
    for t in range(done, scenario.horizon):
        began = time.perf_counter()
        try:
            u = run.controls[:, t - 1].clone() if is_held(t) else _decision(scenario, policy, view.state(x))
            step, paid, entered = _happen(scenario, policy, t, x, u)
            _tell(scenario, policy, view.step(t + 1, step, entered, is_held(t + 1)))
            for record, value in ((run.states, x), (run.controls, u), (run.costs, paid)):
                record.select(1, t).copy_(value)
            x = step.next_state
            if t + 1 == scenario.horizon and scenario.closing:
                run.costs[:, -1] += _closing(scenario, run, x)
        except SimulationError as error:
            raise SimulationError(f"Step {t + 1}: {error}", replace(run[:t], seconds=seconds)) from None
        seconds += time.perf_counter() - began
        if observers:
            so_far = replace(run[: t + 1], seconds=seconds)
            for observer in observers:
                observer(so_far)
    return replace(run, seconds=seconds)


def _note_absent_shares(scenario: Scenario) -> None:
    names, absent = scenario.dynamics.state_names, (scenario.initial_state == 0).any(0).nonzero().flatten()
    if scenario.dynamics.zeros_stay and len(absent):
        note(
            f"The start has a zero share of {', '.join(names[k] for k in absent[:12])}. Under this model it stays "
            "zero, whatever the control, unless a shock brings it back."
        )


def _is_held(hold: int, replayed: int, t: int) -> bool:
    return t > replayed and (t - replayed) % hold != 0


def _decision(scenario: Scenario, policy: Policy, x: State) -> Control:
    return _shaped(policy, policy.act(x), (len(x), len(scenario.dynamics.control_names))).contiguous()


def _closing(scenario: Scenario, run: Trajectory, final: State) -> Scalar:
    charged = scenario.closing(run.states, run.controls, final)
    if not charged.isfinite().all():
        k = int(charged.isfinite().int().argmin())
        ends_at = tensors.describe(final[k], scenario.dynamics.state_names)
        raise SimulationError(f"{described(scenario.endings)} is not finite in replicate {k}, which ends at {ends_at}.")
    return charged


def _tell(scenario: Scenario, policy: Policy, step: Step) -> None:
    try:
        policy.observe(step)
    except PopctrlError as error:
        where = _where(scenario.dynamics, step.state, step.control, 0)
        raise SimulationError(f"{type(policy).__name__} stopped {where}: {error}") from None


def _happen(scenario: Scenario, policy: Policy, t: int, x: State, u: Control) -> tuple[Step, Scalar, State | None]:
    """The step, its cost, and what entered each state if that is reported.

    Compiled code only says whether all was sound; torch is then asked what was not.
    """
    dynamics, cost = scenario.dynamics, scenario.cost_at(t + 1)
    gamma, inflow = scenario.gamma.select(1, t).clone(), scenario.inflow.select(1, t)
    inputs = values_at(dynamics, t + 1)
    found = _at_once.natively(dynamics, cost.terms, x, u, cost.numbers(), gamma, inflow, parameters=inputs)
    if found and not any(found[2].tolist()):
        after, paid = found[:2]
    else:
        with with_parameters(dynamics, inputs):
            predicted, paid = _checked(scenario, policy, cost, x, u)
        after = disturb(predicted, gamma, inflow)
    entered = None
    if scenario.individuals is not None:
        after, entered = scenario.drawn(t + 1, x, u.to(x))
    elif scenario.watch is not None and scenario.watch.new:
        with with_parameters(dynamics, inputs):
            entered = arrivals(dynamics, x, u.to(x))
    # A control of another type is for a policy that learns to convert.
    return (CheckedStep if u.dtype == x.dtype else Step)(x, u, cost, after, gamma), paid, entered


@rowwise(1, 1, 1, 0, 1)
def _at_once(
    dynamics: Dynamics,
    terms: Sequence[CostFunction],
    x: State,
    u: Control,
    numbers: Tensor,
    gamma: Scalar,
    inflow: State,
) -> tuple[State, Scalar, Scalar]:
    """The next state, the cost, and 1 where any check of `_checked` fails."""
    paid, predicted = (
        Mixture.from_numbers(terms, numbers).of_all_terms(x, u),
        _shaped(dynamics, dynamics(x, u), x.shape),
    )
    sound = dynamics.control_set.contains(u) & paid.isfinite() & is_state(dynamics, predicted)
    return disturb(predicted, gamma, inflow), paid, (~sound).to(x)


def _checked(scenario: Scenario, policy: Policy, cost: Mixture, x: State, u: Control) -> tuple[State, Scalar]:
    """The prediction and the cost, with everything that a component returns checked before it is used."""
    dynamics = scenario.dynamics

    def require(sound: Tensor, culprit: object, problem: str, values: Tensor | None = None, advice: str = "") -> None:
        if not sound.all():
            k = int(sound.int().argmin())
            shown = "" if values is None else f" ({tensors.describe(values[k], dynamics.state_names)})"
            raise SimulationError(
                f"{type(culprit).__name__} gave {problem}{shown} {_where(dynamics, x, u, k)}.{advice}"
            )

    require(dynamics.control_set.contains(u), policy, "a control outside the control set")
    paid = cost(x, u)
    require(paid.isfinite(), scenario.cost, "a cost that is not finite")
    predicted = _shaped(dynamics, dynamics(x, u), x.shape)
    problem = "a state outside the simplex" if dynamics.on_simplex else "a state that is not finite"
    require(is_state(dynamics, predicted), dynamics, problem, predicted, _TOO_LONG * isinstance(dynamics, Described))
    return predicted, paid


def _where(dynamics: Dynamics, x: State, u: Control, k: int) -> str:
    state, control = tensors.describe(x[k], dynamics.state_names), tensors.describe(u[k], dynamics.control_names)
    return f"in replicate {k}, at the state {state} and the control {control}"


def _shaped(source: object, value: Tensor, shape: Sequence[int]) -> Control:
    if fault := tensors.misshapen(value, shape):
        raise SimulationError(f"{type(source).__name__} gave {fault}.")
    return value
