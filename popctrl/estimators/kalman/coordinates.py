"""The coordinates in which an estimate is taken to be normal."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet
from popctrl.core.randomness import stream
from popctrl.dynamics.base import Dynamics

_LEAST = 1e-7  # of the unit: what counts as nothing, where there are no individuals
_GREATEST_LOG = 200.0
_TRIALS = 16


@dataclass(frozen=True)
class Coordinates:
    """log(value + least), which suits what grows by factors and may be 0. Without `least`, the value itself."""

    least: float | None
    unit: float = 1.0

    @classmethod
    def of(cls, dynamics: Dynamics, start: Float[Tensor, "*batch d"], population: float | None) -> "Coordinates":
        if dynamics.on_simplex:
            return cls(_LEAST if population is None else 1 / population)
        unit = float(start.abs().max()) or 1.0
        return cls(_LEAST * unit if start.min() > 0 and _stays_positive(dynamics, unit) else None, unit)

    def encode(self, values: Tensor) -> Tensor:
        return values if self.least is None else (values.clamp(min=0) + self.least).log()

    def decode(self, codes: Tensor) -> Tensor:
        return codes if self.least is None else (codes.clamp(max=_GREATEST_LOG).exp() - self.least).clamp(min=0)


@torch.no_grad()
def _stays_positive(dynamics: Dynamics, unit: float) -> bool:
    """Whether a state that is 0 never falls below, as far as some trials show."""
    rng, size = stream(0, "positivity"), len(dynamics.state_names)
    x = unit * ControlSet(size).sample([_TRIALS, size], rng) * (1 - torch.eye(size))
    return bool((dynamics(x, dynamics.control_set.sample([_TRIALS, size], rng)) >= 0).all())
