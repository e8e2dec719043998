"""The principal branch of Lambert's W, with a gradient."""

import math
from typing import Any

import torch
from torch import Tensor

from popctrl.core.shapes import Scalar

_BRANCH_POINT = math.nextafter(-1 / math.e, 0)


class _LambertW(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        from scipy.special import lambertw

        inside = z.detach().cpu().double().clamp(min=_BRANCH_POINT)
        w = torch.as_tensor(lambertw(inside.numpy(), tol=1e-12).real).to(z)
        ctx.save_for_backward(w)
        return w

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (w,) = ctx.saved_tensors
        # The true slope is infinite at w = -1. Rounding in z blurs 1 + w by sqrt(eps) anyway.
        return grad * torch.exp(-w) / (1 + w).clamp(min=torch.finfo(w.dtype).eps ** 0.5)


def lambert_w(z: Scalar) -> Scalar:
    """The w >= -1 with w exp(w) = z. Value and gradient are finite at z = -1/e, and held below it."""
    return _LambertW.apply(z)
