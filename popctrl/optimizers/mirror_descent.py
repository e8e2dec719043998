"""Lazy mirror descent with the entropy, over rows that all have the same mass."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.optim.optimizer import ParamsT

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Rows
from popctrl.optimizers.base import OnlineOptimizer


class _EntropicOptimizer(OnlineOptimizer):
    """Keeps the scores G, not the parameter, so that nothing underflows."""

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        min_strength: float,
        max_strength: float,
        start: Sequence[float] | None,
        floor: float,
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
            self.state[z]["scores"] = torch.zeros_like(z) + _start_scores(z.shape[-1], param_group).to(z)
            with torch.no_grad():
                _mirror(z, self.state[z]["scores"], param_group)


def _start_scores(size: int, group: dict[str, Any]) -> Float[Tensor, " m"]:
    """The scores whose mirror image is the start point."""
    if group["start"] is None:
        return torch.zeros(size)
    start, low, high = (tensors.array("start", group["start"], [size]), group["min_strength"], group["max_strength"])
    mass = float(start.sum())
    if start.min() <= 0 or not low - 1e-9 <= mass <= high + 1e-9 or (low < high and mass >= 1):
        raise SettingError(
            "start",
            f"got {group['start']}; give entries above 0 with a sum in [{low:g}, {high:g}]"
            f"{', and below 1' if low < high == 1 else ''}. Mirror descent never leaves a boundary.",
        )
    return start.log() - (math.log1p(-mass) if low < high else 0)


def _mirror(z: Rows, scores: Rows, group: dict[str, Any], emphasis: Tensor | None = None) -> None:
    """Set z_row = a softmax(G_row), with a = clip(sigmoid(mean of logsumexp(G_row))). A floor also lifts G."""
    shares, floor = scores.softmax(-1), group["floor"]
    if floor:
        shares = (1 - floor * z.shape[-1]) * shares + floor
        scores.copy_(scores.logsumexp(-1, keepdim=True) + shares.log())
    mass = group["max_strength"]
    if group["min_strength"] < mass:
        levels = scores.logsumexp(-1, keepdim=True)
        level = (levels if emphasis is None else levels * emphasis).mean(-2, keepdim=True)
        mass = level.sigmoid().clamp(group["min_strength"], mass)
    z.copy_(shares if group["min_strength"] == 1 else mass * shares)


class MirrorDescent(_EntropicOptimizer):
    """Follow the regularised leader: `G = -lr * (sum of gradients)`, then `z_row = a softmax(G_row)`.

    All rows share the mass a, in `[min_strength, max_strength]`. With both at 1 this is exponential
    weights. Creating the optimizer moves every row to `start`: by default the point of greatest
    entropy. A `floor` mixes each row with the uniform one after every step, so that each share
    stays at least `floor` and can recover.

    Examples:
        >>> z = torch.nn.Parameter(torch.empty(1, 2))
        >>> optimizer = MirrorDescent([z], lr=math.log(3))
        >>> z.grad = torch.tensor([[1.0, 0.0]])
        >>> optimizer.step()
        >>> [round(share, 4) for share in z[0].tolist()]
        [0.25, 0.75]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        min_strength: float = 1.0,
        max_strength: float = 1.0,
        start: Sequence[float] | None = None,
        floor: float = 0.0,
    ) -> None:
        super().__init__(params, lr, min_strength, max_strength, start, floor)

    def _update(self, z: Rows, gradient: Rows, group: dict[str, Any]) -> None:
        _mirror(z, self.state[z]["scores"].sub_(gradient, alpha=group["lr"]), group)


class AdaptiveMirrorDescent(_EntropicOptimizer):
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

    def _update(self, z: Rows, gradient: Rows, group: dict[str, Any]) -> None:
        state = self.state[z]
        low, high = gradient.amin(-1, keepdim=True), gradient.amax(-1, keepdim=True)
        if group["min_strength"] < group["max_strength"]:
            low, high = low.clamp(max=0), high.clamp(min=0)
        else:
            gradient = gradient - low
        # A range that is only rounding error must not be blown up into a full step.
        size = torch.maximum(high, -low).amax(-2, keepdim=True)
        real = high - low > 1e4 * torch.finfo(z.dtype).eps * size
        before = state.get("spread", torch.zeros_like(low))
        spread = state["spread"] = torch.hypot(before, (high - low) * real)
        seen = spread > 0
        origin = _start_scores(z.shape[-1], group).to(z)
        progress = (state["scores"] - origin) * before - group["lr"] * gradient * real
        state["scores"] = origin + torch.where(seen, progress / spread, 0)
        emphasis = torch.where(seen.any(-2, keepdim=True), spread / spread.mean(-2, keepdim=True), 1)
        _mirror(z, state["scores"], group, emphasis)
