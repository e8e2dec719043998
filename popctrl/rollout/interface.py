"""`roll_out`, the entry point of every rollout, which picks the loop, the scan or compiled code."""

import sys
from collections.abc import Mapping

from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note
from popctrl.core.shapes import Controls, Gain, Series, State, States
from popctrl.core.torch_internals import MISSING
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.models.linear import is_linear
from popctrl.dynamics.non_negative import declared_non_negative
from popctrl.dynamics.schedules import has_inputs, schedules
from popctrl.native.checking import interrupt, is_final, is_first, is_plain
from popctrl.native.compiler import is_available
from popctrl.native.graph import Unsupported
from popctrl.native.models import is_first_mention
from popctrl.rollout.linear import prefers_scan, scan
from popctrl.rollout.native import compiled_states
from popctrl.rollout.problem import Path, Problem
from popctrl.rollout.verification import has_plain_gradients, is_plain_rollout, name_of, reject_code_of

METHODS = ("auto", "native", "loop", "parallel")
_SHORTEST = 6  # fewer steps are not worth a compilation
_FIRST_STEPS = 64  # how many steps of the first rollout of a run, a search or a fit are compared with plain torch


def roll_out(
    dynamics: Dynamics,
    start: State,
    controls: Controls,
    gamma: Series | None = None,
    inflow: States | None = None,
    *,
    gain: Gain | None = None,
    guess: Tensor | None = None,
    method: str = "auto",
    parameters: Mapping[str, Tensor] | None = None,
    first_step: int = 1,
) -> Float[Tensor, "*batch n+1 d"]:
    """Return the states of `x_{s+1} = (1 - gamma_s) f(x_s, controls_s + gain x_s) + inflow_s`, `start` first.

    The result is differentiable in every argument and in the parameters of the dynamics. Batch axes broadcast.

    Args:
        controls: a row for each of the n steps.
        gamma: the strength of each step's shock. By default there is none.
        inflow: the product `gamma w` of each step.
        gain: the matrix of a feedback that is added to the controls.
        guess: is not used.
        method: "loop" for the plain loop, "native" for compiled code or an error that says why not, or "auto" for
            the fastest. "parallel" is "auto", but scans any linear system, and compiles even a few steps.
        parameters: gives attributes of the dynamics a value for each step and row. Each has the shape
            `(*batch, n or 1, *its own)`.
        first_step: the step of `start` in its run, which matters to a model that has inputs or reads the time.
    """
    validate.choice("method", method, METHODS)
    if not sys._getframe(1).f_globals.get("__name__", "").startswith("popctrl."):  # noqa: SLF001
        interrupt()  # a user's policy may try out several values of a global within one step
    if has_inputs(dynamics):
        known = schedules(dynamics, validate.integer("first_step", first_step), controls.shape[-2])
        parameters = known | validate.mapping("parameters", parameters)
    problem = Problem.broadcast(dynamics, start, controls, gamma, inflow, gain, parameters)
    return _verified(problem, *solve(problem, method)).reshape(*problem.batch, problem.steps + 1, start.shape[-1])


def _verified(problem: Problem, states: Path, method: str) -> Path:
    """Return the states. If they are a first or a final rollout, plain torch takes their steps again."""
    dynamics = problem.dynamics
    if method == "loop" or not (problem.steps and len(states)):
        return states
    tries_states = is_final() or is_first((is_plain_rollout, dynamics))
    if tries_states and not is_plain_rollout(problem, states, None if is_final() else _FIRST_STEPS):
        reject_code_of([dynamics])
    tries_gradients = method == "native" and states.requires_grad and is_first((has_plain_gradients, dynamics))
    if tries_gradients and not has_plain_gradients(problem, states):
        reject_code_of([dynamics])
    return states


def solve(problem: Problem, method: str) -> tuple[Path, str]:
    """Return the states, and the name of the method that gave them."""
    is_short = method == "auto" and problem.steps < _SHORTEST and not problem.differs_by_row
    if method == "loop" or is_short or is_plain():
        return problem.loop(), "loop"
    can_scan = problem.gain is None and not problem.schedules and problem.steps > 0 and is_linear(problem.dynamics)
    can_scan = can_scan and not MISSING  # a hook could then have gone unseen
    can_scan = can_scan and not declared_non_negative(problem.dynamics)  # to hold a state at zero is not linear
    scans = can_scan and (method == "parallel" or (method == "auto" and prefers_scan(problem.dynamics)))
    if not scans and (is_available() or method == "native"):
        try:
            return compiled_states(problem), "native"
        except Unsupported as refusal:
            _explain(problem.dynamics, str(refusal), method, can_scan)
    states = scan(problem) if can_scan else None
    return (problem.loop(), "loop") if states is None else (states, "scan")


def _explain(dynamics: Dynamics, reason: str, method: str, can_scan: bool) -> None:
    """Say why the model is not compiled: in an error if the caller insisted on it, and else in one note."""
    name = name_of(dynamics)
    if method == "native":
        raise SettingError("method", f"{name} has no native rollout: it {reason}.") from None
    if is_first_mention(dynamics, reason):
        note(f"{name} is rolled out by the slower {'scan' if can_scan else 'plain loop'}: it {reason}.")


def closed_loop_controls(controls: Controls, gain: Gain | None, states: States) -> Controls:
    """Return the controls that a rollout with this gain applied at these states."""
    return controls if gain is None else controls + states @ gain.mT
