"""Draws of a model's noise for estimators and planners. They are fixed numbers, and never those of a run."""

from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.randomness import sobol_points, stream
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import Draws, noisy_values
from popctrl.dynamics.parameters import range_of
from popctrl.dynamics.schedules import Schedules

_OFTEN = 0.005  # a warning is due if more than this share of an ensemble's draws leaves a parameter's range
_EDGE = 1e-12


@lru_cache(maxsize=128)
def normals(purpose: str, number: int, members: int, size: int) -> Float[Tensor, "members size"]:
    """Return standard Gaussian draws. They are the same at each call, so an estimate changes only with the reports.

    The rows come in antithetic pairs, and their covariance is exactly the identity if there are enough of them.
    """
    drawn = torch.from_numpy(stream(0, purpose, number).standard_normal((members // 2, size)))
    if len(drawn) > size:
        drawn = torch.linalg.qr(drawn).Q * len(drawn) ** 0.5
    return torch.stack([drawn, -drawn], 1).flatten(0, 1)


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def sobol_normals(count: int, size: int) -> Float[Tensor, "count size"]:
    """Return standard Gaussian numbers that are spread evenly. `count` should be a power of 2."""
    points = sobol_points(count, size)
    return torch.special.ndtri(points.clamp(_EDGE, 1 - _EDGE))


def within_ranges(dynamics: Dynamics, values: Schedules) -> Schedules:
    """Return the values of parameters, each held within its range. An entry whose range is one point is left alone."""
    held = dict(values)
    for name, value in values.items():
        if (valid := range_of(dynamics, name)) != "stochastic":
            low, high = (torch.as_tensor(bound, dtype=value.dtype) for bound in valid)
            held[name] = value.clamp(low, high).where(low < high, value)
    return held


def values_of_members(dynamics: Dynamics, draws: Draws, first_step: int, own: Schedules) -> Schedules:
    """Return `own`, with the noisy parameters' values under an ensemble's draws. Warn if many had to be held in range.

    A run refuses a value out of range. An ensemble has so many draws that it would meet one where no run does.
    """
    drawn = noisy_values(dynamics, draws, first_step, own)
    held = within_ranges(dynamics, drawn)
    for name in drawn:
        if (held[name] != drawn[name]).double().mean() > _OFTEN:
            warn(
                f"over {_OFTEN:.1%} of an ensemble's draws of noise.{name} leave the range that the model takes, and "
                "are held at its ends, so bands and chances may be too narrow. Keep the formula within that range."
            )
    return own | held
