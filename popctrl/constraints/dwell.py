"""How long each control's value has stood, which `limits.dwell` bounds from below (a minimum dwell time)."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.control_set import ControlSet
from popctrl.core.shapes import Control, Controls


def has_moved(allowed: ControlSet, before: Control, after: Control) -> Bool[Tensor, "*batch m"]:
    """Return which controls have another value, beyond rounding. NaN differs from all, and a simplex moves as one."""
    moved = ~((after - before).abs() <= tensors.tolerance(after))
    return moved.any(-1, keepdim=True).expand_as(moved) if allowed.is_bounded else moved


def run_lengths(moved: Bool[Tensor, "*batch n m"], earlier: Int[Tensor, "*batch m"] | None = None) -> Tensor:
    """Return, for each row, the rows for which its value has stood, itself included. `earlier` ones precede all."""
    count = torch.arange(1, moved.shape[-2] + 1, device=moved.device).unsqueeze(-1)
    began = (count * moved).cummax(-2).values
    return torch.where(began > 0, count - began + 1, count if earlier is None else count + earlier.unsqueeze(-2))


def shifted(controls: Controls, before: Control | None = None) -> Controls:
    """Return the control before each of these. Without `before`, that of the first is NaN."""
    first = controls[..., :1, :]
    first = torch.full_like(first, torch.nan) if before is None else before.unsqueeze(-2).expand_as(first)
    return torch.cat([first, controls[..., :-1, :]], -2)
