"""The principal branch of Lambert's W, with a gradient."""

import math
from typing import Any

import torch
from torch import Tensor

from popctrl.core.shapes import Scalar

_BRANCH_POINT = math.nextafter(-1 / math.e, 0)
_SERIES_BELOW = -0.25
_SERIES_EXACT = 1e-3  # so near the branch point, the series is exact to rounding, and Halley's step is not
_HALLEY_STEPS = 3  # each triples the digits of a start that has one


def _principal_branch(z: Scalar) -> Scalar:
    """Return W_0(z) by Halley's method, from the series at the branch point or from Winitzki's approximation.

    No `if` looks at the data, so that it compiles.
    """
    z = z.double().clamp(min=_BRANCH_POINT)
    p = (2 * (math.e * z + 1)).clamp(min=0).sqrt()
    series = -1 + p * (1 + p * (-1 / 3 + p * (11 / 72 - p * 43 / 540)))
    rough = z.log1p()
    w = torch.where(z < _SERIES_BELOW, series, rough * (1 - rough.log1p() / (2 + rough)))
    for _ in range(_HALLEY_STEPS):
        residual = w - z * torch.exp(-w)
        w = w - residual / (w + 1 - residual * (w + 2) / (2 * w + 2))
    return torch.where(p < _SERIES_EXACT, series, w)


class _LambertW(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        w = _principal_branch(z).to(z)
        ctx.save_for_backward(w)
        return w

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (w,) = ctx.saved_tensors
        # The true derivative is infinite at w = -1. Rounding in z blurs 1 + w by sqrt(eps) anyway.
        return grad * torch.exp(-w) / (1 + w).clamp(min=torch.finfo(w.dtype).eps ** 0.5)


def lambert_w(z: Scalar) -> Scalar:
    """Return the w >= -1 with w exp(w) = z. Value and gradient are finite at z = -1/e, and constant below it."""
    return _LambertW.apply(z)
