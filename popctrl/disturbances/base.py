"""`Disturbance`, the base class of every source of shocks."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.components import Component
from popctrl.dynamics.base import Dynamics

Shocks = tuple[Float[Tensor, " horizon"], Float[Tensor, "horizon d"]]


class Disturbance(Component):
    """The strengths `gamma_t` and values `w_t` of one replicate. A subclass writes `forward`.

    If the constructor has an argument named `dynamics` or `horizon`, the command line fills it in.
    """

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        """Return gamma and w for every step. Draw from `rng` alone, so that runs repeat."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(horizon, rng).")


class NoDisturbance(Disturbance):
    """No shocks: gamma is 0 throughout."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self.size = len(dynamics.state_names)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        return torch.zeros(horizon, dtype=torch.float64), torch.zeros(horizon, self.size, dtype=torch.float64)
