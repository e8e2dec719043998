"""What a user's own loop hands to a policy, as checked tensors."""

import reprlib
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import SettingError
from popctrl.core.notes import note
from popctrl.core.shapes import State


def finite_tensor(key: str, value: object) -> Float[Tensor, "..."]:
    """Return the value as a finite tensor of floats. It keeps its precision, and whole numbers become float64."""
    if not isinstance(value, Tensor):
        try:
            raw = np.asarray(value)
        except (RuntimeError, ValueError):
            raw = np.asarray(None)
        if raw.dtype.kind not in "fiu":
            raise SettingError(key, f"got {reprlib.repr(value)}; give a tensor, an array or a list of numbers.")
        value = torch.from_numpy(raw.astype(np.float32 if raw.dtype == np.float32 else np.float64))
    if not value.isfinite().all():
        raise SettingError(key, f"got {reprlib.repr(value.tolist())}, which holds NaN or infinity.")
    return value if value.is_floating_point() else value.double()


@dataclass(frozen=True)
class Spaces:
    """Checks states and controls against a model's names, and states against the simplex."""

    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    on_simplex: bool

    def state(self, key: str, value: object, like: Tensor) -> State:
        x = _one_for_each(key, value, self.state_names)
        if not self.on_simplex:
            return x.to(like)
        if tensors.off_simplex(x).any():
            _require_rounded_shares(key, x, self.state_names)
            note("A state's shares did not quite sum to 1, and were rescaled.")
        elif x.dtype == like.dtype:
            return x.to(like)
        x = x.to(like).clamp(min=0)
        return x / x.sum(-1, keepdim=True)

    def control(self, key: str, value: object, like: Tensor) -> Float[Tensor, "*batch m"]:
        return _one_for_each(key, value, self.control_names).to(like)


def _one_for_each(key: str, value: object, names: tuple[str, ...]) -> Float[Tensor, "*batch size"]:
    values = finite_tensor(key, value)
    if values.shape[-1:] != (len(names),):
        raise SettingError(
            key, f"has the shape {tuple(values.shape)}; its last axis must hold {len(names)}: {', '.join(names[:12])}."
        )
    return values


def _require_rounded_shares(key: str, x: State, names: tuple[str, ...]) -> None:
    wrong = (x.amin(-1) < -tensors.tolerance(x)) | ((x.sum(-1) - 1).abs() > tensors.ROUNDED_SHARES)
    if wrong.any():
        first = x[wrong][0]
        raise SettingError(
            key,
            f"got {tensors.describe(first, names)}, which sums to {first.sum():.10g}; give shares that are at "
            "least 0 and sum to 1. Divide counts by their total.",
        )
