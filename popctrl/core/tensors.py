"""Checked vectors and matrices from what a user typed."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError

MASS_TOLERANCE = 1e-9
ROUNDED_SHARES = 0.011  # how far from 1 shares may sum when they are printed to two decimals


def tolerance(like: Tensor) -> float:
    """Return how far rounding alone may carry a value of this tensor's type out of its set."""
    return float(torch.finfo(like.dtype).eps ** 0.5)


def array(key: str, value: Any, shape: Sequence[int | None]) -> Float[Tensor, "..."]:
    """Return `value` as a finite float64 tensor of the given shape, in which None stands for any size."""
    wanted = " x ".join("any" if size is None else str(size) for size in shape)
    kind = f"a list of numbers (length: {wanted})" if len(shape) == 1 else f"rows of numbers ({wanted})"
    try:
        raw = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    except ValueError:
        raise SettingError(key, f"has rows of unequal length; give {kind}.") from None
    fits = raw.ndim == len(shape) and all(s in (None, n) for s, n in zip(shape, raw.shape, strict=True))
    if raw.dtype.kind not in "fiu" or not fits or not raw.size or not np.isfinite(raw).all():
        raise SettingError(key, f"got {reprlib.repr(raw.tolist())}; give {kind}, all finite.")
    return torch.tensor(raw, dtype=torch.float64)


def vector(key: str, value: Any, names: Sequence[str], fill: float = 0.0) -> Float[Tensor, " d"]:
    """Return one number for each name, from a list in their order, or from a mapping whose gaps take `fill`."""
    if not isinstance(value, Mapping):
        return array(key, value, [len(names)])
    entries = dict.fromkeys(names, fill)
    for name, entry in value.items():
        entries[validate.choice(key, str(name), names)] = validate.number(f"{key}.{name}", entry)
    return torch.tensor(list(entries.values()), dtype=torch.float64)


def distribution(key: str, value: Any, names: Sequence[str]) -> Float[Tensor, " d"]:
    """Return `value` as a vector of shares, which are at least 0 and sum to 1."""
    shares = vector(key, value, names)
    if shares.min() < 0 or abs(shares.sum() - 1) > MASS_TOLERANCE:
        raise SettingError(
            key,
            f"got {reprlib.repr(shares.tolist())}, which sums to {shares.sum():.10g}; "
            "give shares that are at least 0 and sum to 1.",
        )
    return shares


def column_stochastic(key: str, matrix: Float[Tensor, "d m"]) -> Float[Tensor, "d m"]:
    if matrix.min() < 0:
        raise SettingError(key, f"has the entry {matrix.min():g}; entries must be at least 0.")
    gaps = (matrix.sum(0) - 1).abs()
    if gaps.max() > MASS_TOLERANCE:
        column = int(gaps.argmax())
        by_rows = (matrix.sum(1) - 1).abs().max() <= MASS_TOLERANCE
        hint = " Its rows sum to 1: transpose it." if by_rows else ""
        raise SettingError(
            key, f"column {column + 1} sums to {matrix[:, column].sum():.10g}; each must sum to 1.{hint}"
        )
    return matrix


def describe(values: Float[Tensor, " d"], names: Sequence[str]) -> str:
    """Return words for a message, such as `S=0.9, I=0.1, R=0`."""
    pairs = [f"{name}={value:.6g}" for name, value in zip(names, values.tolist(), strict=False)]
    return ", ".join(pairs[:12]) + (", ..." if len(pairs) > 12 else "")


def off_simplex(x: Float[Tensor, "*batch d"]) -> Tensor:
    """Return, for each vector, whether it is not a distribution, up to rounding. One with NaN is not."""
    slack = tolerance(x)
    return ~((x.amin(-1) >= -slack) & ((x.sum(-1) - 1).abs() <= slack))


def misshapen(value: object, shape: Sequence[int]) -> str | None:
    """Return words for a message on what a component gave, or None if that is a tensor of this shape."""
    if isinstance(value, Tensor) and value.shape == tuple(shape):
        return None
    got = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    return f"{got}; expected a tensor of shape {tuple(shape)}"
