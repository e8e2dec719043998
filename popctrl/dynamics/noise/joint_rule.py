"""Combines the quadrature rules of independent numbers into one: all combinations of their nodes, or a sample of them.

Either way, each node of each number keeps its own weight exactly, however small that is.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from popctrl.core.randomness import sobol_points

Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]  # nodes, and weights that sum to 1
_SWEEPS, _SWEEPS_WITH_PAIRS = 400, 40
_TOLERANCE = 1e-9  # of a node's weight, as a share of it
_RIDGE = 1e-4


class Combinations(NamedTuple):
    """Which node of each rule a combination has, and its weight. `miss` is the worst relative error of a node's."""

    places: Int[np.ndarray, "combinations rules"]
    weights: Float[np.ndarray, " combinations"]
    miss: float = 0.0

    @property
    def is_exact(self) -> bool:
        return self.miss <= _TOLERANCE


def product(rules: Sequence[Rule]) -> Combinations:
    """Return every combination of the rules' nodes, with the product of their weights."""
    places, weights = np.empty((1, 0), int), np.ones(1)
    for _, own in rules:
        places = np.column_stack([places.repeat(len(own), 0), np.tile(np.arange(len(own)), len(places))])
        weights = np.outer(weights, own).ravel()
    return Combinations(places, weights)


def sampled(rules: Sequence[Rule], count: int) -> Combinations:
    """Return `count` combinations from a Sobol sequence, which favours the unlikely nodes of each rule.

    The weights are then raked (iterative proportional fitting) until each node has its own. If there are enough
    combinations for the pairs of numbers, the weights also leave those nearly uncorrelated.
    """
    scores = []
    for nodes, weights in rules:
        offsets = nodes - nodes @ weights
        standard = offsets / (np.sqrt(offsets**2 @ weights) or 1)
        scores.append((tuple(standard.round(6).tolist()), tuple(float(f"{each:.11g}") for each in weights)))
    return _sampled(tuple(scores), count)  # rounded, so that steps which differ only in scale share the work


@lru_cache(maxsize=16)
@np.errstate(divide="ignore", invalid="ignore", over="ignore")  # a failure shows in the miss
def _sampled(rules: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...], count: int) -> Combinations:
    points = sobol_points(count, len(rules)).numpy()
    chances, evenly = [np.array(own) for _, own in rules], min(0.5, 2 / len(rules))
    columns, weights = [], np.ones(count)
    for own, ranks in zip(chances, points.argsort(0).argsort(0).T, strict=True):
        shares = ((1 - evenly) * own + evenly / len(own)).cumsum()
        sizes = 1 + np.diff(((count - len(own)) * shares / shares[-1]).round().astype(int), prepend=0)
        columns.append(np.repeat(np.arange(len(own)), sizes)[ranks])
        weights = weights * (own * count / sizes)[columns[-1]]
    places = np.stack(columns, -1)
    pairs = np.empty((count, 0))
    if 2 * len(rules) * (len(rules) - 1) <= count:
        scores = np.stack([np.array(own)[column] for (own, _), column in zip(rules, columns, strict=True)], -1)
        pairs = scores[:, np.transpose(np.triu_indices(len(rules), 1))].prod(-1)
    for sweep in range(_SWEEPS):
        if is_early := 0 < sweep < _SWEEPS_WITH_PAIRS and pairs.size:  # a damped Newton step towards no covariance
            curvature = pairs.T @ (weights[:, None] * pairs) + _RIDGE * np.eye(pairs.shape[1])
            weights = weights * np.exp(-(pairs @ np.linalg.solve(curvature, weights @ pairs)).clip(-0.1, 0.1))
        miss = 0.0
        for own, column in zip(chances, columns, strict=True):
            factors = own / np.bincount(column, weights)
            weights, miss = weights * factors[column], max(miss, float(np.abs(factors - 1).max()))
        if miss <= _TOLERANCE and sweep and not is_early:
            break
    return Combinations(places, weights / weights.sum(), miss)
