"""What L-BFGS remembers of an objective, and the direction that follows from it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Rows, Scalar
from popctrl.native.rowwise import rowwise

PAIRS = 10
# In its last axis, the recent steps s, oldest first, and then their changes of gradient y.
Curvature = Float[Tensor, "*batch rows m 2*pairs"]
Each = Float[Tensor, "*batch 1 1"]  # one number for each problem, shaped to broadcast against its rows
Which = Bool[Tensor, "*batch 1 1"]

# A pair that a face all but annihilates holds only rounding error. These two tell it from a real one.
_LEAST_COSINE = 1e-8
_LEAST_SQUARED_STEP = 1e-22


def no_curvature(like: Rows) -> Curvature:
    return like.new_zeros(*like.shape, 2 * PAIRS)


def with_pair(pairs: Curvature, step: Rows, change: Rows, where: Which) -> Curvature:
    """Return the memory in which, for the problems in `where`, the new pair takes the place of the oldest."""
    return _shifted(pairs, step, change, where.to(step))[0]


@rowwise(2, 1, 1, 1)
def _shifted(pairs: Curvature, step: Rows, change: Rows, where: Each) -> tuple[Curvature]:
    moved = torch.cat([pairs[..., 1:PAIRS], step.unsqueeze(-1), pairs[..., PAIRS + 1 :], change.unsqueeze(-1)], -1)
    return (moved.where(where.unsqueeze(-1) > 0, pairs),)


def inverse_hessian_times(vectors: Float[Tensor, "*batch rows m 2*pairs+1"], scale: Each) -> tuple[Rows, Each]:
    """Return the L-BFGS inverse Hessian times a gradient, which follows the pairs in `vectors`.

    The second result is the new scale: s.y / y.y of the newest pair, or `scale` if there is none.
    """
    columns = vectors.flatten(-3, -2)
    weights, scale = _combination(columns.mT @ columns, scale[..., 0, 0])
    return (weights.unsqueeze(-2) @ columns.mT).view(vectors.shape[:-1]).nan_to_num(0, 0, 0), scale[..., None, None]


@rowwise(2, 0)
def _combination(products: Float[Tensor, "*batch k k"], scale: Scalar) -> tuple[Float[Tensor, "*batch k"], Scalar]:
    """Return the weight of each vector in the result from their inner products, by the compact form of L-BFGS."""
    s, y, g = slice(PAIRS), slice(PAIRS, 2 * PAIRS), slice(2 * PAIRS, None)
    ss, sy, yy = (products[..., a, b].diagonal(0, -2, -1).unsqueeze(-1) for a, b in ((s, s), (s, y), (y, y)))
    valid = (sy > _LEAST_COSINE * (ss * yy).sqrt()) & (ss > _LEAST_SQUARED_STEP)
    newest = (valid * torch.arange(1, PAIRS + 1, device=ss.device).unsqueeze(-1)).argmax(-2, keepdim=True)
    scale = torch.where(valid.any(-2, keepdim=True), (sy / yy).gather(-2, newest), scale[..., None, None])
    # Each loop of the two-loop recursion is one triangular solve.
    triangle = products[..., s, y].where(valid & valid.mT, torch.eye(PAIRS, dtype=ss.dtype, device=ss.device))
    alpha = torch.linalg.solve_triangular(triangle, products[..., s, g].where(valid, 0), upper=True)
    rest = sy * alpha - scale * (products[..., y, g] - products[..., y, y] @ alpha)
    beta = torch.linalg.solve_triangular(triangle.mT, rest.where(valid, 0), upper=False)
    return torch.cat([beta, -scale * alpha, scale], -2).squeeze(-1), scale[..., 0, 0]
