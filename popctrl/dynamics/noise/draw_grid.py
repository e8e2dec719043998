"""A fine grid over the draws that a formula of noise reads, and the branches into which the formula's jumps cut it.

Cells end exactly where the formula jumps. So `uniform < 0.0003` and `normal < -2.33` have their own probabilities.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.dynamics.noise.formulas import DRAWS, NORMAL, UNIFORM
from popctrl.formulas.formula import Formula

Jumps = tuple[tuple[str, tuple[float, ...]], ...]
_REACH = 8  # of the grid of a normal number, in standard deviations
_COARSE, _FINE = {NORMAL: 320, UNIFORM: 1_000}, {NORMAL: 16_000, UNIFORM: 10_000}  # cells, with both draws and with one
_TAIL = 10.0 ** (np.arange(-100, -20) / 10)  # further edges near 0 and 1, for a rare catastrophe
_PROBES = {NORMAL: (-4, 0.3, 4), UNIFORM: (1e-9, 0.5, 1 - 1e-9)}  # where jumps in the other draw are looked for
_STEEP, _ROUNDING = 4, 1e-9  # a jump is so many times as steep as its neighbours, and more than rounding
_PARTS, _ROUNDS, _DECIMALS = 64, 7, 12  # of the search that narrows a jump down
_MOST_JUMPS = 1000  # more make a staircase that is as good as smooth


class DrawGrid(NamedTuple):
    """The middles of the cells of each draw that a formula reads, and each cell's probability."""

    middles: dict[str, Tensor]
    weights: Float[Tensor, "normal uniform"]

    def branches(self, values: Float[np.ndarray, "normal uniform"]) -> Int[np.ndarray, "normal uniform"]:
        """Return a number for each cell. Two cells have the same one if as many jumps of the values lie before them."""
        found = np.zeros(values.shape, int)
        for kind, middles in self.middles.items():
            axis = DRAWS.index(kind)
            jumps = _is_jump(np.moveaxis(values, axis, -1), middles.numpy().ravel())
            found = found * values.shape[axis] + np.moveaxis(np.pad(jumps.cumsum(-1), ((0, 0), (1, 0))), -1, axis)
        return found


def draw_grid(formula: Formula, read: Mapping[str, Float[Tensor, " rows"]]) -> DrawGrid:
    """Return a grid that has an edge wherever the formula jumps, under any row of the numbers that it reads."""
    return _grid(jumps_of(formula, read))


def jumps_of(formula: Formula, read: Mapping[str, Float[Tensor, " rows"]]) -> Jumps:
    """Return each draw that the formula reads, with its values at which the formula jumps under any of these rows."""
    read = {name: value.detach() for name, value in read.items()}
    return tuple((kind, _jumps(formula, read, kind)) for kind in DRAWS if kind in formula.names)


def cell_count(formula: Formula) -> int:
    """Return about how many cells the formula's grid has."""
    return _grid(tuple((kind, ()) for kind in DRAWS if kind in formula.names)).weights.numel()


@lru_cache(maxsize=4)
def _edges(kind: str, cells: int) -> Float[np.ndarray, " edges"]:
    even = np.arange(cells + 1) / cells
    edges = _REACH * (2 * even - 1) if kind == NORMAL else np.concatenate([even, _TAIL, 1 - _TAIL])
    return np.unique(edges.round(_DECIMALS))


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _grid(jumps: Jumps) -> DrawGrid:
    middles, weights = {}, np.ones((1, 1))
    for kind, places in jumps:
        edges = np.union1d(_edges(kind, (_FINE if len(jumps) == 1 else _COARSE)[kind]), places)
        shape = (-1, 1) if kind == NORMAL else (1, -1)
        middle = ((edges[1:] + edges[:-1]) / 2).reshape(shape)
        middles[kind] = torch.from_numpy(middle)
        weights = weights * np.diff(edges).reshape(shape) * (np.exp(-(middle**2) / 2) if kind == NORMAL else 1)
    return DrawGrid(middles, torch.from_numpy(weights / weights.sum()))


@np.errstate(invalid="ignore", over="ignore")
def _is_jump(values: Float[np.ndarray, "lines n"], draws: Float[np.ndarray, " n"]) -> Bool[np.ndarray, "lines n-1"]:
    """Return whether the values jump between neighbouring draws. A kink is no jump, as one of its sides is as steep."""
    steps = np.abs(np.diff(values))
    slopes = np.pad(steps / np.diff(draws), ((0, 0), (2, 2)))
    gentler = np.minimum(slopes[:, :-1], slopes[:, 1:])  # of two, as a narrow branch has two jumps side by side
    is_steep = slopes[:, 2:-2] > _STEEP * np.maximum(gentler[:, :-3], gentler[:, 3:])
    return is_steep & (steps > _ROUNDING * np.median(np.abs(values[:, ::16]), -1, keepdims=True))


def _jumps(formula: Formula, read: Mapping[str, Float[Tensor, " rows"]], kind: str) -> tuple[float, ...]:
    """Return the values of this draw at which the formula jumps."""
    lines = dict(read)
    for other in set(DRAWS).intersection(formula.names) - {kind}:
        probes, rows = torch.tensor(_PROBES[other], dtype=torch.float64), max(map(len, read.values()), default=1)
        lines = {name: value.repeat(len(probes)) for name, value in read.items()}
        lines[other] = probes.repeat_interleave(rows)

    def along(draws: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        given = {name: value[chosen][:, None] for name, value in lines.items()}
        return torch.as_tensor(formula(given | {kind: torch.from_numpy(draws)})).double().numpy()

    edges = _edges(kind, _COARSE[kind])
    middles = (edges[1:] + edges[:-1]) / 2
    line, cell = np.nonzero(_is_jump(along(middles[None], slice(None)), middles))
    if not len(line):
        return ()
    low, high = middles[cell], middles[cell + 1]
    for _ in range(_ROUNDS):
        draws, each = np.linspace(low, high, _PARTS + 1, axis=-1), np.arange(len(line))
        steepest = np.abs(np.diff(np.nan_to_num(along(draws, line), posinf=0, neginf=0))).argmax(-1)
        low, high = draws[each, steepest], draws[each, steepest + 1]
    found = np.unique(high.round(_DECIMALS))
    return tuple(found.tolist()) if len(found) <= _MOST_JUMPS else ()
