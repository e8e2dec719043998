"""Projected online gradient descent, for classic GPC."""

from torch.optim.optimizer import ParamsT

from popctrl.core import validate
from popctrl.core.shapes import Rows
from popctrl.optimizers.base import OnlineOptimizer, OptimizerState, Settings


class ProjectedGradientDescent(OnlineOptimizer):
    """Gradient descent that projects each step back onto the ball of this `radius`, in the Frobenius norm."""

    _settings = ("radius",)

    def __init__(self, params: ParamsT, lr: float, radius: float = 10.0) -> None:
        super().__init__(params, {"lr": validate.number("lr", lr, 0), "radius": validate.positive("radius", radius)})

    @staticmethod
    def _stepped(z: Rows, gradient: Rows, state: OptimizerState, group: Settings) -> tuple[Rows, OptimizerState]:
        z = z - group["lr"] * gradient
        return z / (z.norm(dim=(-2, -1), keepdim=True) / group["radius"]).clamp(min=1), {}
