"""The weights that a guard gives its experts. docs/mathematics/guard.md proves their regret, with these constants."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.core.control_set import project
from popctrl.core.shapes import Scalar

ByExpert = Float[Tensor, "*batch experts"]

_PACE = 2.0  # the step size, times sqrt T
_DEPTH = 3.0  # no score falls further behind the best. From 1 behind, an expert has no weight


class ExpertWeights(nn.Module):
    """Online gradient descent on the experts' scores s, whose projection onto the simplex gives the weights.

    The update is s <- max(s - eta g, best - 3), with eta = 2 / sqrt T.
    g holds the experts' costs above the step's least, in units of the `scale` G and at most 1.
    The first expert starts 3 ahead, so it has all of the weight until it has lost G sqrt T.
    """

    scores: ByExpert  # the best is 0
    scale: Scalar  # the greatest loss so far of a step's runner-up, or of an expert with weight

    def __init__(self, like: Scalar, experts: int, horizon: int) -> None:
        super().__init__()
        self.step_size = _PACE / math.sqrt(horizon)
        self.register_buffer(
            "scores", nn.functional.pad(like.new_zeros(*like.shape, 1), (0, experts - 1), value=-_DEPTH)
        )
        self.register_buffer("scale", torch.zeros_like(like))

    def update(self, costs: ByExpert, weights: ByExpert) -> None:
        """Score a step that was played with these weights. An infinite cost bars an expert that has no weight."""
        losses = costs - costs.amin(-1, keepdim=True)
        runner_up = losses.sort(-1).values[..., :2].amax(-1).nan_to_num(posinf=0)
        self.scale = self.scale.maximum(runner_up).maximum(losses.where(weights > 0, 0).amax(-1))
        scores = self.scores - self.step_size * (losses / self.scale.unsqueeze(-1)).nan_to_num(0).clamp(max=1)
        self.scores = (scores - scores.amax(-1, keepdim=True)).clamp(min=-_DEPTH)

    def forward(self) -> ByExpert:
        none = self.scores.new_zeros(self.scores.shape[-1])
        weights = project(self.scores, none, none + 1, 1.0, 1.0).where(self.scores > -1, 0)
        return weights / weights.sum(-1, keepdim=True)  # so that a lone weight is 1 to the last bit
