"""Finds the parts of a cost that its gradient does not show: jumps, and terms that are computed outside autograd.

Along a line between two points, the change of a cost is the integral of its gradient. The probe draws such lines, and
zooms in where the two differ most. At a kink or a steep slope the difference then fades, and at a jump it stays.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.autograd import value_and_gradient
from popctrl.core.control_set import ControlSet
from popctrl.core.overrides import is_overridden
from popctrl.core.randomness import stream
from popctrl.core.shapes import CostFunction, States
from popctrl.costs.base import Cost, Mixture, known_to
from popctrl.costs.epidemic import InfectionCost
from popctrl.costs.quadratic import TrackingCost, WeightedCost
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics

_LINES, _PIECES, _ZOOMS = 24, 16, 5
_LEAST_JUMP = 1e-4  # relative to the cost's size on the line; it is far above the rounding of float32
_FADING = 0.05  # a change of the cost that a zoom shrinks by less than this share is a jump
_SLOPE_ZOOM = 2  # after so many zooms, the slope of a smooth cost is monotonic on most pieces
_LEAST_MISSING_SLOPE = 0.02  # relative to the cost's size, for the whole line
_CONTINUOUS = (InfectionCost, TrackingCost, WeightedCost)
Points = Float[Tensor, "lines d+m"]


def gradient_gap(
    cost: Cost, weights: Float[Tensor, "horizon terms"], dynamics: Dynamics, allowed: ControlSet, visited: States
) -> str | None:
    """Say where the gradient misses a change of the cost, its terminal and peak parts included. None if nowhere.

    Off the simplex, the `visited` states set the scale of those that are tried.
    """
    horizon, terms = len(weights), list(cost.terms())
    charged = [replace(end, until=None) for end in cost.endings() if (end.terminal, end.peak) != (None, None)]
    if all(map(_is_continuous, terms)) and not charged:
        return None
    steps = torch.linspace(0, horizon - 1, _LINES).round().long()
    known = known_to(terms, dynamics, 1, horizon)
    running = Mixture(terms, weights[steps].to(visited), None if known is None else known[steps])
    parts: list[tuple[str, CostFunction]] = [("the cost", running)]
    if endings := TerminalAndPeakCosts(charged, dynamics, horizon, 1):
        parts.append(("the terminal or peak cost", lambda x, u: endings(x.unsqueeze(-2), u.unsqueeze(-2), x)))
    if (stops := TerminalAndPeakCosts(cost.endings(), dynamics, 1, horizon)).can_stop:
        # A jump where the stopping condition begins to hold is no fault, as the searches allow for a stop. So each side
        # is tried by itself. No running cost is charged beyond.
        on_lines, at_the_end = partial(stops.meets, at=steps), partial(stops.meets, at=slice(-1, None))
        sides = [(name, partial(_on_one_side, end, at_the_end, side)) for name, end in parts[1:] for side in (0, 1)]
        parts = [("the cost", partial(_on_one_side, running, on_lines, False)), *sides]
    begin, end = _lines(dynamics, allowed, visited)
    for name, part in parts:
        with suppress(ArithmeticError, AssertionError, ValueError):  # a cost may refuse a state that no run reaches
            if found := _gap_along(part, dynamics, begin, end):
                return f"{name} {found}"
    return None


def _on_one_side(cost: CostFunction, meets: Callable[[States], Tensor], side: int, x: States, u: Tensor) -> Tensor:
    """Return the cost where `meets(x)` is `side`, and elsewhere NaN, which the probe passes over."""
    return cost(x, u).where(meets(x) == side, torch.nan)


def _is_continuous(term: CostFunction) -> bool:
    """Return whether the term is a built-in cost that has no jump under any settings, and that no user has changed."""
    return type(term) in _CONTINUOUS and not is_overridden(term, "forward", type(term))


def _lines(dynamics: Dynamics, allowed: ControlSet, visited: States) -> tuple[Points, Points]:
    """Return the ends of the lines, which lead from extreme states and controls to random ones."""
    rng, size = stream(0, "jumps"), visited.shape[-1]
    if dynamics.on_simplex:
        extreme = torch.nn.functional.one_hot(torch.arange(_LINES) * max(size // _LINES, 1) % size, size)
        inner = torch.from_numpy(rng.dirichlet([1] * size, _LINES))
    else:
        low, high = visited.reshape(-1, size).cpu().double().aminmax(dim=0)
        low, high, shares = low - low.abs(), high + high.abs(), torch.from_numpy(rng.random((2, _LINES, size)))
        extreme, inner = low.lerp(high, shares[0].round()), low.lerp(high, shares[1])
    corners = allowed.landmarks()
    begin = torch.cat([extreme, corners[rng.integers(len(corners), size=_LINES)]], -1)
    return begin.to(visited), torch.cat([inner, allowed.sample([_LINES], rng)], -1).to(visited)


def _on_each_piece(cost: CostFunction, x: States, u: Tensor) -> Tensor:
    """Return the cost, also if it takes only one batch axis, which is all that a GPC needs."""
    with suppress(Exception):
        return cost(x, u)
    return torch.stack([cost(*piece) for piece in zip(x, u, strict=True)])


def _gap_along(cost: CostFunction, dynamics: Dynamics, begin: Points, end: Points) -> str | None:
    sizes, lines = [len(dynamics.state_names), len(dynamics.control_names)], torch.arange(_LINES)
    shares = torch.linspace(0, 1, _PIECES + 1).to(begin)[:, None, None]
    size = before = jump = torch.zeros_like(begin[:, 0])
    for zoom in range(_ZOOMS):
        points = begin.lerp(end, shares)
        values, gradients = value_and_gradient(lambda at: _on_each_piece(cost, *at.split(sizes, -1)), points)
        changes, slopes = values.diff(dim=0), (gradients * (end - begin)).sum(-1) / _PIECES
        if zoom == 0:
            size = values.abs().nan_to_num(0, 0, 0).amax(0)  # the solvers report what is not finite
        if zoom == _SLOPE_ZOOM and _misses_a_slope(changes, slopes, size / _PIECES ** (zoom + 1)):
            return "changes in a way that its gradient does not show, as a term does that is computed outside torch"
        missed = (changes - (slopes[:-1] + slopes[1:]) / 2).abs().nan_to_num(0, 0, 0)  # by the trapezoidal rule
        largest, piece = missed.max(0)
        before, jump = jump, changes[piece, lines].abs()
        if not (largest > _LEAST_JUMP * size / _PIECES**zoom).any():
            return None
        begin, end = points[piece, lines], points[piece + 1, lines]
    jumps = (jump > _LEAST_JUMP * size) & ((jump - before).abs() < _FADING * before) & (largest > jump / 2)
    if not jumps.any():
        return None
    line = int(jump.where(jumps, 0).argmax())
    place = tensors.describe(end[line], [*dynamics.state_names, *dynamics.control_names])
    return f"jumps by {jump[line]:.3g} at {place}, which its gradient does not show"


def _misses_a_slope(
    changes: Float[Tensor, "pieces lines"], slopes: Float[Tensor, "pieces+1 lines"], size: Float[Tensor, " lines"]
) -> bool:
    """Return whether, on most pieces of many lines, the change lies outside what the slopes at both ends predict."""
    possible = changes.clamp(slopes[:-1].minimum(slopes[1:]), slopes[:-1].maximum(slopes[1:]))
    missed = (changes - possible).abs().nan_to_num(0, 0, 0).median(0).values
    return bool((missed > _LEAST_MISSING_SLOPE * size).sum() > _LINES / 4)
