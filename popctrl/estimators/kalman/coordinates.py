"""The coordinates in which the filter takes its posterior to be Gaussian."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet
from popctrl.core.randomness import stream
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import declared_non_negative

_OFFSET = 1e-7  # relative to the unit, where there is no population to make it one individual
_GREATEST_LOG = 200.0
_TRIALS = 16


@dataclass(frozen=True)
class Coordinates:
    """The transform log(value + offset), which suits a value that grows by factors and may be 0.

    Without an `offset` it is the identity, for states that may be negative. `unit` is the typical size of a state.
    """

    offset: float | None
    unit: float = 1.0

    @classmethod
    def of(cls, dynamics: Dynamics, start: Float[Tensor, "*batch d"], population: float | None) -> "Coordinates":
        if dynamics.on_simplex:
            return cls(_OFFSET if population is None else 1 / population)
        unit = float(start.abs().max()) or 1.0
        declared = declared_non_negative(dynamics)
        if declared is None:
            is_positive = bool(start.min() > 0) and _stays_positive(dynamics, unit)
        else:
            is_positive = set(declared) == set(dynamics.state_names)
        return cls(_OFFSET * unit if is_positive else None, unit)

    def encode(self, values: Tensor) -> Tensor:
        return values if self.offset is None else (values.clamp(min=0) + self.offset).log()

    def decode(self, codes: Tensor) -> Tensor:
        return codes if self.offset is None else (codes.clamp(max=_GREATEST_LOG).exp() - self.offset).clamp(min=0)


@torch.no_grad()
def _stays_positive(dynamics: Dynamics, unit: float) -> bool:
    """Return whether a state that is 0 never turns negative, as far as some random trials show."""
    rng, size = stream(0, "positivity"), len(dynamics.state_names)
    x = unit * ControlSet(size).sample([_TRIALS, size], rng) * (1 - torch.eye(size))
    return bool((dynamics(x, dynamics.control_set.sample([_TRIALS, size], rng)) >= 0).all())
