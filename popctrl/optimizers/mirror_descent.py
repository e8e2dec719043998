"""Lazy mirror descent with the entropy, over rows that all have the same mass."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.optim.optimizer import ParamsT

from popctrl.algorithm import mirror_map, update
from popctrl.core import tensors, validate
from popctrl.core.control_set import sum_in_words
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Rows
from popctrl.optimizers.base import OnlineOptimizer, OptimizerState, Settings


class MirrorDescent(OnlineOptimizer):
    """Lazy mirror descent with the entropy, which is GPC-Simplex's optimizer. Each row of its parameter z is a control.

    It keeps the scores `G = -lr * (sum of gradients)`, and sets `z_row = a softmax(G_row)`, so that nothing
    underflows. All rows share the strength a, in `[min_strength, max_strength]`. With both at 1 this is exponential
    weights.

    Creating the optimizer moves every row to `start`: by default the point of greatest entropy. A `floor` mixes each
    row with the uniform one after every step, so that each share stays at least `floor` and can recover.

    Examples:
        >>> z = torch.nn.Parameter(torch.empty(1, 2))
        >>> optimizer = MirrorDescent([z], lr=math.log(3))
        >>> z.grad = torch.tensor([[1.0, 0.0]])
        >>> optimizer.step()
        >>> [round(share, 4) for share in z[0].tolist()]
        [0.25, 0.75]
    """

    _settings = ("min_strength", "max_strength", "start", "floor")

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        min_strength: float = 1.0,
        max_strength: float = 1.0,
        start: Sequence[float] | None = None,
        floor: float = 0.0,
    ) -> None:
        high = validate.number("max_strength", max_strength, 0, 1)
        defaults = {
            "lr": validate.number("lr", lr, 0),
            "min_strength": validate.number("min_strength", min_strength, 0, high),
            "max_strength": high,
            "start": None if start is None else tensors.array("start", start, [None]).tolist(),
            "floor": validate.number("floor", floor, 0, 1),
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, and move them to the start point."""
        super().add_param_group(param_group)
        for z in param_group["params"]:
            validate.number("floor", param_group["floor"], 0, 1 / z.shape[-1])
            scores = torch.zeros_like(z) + _start_scores(z.shape[-1], param_group).to(z)
            start, self.state[z]["scores"] = _mirror_image(scores, param_group)
            with torch.no_grad():
                z.copy_(start)

    @staticmethod
    def _stepped(z: Rows, gradient: Rows, state: OptimizerState, group: Settings) -> tuple[Rows, OptimizerState]:
        z, scores = _mirror_image(update(state["scores"], gradient, group["lr"]), group)
        return z, {"scores": scores}


class AdaptiveMirrorDescent(MirrorDescent):
    """Mirror descent whose step for each row is `lr / sqrt(sum of the squared ranges of its gradients)`.

    It needs neither the horizon nor the scale of the cost. With a free strength the range takes
    in 0, the gradient of the unused mass, and rows with smaller steps weigh more in the mass.
    The other arguments are those of `MirrorDescent`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        min_strength: float = 1.0,
        max_strength: float = 1.0,
        start: Sequence[float] | None = None,
        floor: float = 0.0,
    ) -> None:
        super().__init__(params, lr, min_strength, max_strength, start, floor)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        for z in param_group["params"]:
            self.state[z]["spread"] = torch.zeros_like(z[..., :1])

    @staticmethod
    def _stepped(z: Rows, gradient: Rows, state: OptimizerState, group: Settings) -> tuple[Rows, OptimizerState]:
        low, high = gradient.amin(-1, keepdim=True), gradient.amax(-1, keepdim=True)
        if group["min_strength"] < group["max_strength"]:
            low, high = low.clamp(max=0), high.clamp(min=0)
        else:
            gradient = gradient - low
        # A range that is only rounding error must not be blown up into a full step.
        size = torch.maximum(high, -low).amax(-2, keepdim=True)
        real = high - low > 1e4 * torch.finfo(z.dtype).eps * size
        before = state["spread"] if "spread" in state else torch.zeros_like(low)  # a stored state may lack it
        spread = torch.hypot(before, (high - low) * real)
        seen = spread > 0
        origin = _start_scores(z.shape[-1], group).to(z)
        progress = (state["scores"] - origin) * before - group["lr"] * gradient * real
        row_weights = torch.where(seen.any(-2, keepdim=True), spread / spread.mean(-2, keepdim=True), 1)
        z, scores = _mirror_image(origin + torch.where(seen, progress / spread, 0), group, row_weights)
        return z, {"scores": scores, "spread": spread}


def _start_scores(size: int, group: Settings) -> Float[Tensor, " m"]:
    """Return the scores whose mirror image is the start point."""
    if group["start"] is None:
        return torch.zeros(size)
    start, low, high = (tensors.array("start", group["start"], [size]), group["min_strength"], group["max_strength"])
    mass = float(start.sum())
    if start.min() <= 0 or not low - 1e-9 <= mass <= high + 1e-9 or (low < high and mass >= 1):
        raise SettingError(
            "start",
            f"got {group['start']}; give entries above 0 with {sum_in_words(low, high)}"
            f"{', and below 1' if low < high == 1 else ''}. Mirror descent never leaves a boundary.",
        )
    return start.log() - (math.log1p(-mass) if low < high else 0)


def _mirror_image(scores: Rows, group: Settings, row_weights: Tensor | float = 1.0) -> tuple[Rows, Rows]:
    """Return the z of these scores, and the scores themselves, which a floor first lifts."""
    if floor := group["floor"]:
        shares = (1 - floor * scores.shape[-1]) * scores.softmax(-1) + floor
        scores = scores.logsumexp(-1, keepdim=True) + shares.log()
    return mirror_map(scores, group["min_strength"], group["max_strength"], row_weights), scores
