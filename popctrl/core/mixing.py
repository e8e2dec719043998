"""How fast a column-stochastic matrix forgets where it started."""

import math

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import MatrixLike, Scalar, Square


def _chain(matrix: MatrixLike) -> Square:
    size = len(tensors.array("matrix", matrix, [None, None]))
    return tensors.column_stochastic("matrix", tensors.array("matrix", matrix, [size, size]))


def _squared(chain: Square) -> Square:
    square = chain @ chain
    return square / square.sum(-2, keepdim=True)


def _stationary(chain: Square) -> Float[Tensor, " d"] | None:
    """Return the chain's stationary distribution, or None if it has several closed classes."""
    from scipy.sparse.csgraph import connected_components

    edges = chain.numpy() > 0
    count, label = connected_components(edges, connection="strong")
    target, source = np.nonzero(edges)
    if count - len(set(label[source[label[source] != label[target]]])) > 1:
        return None
    # Squaring the lazy chain subtracts nothing, so it stays exact where a linear solve loses digits.
    power = (chain + torch.eye(len(chain), dtype=chain.dtype)) / 2
    for _ in range(1100):
        power = _squared(power)
        if (power.amax(1) - power.amin(1)).max() < 1e-15:
            break
    return power.mean(1)


def worst_distance(power: Square, stationary: Float[Tensor, "*batch d"]) -> Scalar:
    """Return the greatest L1 distance from a column of `power` to `stationary`."""
    return (power - stationary.unsqueeze(-1)).abs().sum(-2).amax(-1)


def stationary_distribution(matrix: MatrixLike) -> Float[Tensor, " d"]:
    """Return the one distribution that the column-stochastic matrix leaves unchanged. Raise if there are several."""
    stationary = _stationary(_chain(matrix))
    if stationary is None:
        raise PopctrlError("The chain has several closed classes, so no unique stationary distribution.")
    return stationary


def distance_to_stationarity(matrix: MatrixLike, steps: int) -> float:
    """Return how far a Markov chain can be from its stationary distribution pi, after t `steps`.

    That is `max_p |X^t p - pi|_1`, for the column-stochastic `matrix` X. It is infinite if pi is not unique.
    """
    chain = _chain(matrix)
    power = torch.linalg.matrix_power(chain, validate.integer("steps", steps, 0))
    stationary = _stationary(chain)
    return math.inf if stationary is None else float(worst_distance(power, stationary))


def mixing_time(matrix: MatrixLike, epsilon: float = 0.25) -> float:
    """Return the first t at which `distance_to_stationarity(matrix, t) <= epsilon`.

    It is infinite for a periodic chain, or one with several closed classes.

    Examples:
        >>> mixing_time([[0.9, 0.1], [0.1, 0.9]]), mixing_time([[0, 1], [1, 0]])
        (7, inf)
    """
    chain = _chain(matrix)
    validate.number("epsilon", epsilon, 1e-12, 0.999)
    stationary = _stationary(chain)
    if stationary is None:
        return math.inf
    powers = [chain]
    while worst_distance(powers[-1], stationary) > epsilon:
        if len(powers) > 64:
            return math.inf
        powers.append(_squared(powers[-1]))
    # D never rises, so the last t that is still too far is found one binary digit at a time.
    steps, reached = 0, torch.eye(len(chain), dtype=chain.dtype)
    for digit in reversed(range(len(powers) - 1)):
        if worst_distance(powers[digit] @ reached, stationary) > epsilon:
            steps, reached = steps + 2**digit, powers[digit] @ reached
    return steps + 1
