"""The bounded quantities along a problem's first steps, as predicted and under draws that reach far into the tails."""

from statistics import NormalDist

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls
from popctrl.dynamics.noise import draw_size, noisy_values
from popctrl.dynamics.schedules import Schedules
from popctrl.estimators.noise_draws import sobol_normals, within_ranges
from popctrl.policies.mpc.chance_constraints import Ceilings, mirrored
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.rollout.interface import roll_out

STEPS_BEYOND = 6  # the noise is followed for so many steps after the decision


def bounded(problem: OptimalControlProblem, controls: Controls, parameters: Schedules | None = None) -> Ceilings:
    """Return the bounded quantities after each of the first steps, under the forecast shocks.

    The `parameters` take the place of those that the plan predicts with.
    """
    steps = controls.shape[-2]
    gamma, inflow = problem.shocks[0][..., :steps], problem.shocks[1][..., :steps, :]
    shocks = gamma.expand(*gamma.shape[:-1], steps), inflow.expand(*inflow.shape[:-2], steps, -1)
    start, first, parameters = problem.x, problem.first_step, problem.parameters_at(0, steps) | (parameters or {})
    path = roll_out(problem.dynamics, start, controls, *shocks, parameters=parameters, first_step=first)
    return mirrored(problem.limits, path[..., 1:, :])


def wide_draws(
    problem: OptimalControlProblem, count: int, tail: float, emphasis: Float[Tensor, " steps"]
) -> tuple[Schedules, Float[Tensor, "draws steps"]]:
    """Return `count` draws of the noisy parameters, and the probability for which each stands up to each step.

    This is importance sampling. It finds an event as rare as `tail` with few draws, and assumes no shape of the
    distribution. The draws of each step are widened in proportion to its `emphasis`.
    """
    dynamics, first, steps, size = problem.dynamics, problem.first_step, len(emphasis), draw_size(problem.dynamics)
    variance = 1 + NormalDist().inv_cdf(tail) ** 2 * emphasis.double() / emphasis.sum() / size
    standard = sobol_normals(count, steps * size).unflatten(-1, (steps, size))
    weights = (((1 - variance) * standard.square().sum(-1)).cumsum(-1) / 2).softmax(0)
    draws = (variance.sqrt().unsqueeze(-1) * standard).reshape(count, *[1] * (problem.x.ndim - 1), steps, size)
    own = {} if problem.estimate is None else problem.estimate.courses(first, steps)
    return within_ranges(dynamics, noisy_values(dynamics, draws, first, own)), weights


def drawn_bounded(problem: OptimalControlProblem, controls: Controls, drawn: Schedules) -> Ceilings:
    """Return the bounded quantities under each of the draws, which come first. NaN keeps no ceiling."""
    return bounded(problem, controls, drawn).nan_to_num(torch.inf)
