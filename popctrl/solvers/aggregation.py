"""State aggregation: from many partial plans, pick a few whose states cover all that the plans have reached.

The states are laid on a grid, which is as fine as the number of cells allows. Of the plans that end in one cell, the
cheapest stands for all, as in dynamic programming. An optimal plan also tends to run along the edge of what can be
reached, so some cells keep their outermost plans instead. Arrays have a row for each problem, and problems stay apart.
"""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "problems k n"]  # n points with k coordinates
Values = Float[np.ndarray, "problems n"]
Mask = Bool[np.ndarray, "problems n"]
Indices = Int[np.ndarray, "problems kept"]

_MOST_AXES = 3  # more coordinates are reduced to their principal components
_CODE_BITS, _AXIS_BITS = 45, 15  # of a cell's number, above which come the bits of a point's class
_LEAST_RATIO = 1e-9  # to a coordinate's greatest value; on the logarithmic scale all below counts as the same
_LEAST_SPREAD = 1e-12  # a coordinate that varies by less, relatively, is constant


def scaled(points: Points, counts: Mask) -> Points:
    """Return each coordinate on a scale from 0 to 1. Points that do not count are put at 0."""
    mask = counts[:, None]
    low, high = (
        points.min(-1, keepdims=True, where=mask, initial=np.inf),
        points.max(-1, keepdims=True, where=mask, initial=-np.inf),
    )
    varies = high - low > _LEAST_SPREAD * np.maximum(np.abs(low), np.abs(high))
    return np.where(mask & varies, (points - low) / (high - low), 0)


def on_even_scales(points: Points, counts: Mask) -> Points:
    """Return each coordinate from 0 to 1. One that is positive is half logarithmic, as a small share can grow."""
    linear = scaled(points, counts)
    mask = counts[:, None]
    is_positive = points.min(-1, keepdims=True, where=mask, initial=np.inf) >= 0
    floor = _LEAST_RATIO * points.max(-1, keepdims=True, where=mask, initial=0)
    logarithmic = scaled(np.log(np.where(is_positive, points + floor, 1)), counts)
    return np.where(is_positive, (linear + logarithmic) / 2, linear)


def magnified(points: Points, centre: Float[np.ndarray, "problems k 1"], radius: float, counts: Mask) -> Points:
    """Return the points on scales that are even within `radius` of the centre, and logarithmic beyond."""
    return scaled(np.arcsinh((points - centre) / radius), counts)


def principal_axes(points: Points, counts: Mask) -> Points:
    """Return at most three coordinates, from 0 to 1, that keep as much of the points' spread as can be."""
    if points.shape[1] <= _MOST_AXES:
        return points
    weights = counts[:, None] / np.maximum(counts.sum(-1), 1)[:, None, None]
    centred = points - (points * weights).sum(-1, keepdims=True)
    axes = np.linalg.eigh((centred * weights) @ centred.swapaxes(1, 2)).eigenvectors[..., : -_MOST_AXES - 1 : -1]
    projected = np.where(counts[:, None], axes.swapaxes(1, 2) @ centred, 0)
    projected -= projected.min(-1, keepdims=True)
    return projected / np.maximum(projected.max((1, 2), keepdims=True), _LEAST_SPREAD)


def representatives(
    points: Points, classes: Int[np.ndarray, "problems n"], costs: Values, is_alive: Mask, width: int
) -> Indices:
    """Return the indices of about `width` points. Points of different `classes` never share a cell.

    A point that is not alive is chosen only to fill a place, or if none is alive.
    """
    classes = np.where(is_alive, classes + 1, 0)
    cheapest = _Cells(points, classes, width // 2).least(costs)
    lines, across = _Cells(points[:, :-1], classes, width // 4), points[:, -1]
    return np.concatenate([cheapest, lines.least(across, costs), lines.least(-across, costs)], -1)


class _Cells:
    """Splits each problem's points into `count` cells of a grid, by the Z-order curve."""

    def __init__(self, points: Points, classes: Int[np.ndarray, "problems n"], count: int) -> None:
        (problems, k, n), codes = points.shape, classes.astype(np.int64) << _CODE_BITS
        for axis in range(k):
            spread = _spread_bits(k)
            codes |= spread[(points[:, axis] * (len(spread) - 1)).astype(np.int64)] << axis
        self._order = codes.argsort(-1)
        codes = np.take_along_axis(codes, self._order, -1)
        # Neighbours on the curve that differ in a high bit lie in different large cells, so the grid is cut there.
        cuts = 1 + np.argpartition(-(codes[:, 1:] ^ codes[:, :-1]), count - 1)[:, : count - 1]
        firsts = np.sort(np.pad(cuts, ((0, 0), (1, 0))), -1) + n * np.arange(problems)[:, None]
        self._firsts = firsts.ravel()
        self._sizes = np.diff(self._firsts, append=problems * n)

    def least(self, *keys: Values) -> Indices:
        """Return the point of each cell with the least first key. Further keys break ties."""
        is_least = np.ones(self._order.size, dtype=bool)
        for key in keys:
            values = np.where(is_least, np.take_along_axis(key, self._order, -1).ravel(), np.inf)
            is_least &= values == np.minimum.reduceat(values, self._firsts).repeat(self._sizes)
        places = np.maximum.reduceat(np.where(is_least, np.arange(is_least.size), 0), self._firsts)
        return self._order.ravel()[places].reshape(len(self._order), -1)


@cache
def _spread_bits(k: int) -> Int[np.ndarray, " values"]:
    """Return each whole number of one axis, with k - 1 zeros put between its bits."""
    bits = min(_AXIS_BITS, _CODE_BITS // k)
    numbers = np.arange(2**bits, dtype=np.int64)
    return np.bitwise_or.reduce([(numbers >> bit & 1) << (k * bit) for bit in range(bits)])
