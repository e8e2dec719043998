"""Projected online gradient descent, for classic GPC."""

from typing import Any

from torch.optim.optimizer import ParamsT

from popctrl.core import validate
from popctrl.core.shapes import Rows
from popctrl.optimizers.base import OnlineOptimizer


class ProjectedGradientDescent(OnlineOptimizer):
    """`z <- z - lr * gradient`, then back onto the ball of this `radius` in the Frobenius norm."""

    def __init__(self, params: ParamsT, lr: float, radius: float = 10.0) -> None:
        super().__init__(params, {"lr": validate.number("lr", lr, 0), "radius": validate.positive("radius", radius)})

    def _update(self, z: Rows, gradient: Rows, group: dict[str, Any]) -> None:
        z.sub_(gradient, alpha=group["lr"])
        z.div_((z.norm(dim=(-2, -1), keepdim=True) / group["radius"]).clamp(min=1))
