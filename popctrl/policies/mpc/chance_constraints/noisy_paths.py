"""The bounded quantities along a problem's first steps, as predicted and under draws that reach far into the tails."""

from statistics import NormalDist

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from popctrl.core.shapes import Controls
from popctrl.dynamics.noise.formulas import Draws, noisy_values
from popctrl.dynamics.schedules import Schedules
from popctrl.estimators.noise_draws import sobol_normals, within_ranges
from popctrl.policies.mpc.chance_constraints.tightening import Ceilings, mirrored
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.rollout.interface import roll_out

STEPS_BEYOND = 6  # the noise is followed for so many steps after the decision
_SPELL = 3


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


def under_draws(problem: OptimalControlProblem, draws: Draws) -> Schedules:
    """Return the noisy parameters under draws of the shape (draws, *batch, steps, k), or without the batch."""
    dynamics, first, steps = problem.dynamics, problem.first_step, draws.shape[-2]
    if draws.ndim == 3:
        draws = draws.reshape(len(draws), *[1] * (problem.x.ndim - 1), steps, -1)
    own = {} if problem.estimate is None else problem.estimate.courses(first, steps)
    return within_ranges(dynamics, noisy_values(dynamics, draws, first, own))


def drawn_bounded(problem: OptimalControlProblem, controls: Controls, drawn: Schedules) -> Ceilings:
    """Return the bounded quantities under each of the draws, which come first. NaN keeps no ceiling."""
    return bounded(problem, controls, drawn).nan_to_num(torch.inf)


def wide_draws(count: int, steps: int, size: int, tail: float) -> tuple[Draws, Float[Tensor, "draws steps"]]:
    """Return draws that reach far into the tails, and the probability for which each stands up to each step.

    This is importance sampling. It finds a rare quantile with few draws, and assumes no shape of the distribution.
    """
    scale = (1 + NormalDist().inv_cdf(tail) ** 2 / (steps * size)) ** 0.5
    standard = sobol_normals(count, steps * size).unflatten(-1, (steps, size))
    weights = ((1 - scale**2) * standard.square().sum(-1).cumsum(-1) / 2).softmax(0)
    return scale * standard, weights


def spells_of_draws(count: int, steps: int, size: int, tail: float) -> tuple[Draws, Float[Tensor, " draws"]]:
    """Return draws that are high for a few steps in a row, and the probability for which each stands.

    This is importance sampling from a mixture of normal distributions. Each is shifted to the quantile of `tail` along
    one spell of steps, and one is not shifted. The weights stay right if any coordinate's sign is turned.
    """
    # Sobol points are even in blocks of a power of 2, so there are 16 spells. The first steps matter most.
    spells = [(0, length) for length in (1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 0, steps)]
    starts = (max(steps - _SPELL, 0) * quarter // 4 for quarter in (1, 2, 3, 4))
    spells += [(start, start + _SPELL) for start in starts]
    shifts = torch.zeros(len(spells), steps, size, dtype=torch.float64)
    for shift, (start, end) in zip(shifts, spells, strict=True):
        shift[start:end] = 1
    shifts = -NormalDist().inv_cdf(tail) * normalize(shifts.flatten(1), dim=1)
    chosen = torch.arange(count) * len(spells) // count
    draws = sobol_normals(count, steps * size) + shifts[chosen]
    ratios = (draws @ shifts.T - shifts.square().sum(1) / 2).exp()  # of each density to the standard one
    return draws.unflatten(-1, (steps, size)), 1 / (ratios @ chosen.bincount().double())
