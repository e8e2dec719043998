"""What a model misses, step by step, and how much of that is more than noise."""

import torch
from torch import Tensor, nn

from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import disturb, explains
from popctrl.dynamics.base import Dynamics
from popctrl.native.rowwise import rowwise

_SIGNIFICANCE = 4.0  # a mean within two standard errors of 0 is taken for 0


@rowwise(1, 1, 1, 0)
def split_step(
    dynamics: Dynamics, x: State, u: Control, observed: State, gamma: Scalar
) -> tuple[Scalar, State, State, State]:
    """Return the gamma and inflow that come nearest to the step, the signed residual that they leave, and f(x, u)."""
    predicted = dynamics(x, u)
    gamma = gamma.expand(predicted.shape[:-1]).clamp(0, 1)
    if not dynamics.on_simplex:
        return torch.zeros_like(gamma), observed - predicted, torch.zeros_like(predicted), predicted
    inflow = (observed - (1 - gamma).unsqueeze(-1) * predicted).clamp(min=0) * (gamma > 0).unsqueeze(-1)
    is_explained = explains(gamma, predicted, observed).unsqueeze(-1)
    inflow = inflow.where(is_explained, inflow * gamma.unsqueeze(-1) / inflow.sum(-1, keepdim=True).clamp(min=1e-30))
    return gamma, inflow, (observed - disturb(predicted, gamma, inflow)).where(~is_explained, 0), predicted


class Residuals(nn.Module):
    """The running mean of the model's one-step residuals, which the planner adds to its prediction as an offset.

    Noise is measured by their changes from step to step, which a wrong model keeps small.
    Taken one by one as shocks, residuals would seem to pull toward the past even if they are pure noise.
    """

    mean: State
    last: State
    predicted: State  # the mean of the predictions that they are residuals of
    noise: Scalar
    seen: Tensor

    def __init__(self, x: State) -> None:
        super().__init__()
        for name in ("mean", "last", "predicted"):
            self.register_buffer(name, torch.zeros_like(x))
        self.register_buffer("noise", x.new_zeros(x.shape[:-1]))
        self.register_buffer("seen", torch.tensor(0))

    def update(self, residual: State, predicted: State, rate: float) -> None:
        if changes := int(self.seen):
            self.noise = self.noise.lerp((residual - self.last).square().sum(-1) / 2, 1 / changes)
        self.mean, self.last = self.mean.lerp(residual, rate), residual
        self.count(predicted, rate)

    def count(self, predicted: State, rate: float) -> None:
        """Take in a step's prediction. That is all of `update` while every residual is 0."""
        seen = self.seen
        self.predicted = self.predicted.lerp(predicted, rate if seen else 1.0)
        seen.add_(1)

    def forward(self, count: Tensor) -> State:
        """Return the mean of `count` residuals, shrunk toward 0 as far as noise could explain it."""
        shrinkage = (_SIGNIFICANCE * self.noise / (count * self.mean.square().sum(-1))).nan_to_num(1)
        return self.mean * ((1 - shrinkage).clamp(min=0) * (self.seen > 1)).unsqueeze(-1)
