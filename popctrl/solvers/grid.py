"""A rectilinear grid, multilinear interpolation on it, and the placing of its nodes where they are needed.

An axis is an ascending array. To place nodes, a fine axis stands for their density: `thinned` takes as many as are
wanted from it, at even steps of the index.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

Axis = Float[np.ndarray, " nodes"]
Points = Float[np.ndarray, "n axes"]
_FINE = 2049  # the nodes of an axis that stands for a density
_BINS, _BLUR = 64, 1.0  # of the histogram of visits, and the standard deviation of its smoothing, in bins
_WIDE_CELL = 0.1  # the relative growth across a cell, from which its weights are logarithmic
_NEARBY = 0.01  # a point that lies beyond an axis by less than this share of its length counts as on it


@dataclass(frozen=True)
class Grid:
    """Every combination of the nodes of some axes, numbered so that the last axis changes fastest.

    On the first `exact` axes every point is a node, as counts of individuals are, so nothing is interpolated there.

    Weights are linear, except in a positive cell whose ends differ by a large factor, where they go by the logarithm.
    Linear weights keep the mean, and so lower the mean of the logarithm. There they would all but halt a quantity that
    grows by a factor at each step, and an epidemic would seem to stay away for ever.
    """

    axes: Sequence[Axis]
    exact: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes(self) -> Points:
        if not self.axes:
            return np.empty((1, 0))
        return np.stack([each.ravel() for each in np.meshgrid(*self.axes, indexing="ij")], -1)

    def corners(self, points: Points) -> tuple[Int[np.ndarray, "n corners"], Float[np.ndarray, "n corners"]]:
        """Return the nodes around each point, and their weights. A point beyond the grid counts as on its edge.

        >>> nodes, weights = Grid([np.array([-1.0, 1.0, 5.0])]).corners(np.array([[2.0], [9.0]]))
        >>> nodes.tolist(), weights.tolist()
        ([[1, 2], [1, 2]], [[0.75, 0.25], [0.0, 1.0]])
        """
        first, offsets, weights = np.zeros(len(points), np.int32), [0], [np.ones(len(points))]
        for k, axis in enumerate(self.axes):
            place, stride = np.interp(points[:, k], axis, np.arange(len(axis))), math.prod(self.shape[k + 1 :])
            if k < self.exact:
                first += stride * place.round().astype(np.int32)
                continue
            cell = np.minimum(place.astype(np.int32), len(axis) - 2)
            first += stride * cell
            upper = _upper_weights(axis, cell, place - cell)
            shares = 1 - upper, upper
            offsets = [offset + step for offset in offsets for step in (0, stride)]
            weights = [weight * share for weight in weights for share in shares]
        return np.stack([first + offset for offset in offsets], -1), np.stack(weights, -1)

    def is_beyond(self, points: Points) -> Bool[np.ndarray, "n axes"]:
        """Return on which axes each point lies clearly outside the grid."""
        low, high = (np.array([axis[end] for axis in self.axes]) for end in (0, -1))
        return (points < low - _NEARBY * (high - low)) | (points > high + _NEARBY * (high - low))


def _upper_weights(
    axis: Axis, cells: Int[np.ndarray, " n"], linear: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return the weight of the upper end of each point's cell, from the one that linear interpolation gives."""
    if axis[0] < 0:
        return linear
    growth = np.divide(np.diff(axis), axis[:-1], out=np.zeros(len(axis) - 1), where=axis[:-1] > 0)
    wide = np.flatnonzero((growth > _WIDE_CELL)[cells])
    factors = growth[cells[wide]]
    linear[wide] = np.log1p(linear[wide] * factors) / np.log1p(factors)
    return linear


def thinned(axis: Axis, count: int) -> Axis:
    """Return `count` nodes with the ends and the density of the axis, or fewer where rounding would join some."""
    return np.unique(np.interp(np.linspace(0, len(axis) - 1, count), np.arange(len(axis)), axis))


def spread(low: float, high: float, origin: float, scale: float, even_share: float = 0.5) -> Axis:
    """Return a fine axis on which `even_share` of the nodes are evenly spaced.

    The others are even in the logarithm of the distance from `origin`, down to a distance of about `scale`.
    """
    ends = np.arcsinh((np.array([low, high]) - origin) / scale)
    points = np.union1d(
        np.linspace(low, high, _FINE), origin + scale * np.sinh(np.linspace(ends[0], ends[1], _FINE)[1:-1])
    )
    points = points[(points >= low) & (points <= high)]
    logarithmic = (np.arcsinh((points - origin) / scale) - ends[0]) / (ends[1] - ends[0])
    shares = even_share * (points - low) / (high - low) + (1 - even_share) * logarithmic
    return np.concatenate([[low], np.interp(np.linspace(0, 1, _FINE)[1:-1], shares, points), [high]])


def concentrated(axis: Axis, visited: Float[np.ndarray, " n"], share: float) -> Axis:
    """Return a fine axis with the same ends, in which this `share` of the nodes has moved to the visited values.

    Those nodes follow the square root of the visits' density, so that a steady state does not draw them all.
    """
    if not len(visited):
        return axis
    places = np.linspace(0, 1, len(axis))
    visits, edges = np.histogram(np.interp(visited, axis, places), _BINS, (0, 1))
    kernel = np.exp(-0.5 * ((np.arange(_BINS) - np.arange(_BINS)[:, None]) / _BLUR) ** 2)
    density = np.sqrt(kernel @ visits)
    shares = np.concatenate([[0], ((1 - share) / _BINS + share * density / density.sum()).cumsum()])
    return np.interp(np.interp(places, shares / shares[-1], edges), places, axis)
