"""What L-BFGS remembers of an objective, and the direction that follows from it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Rows

PAIRS = 10
Curvature = Float[Tensor, "2 pairs *batch rows m"]  # recent steps and their changes of gradient, oldest first
Each = Float[Tensor, "*batch 1 1"]  # one number for each problem, shaped to broadcast against its rows
Which = Bool[Tensor, "*batch 1 1"]

# A pair that a face all but annihilates holds only rounding error. These two tell it from a real one.
_LEAST_COSINE = 1e-8
_LEAST_SQUARED_STEP = 1e-22


def no_curvature(like: Rows) -> Curvature:
    return like.new_zeros(2, PAIRS, *like.shape)


def with_pair(pairs: Curvature, step: Rows, change: Rows, where: Which) -> Curvature:
    """In these problems, the new pair takes the place of the oldest."""
    return torch.cat([pairs[:, 1:], torch.stack([step, change]).unsqueeze(1)], 1).where(where, pairs)


def inverse_hessian_times(gradient: Rows, pairs: Curvature, scale: Each) -> tuple[Rows, Each]:
    """The product in the compact form of L-BFGS, and the scale s.y / y.y of the newest pair; `scale` without one."""
    s, y = pairs.flatten(-2).movedim(1, -2)
    ss, sy, yy = ((a * b).sum(-1, keepdim=True) for a, b in ((s, s), (s, y), (y, y)))
    valid = (sy > _LEAST_COSINE * (ss * yy).sqrt()) & (ss > _LEAST_SQUARED_STEP)
    s, y = s * valid, y * valid
    newest = (valid * torch.arange(1, PAIRS + 1, device=s.device).unsqueeze(-1)).argmax(-2, keepdim=True)
    scale = torch.where(valid.any(-2, keepdim=True), (sy / yy).gather(-2, newest), scale)
    # Each loop of the two-loop recursion is one triangular solve.
    g = gradient.flatten(-2).unsqueeze(-1)
    triangle = s @ y.mT + torch.diag_embed((~valid[..., 0]).to(s))
    alpha = torch.linalg.solve_triangular(triangle, s @ g, upper=True)
    base = scale * (g - y.mT @ alpha)
    beta = torch.linalg.solve_triangular(triangle.mT, sy * alpha - y @ base, upper=False)
    return (base + s.mT @ beta).reshape(gradient.shape).nan_to_num(0, 0, 0), scale
