"""A model's noisy parameters at the filter's sigma points.

Three points on an axis would misjudge the variance of a `uniform`, and step over a rare catastrophe. So the formula's
values at those points are shifted and scaled, until they have the formula's own mean and variance.
"""

import math
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.noise.draw_grid import Jumps, jumps_of
from popctrl.dynamics.noise.formulas import NORMAL, UNIFORM, read_values, shape_of
from popctrl.dynamics.schedules import Schedules
from popctrl.estimators.kalman.filter_bank import central_differences, sigma_points
from popctrl.estimators.noise_draws import within_ranges
from popctrl.formulas.formula import Formula

_REACH = 6.0  # of the grid of draws, in standard deviations
_FINE, _COARSE, _FEW = 2001, 97, 25  # its points. It is coarse if each sigma point needs a mean of its own.
_NUMBERS_A_CALL = 2**21
_ROUNDING = 1e-12


def at_sigma_points(dynamics: Dynamics, noise: Float[Tensor, "... k"], step: int, own: Schedules) -> Schedules:
    """Return `own`, with each noisy parameter's value at this step. Each entry takes one number of the `noise`."""
    found, used = {}, 0
    for name, formula in metadata(dynamics).noise.items():
        shape, read = (1, *shape_of(dynamics, name)), read_values(dynamics, name, step, 1, own)
        drawn = noise[..., used : used + math.prod(shape)].reshape(*noise.shape[:-1], *shape)
        used += math.prod(shape)
        given = {key: value.expand(shape).flatten() for key, value in read_values(dynamics, name, step, 1).items()}
        grid = _grid(_COARSE if any(key in own for key in read) else _FINE, jumps_of(formula, given))
        mean, sd = _moments(formula, read, grid)
        at_points = [_value(formula, read, point, point).expand_as(mean) for point in sigma_points(1)[:, 0]]
        centre, slope, curvature = central_differences(torch.stack(at_points))
        spread = slope[0].hypot(curvature[0])
        standard = (_value(formula, read, drawn, drawn) - centre) / spread
        found[name] = mean + sd * standard.where(spread > _ROUNDING * centre.abs(), drawn)
    return own | within_ranges(dynamics, found)


def _value(formula: Formula, read: Schedules, normal: Tensor, for_uniform: Tensor) -> Tensor:
    values = read | {NORMAL: normal, UNIFORM: torch.special.ndtr(for_uniform)}
    return torch.as_tensor(formula({key: values[key] for key in formula.names}))


def _moments(formula: Formula, read: Schedules, grid: Float[Tensor, "nodes 3"]) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation of the formula, for each set of the values that it reads."""
    middle = _value(formula, read, *torch.zeros(2, dtype=torch.float64))
    first, second = torch.zeros_like(middle), torch.zeros_like(middle)
    for part in grid.split(max(_NUMBERS_A_CALL // middle.numel(), 1)):
        normal, for_uniform, weights = part.T.reshape(3, -1, *[1] * middle.ndim)
        deviations = _value(formula, read, normal, for_uniform) - middle
        first, second = first + (weights * deviations).sum(0), second + (weights * deviations.square()).sum(0)
    return middle + first, (second - first.square()).clamp(min=0).sqrt()


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def _grid(points: int, jumps: Jumps) -> Float[Tensor, "nodes 3"]:
    """Return the nodes of the draws: `normal`, the normal number behind `uniform`, and a weight."""
    places = {kind: torch.tensor(own, dtype=torch.float64) for kind, own in jumps}
    if UNIFORM in places:
        places[UNIFORM] = torch.special.ndtri(places[UNIFORM])
    if len(places) == 1:
        nodes, weights = _axis(points, *places.values())
        return torch.column_stack([nodes, nodes, weights])
    axes = _axis(_COARSE if len(places[NORMAL]) else _FEW, places[NORMAL]), _axis(points, places[UNIFORM])
    nodes, weights = (torch.cartesian_prod(*parts) for parts in zip(*axes, strict=True))
    return torch.column_stack([nodes, weights.prod(-1)])


def _axis(points: int, jumps: Float[Tensor, " jumps"]) -> tuple[Tensor, Tensor]:
    """Return the trapezoidal rule of a normal number, or cells that end at the jumps, with their exact chances."""
    nodes = torch.linspace(-_REACH, _REACH, points, dtype=torch.float64)
    if not len(jumps):
        return nodes, (-nodes.square() / 2).softmax(0)
    edges = torch.cat([nodes, jumps.clamp(-_REACH, _REACH)]).unique()
    chances = torch.special.ndtr(edges).diff()
    return (edges[1:] + edges[:-1]) / 2, chances / chances.sum()
