"""`Disturbance`, the base class of every source of shocks."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.components import Component
from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics

Shocks = tuple[Float[Tensor, " horizon"], Float[Tensor, "horizon d"]]


class ShockLaw(NamedTuple):
    """The shocks that one step may bring, and their chances."""

    gamma: Float[Tensor, " shocks"]
    w: Float[Tensor, "shocks d"]
    chances: Float[Tensor, " shocks"]


class Disturbance(Component):
    """The strengths `gamma_t` and values `w_t` of one replicate. A subclass writes `forward`.

    If the constructor has an argument named `dynamics` or `horizon`, the command line fills it in.
    """

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        """Return gamma and w for every step. Draw from `rng` alone, so that runs repeat."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(horizon, rng).")

    def shock_law(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return gamma, w and the chance of each possible shock, if every step draws from that list independently.

        A large sample with equal chances will do. Dynamic programming plans with it. None means that there is no such
        law, as for shocks that follow a course.
        """
        return None


def may_have_law(kind: type[Disturbance]) -> bool:
    """Return whether the class has a `shock_law` that was written for its `forward`, and not for an inherited one."""
    owner = next(cls for cls in kind.__mro__ if {"shock_law", "forward"} & set(vars(cls)))
    return owner is not Disturbance and "shock_law" in vars(owner)


def law_of(disturbance: Disturbance, dynamics: Dynamics) -> ShockLaw | None:
    """Return the disturbance's checked law, or None if it has none."""
    if not may_have_law(type(disturbance)) or (given := disturbance.shock_law()) is None:
        return None
    gamma = tensors.array("disturbance.shock_law", given[0], [None])
    w = tensors.array("disturbance.shock_law", given[1], [len(gamma), len(dynamics.state_names)])
    chances = tensors.array("disturbance.shock_law", given[2], [len(gamma)])
    is_wrong = (gamma < 0) | (gamma > 1) | (tensors.off_simplex(w) & (gamma > 0) & dynamics.on_simplex)
    if is_wrong.any() or tensors.off_simplex(chances):
        problem = "must give each gamma in [0, 1], chances that sum to 1, and for shares a distribution as each w."
        raise SettingError("disturbance.shock_law", problem)
    return ShockLaw(*(part[chances > 0] for part in (gamma, w, chances)))


class NoDisturbance(Disturbance):
    """No shocks: gamma is 0 throughout."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__()
        self.size = len(dynamics.state_names)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        return torch.zeros(horizon, dtype=torch.float64), torch.zeros(horizon, self.size, dtype=torch.float64)
