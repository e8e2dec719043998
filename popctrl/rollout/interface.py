"""The rollout's one entry point, which picks the method."""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.shapes import Controls, Gain, Series, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.rollout.linear import is_linear, scan
from popctrl.rollout.newton import solve_trajectory
from popctrl.rollout.problem import Problem

METHODS = ("auto", "loop", "parallel")

# Newton's method spends batch * d^2 numbers a step to save the loop's overhead for that step.
_NEWTON_WORK = 1_000
_SHORTEST = 6


def roll_out(
    dynamics: Dynamics,
    start: State,
    controls: Controls,
    gamma: Series | None = None,
    inflow: States | None = None,
    *,
    gain: Gain | None = None,
    guess: Float[Tensor, "*batch any d"] | None = None,
    method: str = "auto",
) -> Float[Tensor, "*batch n+1 d"]:
    """The states of x_{s+1} = (1 - gamma_s) f(x_s, controls_s + gain x_s) + inflow_s, `start` first.

    The result is differentiable in every argument and in the parameters of the dynamics. Batch
    axes broadcast. `inflow` is gamma w. `guess` is a nearby trajectory, of any length; it
    changes the time taken, not the result.

    `method` is "loop" for the plain loop, "parallel" to work on all steps at once, or "auto" for
    the faster. Only the loop has second derivatives.
    """
    validate.choice("method", method, METHODS)
    problem = Problem.broadcast(dynamics, start, controls, gamma, inflow, gain)
    _, steps, size = problem.inflow.shape
    states = None
    if method != "loop" and steps >= (_SHORTEST if method == "auto" else 1):
        if _can_scan(dynamics, gain):
            states = scan(problem)
        elif uses_newton(dynamics, problem.start, gain, method):
            states = solve_trajectory(problem, guess)
    return (problem.loop() if states is None else states).reshape(*problem.batch, steps + 1, size)


def _can_scan(dynamics: Dynamics, gain: Gain | None) -> bool:
    return gain is None and is_linear(dynamics)


def uses_newton(dynamics: Dynamics, start: State, gain: Gain | None, method: str) -> bool:
    """Whether a long rollout from these states goes to Newton's method, which alone reads a guess."""
    pays = method == "parallel" or (method == "auto" and start.numel() * start.shape[-1] <= _NEWTON_WORK)
    possible = start.device.type == "cpu" and start.dtype == torch.float64
    return pays and possible and not _can_scan(dynamics, gain)


def closed_loop_controls(controls: Controls, gain: Gain | None, states: States) -> Controls:
    """The controls that a rollout with this gain applied at these states."""
    return controls if gain is None else controls + states @ gain.mT
