"""What L-BFGS remembers of an objective, and the direction that follows from it."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Rows
from popctrl.solvers.polytope import Each, Face, Layout, Stacks, Vectors, Which

PAIRS = 10
# In its last axis, the recent steps s, oldest first, and then their changes of gradient y.
Curvature = Float[Tensor, "*batch rows m 2*pairs"]
_S, _Y, _GRADIENT = slice(PAIRS), slice(PAIRS, 2 * PAIRS), slice(2 * PAIRS, None)
_AGES = np.arange(1, PAIRS + 1)
_IDENTITY = np.eye(PAIRS, dtype=bool)
_CACHED_FLOATS = 2**16  # a large batch is taken in parts of this size, which stay in the processor's cache

# A pair that a face all but annihilates holds only rounding error. These two tell it from a real one.
_LEAST_COSINE = 1e-8
_LEAST_SQUARED_STEP = 1e-22


def no_curvature(like: Rows) -> Curvature:
    return like.new_zeros(*like.shape, 2 * PAIRS)


class Memory:
    """The `Curvature` of a batch of problems during a search, as a stack of vectors for each.

    The last vector of a stack is room for the gradient.
    """

    def __init__(self, layout: Layout, curvature: Curvature | None) -> None:
        self._layout, (*batch, rows, controls) = layout, layout.like.shape
        self._unflattened = layout.like.new_zeros(*batch, 2 * PAIRS + 1, controls, rows, device="cpu").numpy()
        if curvature is not None:
            self._unflattened[..., :-1, :, :] = curvature.numpy(force=True).swapaxes(-1, -3)
        self._stacks: Stacks = self._unflattened.reshape(-1, 2 * PAIRS + 1, controls * rows)
        self._part = max(_CACHED_FLOATS // ((2 * PAIRS + 1) * (controls * rows + PAIRS)), 1)

    def curvature(self) -> Curvature:
        return self._layout.tensor(self._unflattened[..., :-1, :, :].swapaxes(-1, -3))

    def _parts(self, which: Which) -> list[np.ndarray]:
        chosen = which.nonzero()[0]
        return [chosen[first : first + self._part] for first in range(0, len(chosen), self._part)]

    def add(self, step: Vectors, change: Vectors, which: Which) -> None:
        """Have the new pair take the place of the oldest, in these problems."""
        for part in self._parts(which):
            moved = self._stacks[part, 1:]
            moved[:, PAIRS - 1], moved[:, -1] = step[part], change[part]
            self._stacks[part, :-1] = moved

    def inverse_hessian_times(self, gradient: Vectors, face: Face, scale: Each, which: Which) -> tuple[Vectors, Each]:
        """Return the L-BFGS inverse Hessian on the face times the gradient in these problems, and 0 in the others.

        The second result is the new scale: s.y / y.y of the newest pair, or `scale` if there is none.
        """
        self._stacks[:, -1] = gradient
        result, scale = np.zeros(gradient.shape, gradient.dtype), scale.copy()
        for part in self._parts(which):
            vectors = face.restrict(self._stacks[part], part)
            weights, scale[part] = _combination(vectors @ vectors.mT, scale[part])
            result[part] = (weights.mT @ vectors)[:, 0]
        is_finite = np.isfinite(result)
        return result if is_finite.all() else np.where(is_finite, result, 0), scale


def _combination(
    products: Float[np.ndarray, "problems k k"], scale: Each
) -> tuple[Float[np.ndarray, "problems k 1"], Each]:
    """Return the weight of each vector in the result from their inner products, by the compact form of L-BFGS."""
    squares, sy = products.diagonal(0, 1, 2), products.diagonal(PAIRS, 1, 2)[:, _S]
    ss, yy = squares[:, _S], squares[:, _Y]
    valid = (sy > _LEAST_COSINE * np.sqrt(ss * yy)) & (ss > _LEAST_SQUARED_STEP)
    newest = np.arange(len(valid)), (valid * _AGES).argmax(1)
    scale = np.where(valid[newest], (sy / yy)[newest], scale[:, 0])[:, None, None]
    # Each loop of the two-loop recursion solves one triangular system.
    valid = valid[..., None]
    triangle = np.where(valid & valid.mT, products[:, _S, _Y], _IDENTITY)
    alpha = _solve_triangular(triangle, np.where(valid, products[:, _S, _GRADIENT], 0), upper=True)
    rest = sy[..., None] * alpha - scale * (products[:, _Y, _GRADIENT] - products[:, _Y, _Y] @ alpha)
    beta = _solve_triangular(triangle.mT, np.where(valid, rest, 0), upper=False)
    return np.concatenate([beta, -scale * alpha, scale], 1), scale[:, 0]


def _solve_triangular(matrices: np.ndarray, columns: np.ndarray, upper: bool) -> np.ndarray:
    """Solve by torch, as NumPy has no triangular solver, and SciPy's takes one system at a time."""
    return torch.linalg.solve_triangular(torch.from_numpy(matrices), torch.from_numpy(columns), upper=upper).numpy()
