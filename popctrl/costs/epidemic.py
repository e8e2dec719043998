"""The paper's two costs of an epidemic."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.shapes import Control, CostFunction, Scalar, State
from popctrl.costs.base import STEP_CONTEXT, Cost, call_in_context
from popctrl.costs.lambert import lambert_w
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import OutputMap, with_functions


class _EpidemicCost(Cost):
    """The base of costs with two weights, which read the susceptible, the infected and the prevention by name."""

    compartments: Float[Tensor, "d 2"]
    _live_settings = ("c2", "c3")

    def __init__(self, dynamics: Dynamics, c2: float, c3: float, susceptible: str, infected: str, control: str) -> None:
        super().__init__()
        self.c2, self.c3 = validate.number("c2", c2, 0), validate.number("c3", c3, 0)
        outputs = OutputMap(dynamics, "susceptible", [susceptible]), OutputMap(dynamics, "infected", [infected])
        self.register_buffer("compartments", torch.cat([each.sums for each in outputs], -1))
        self.observables = {k: each.functions[0] for k, each in enumerate(outputs) if each.functions}
        self.infected = infected
        self.control = dynamics.control_names.index(validate.choice("control", control, dynamics.control_names))

    def _read(self, x: State, u: Control) -> tuple[Scalar, Scalar, Scalar]:
        s, i = with_functions(x @ self.compartments, self.observables, x).unbind(-1)
        return s, i, u[..., self.control]


class InfectionCost(_EpidemicCost):
    """The paper's cost of an epidemic, `c3 I^2 + c2 S prevention`. It charges for infections and for preventing them.

    `susceptible`, `infected` and `control` give the model's names for S, I and the prevention.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        c2: float = 1.0,
        c3: float = 10.0,
        susceptible: str = "S",
        infected: str = "I",
        control: str = "prevention",
    ) -> None:
        super().__init__(dynamics, c2, c3, susceptible, infected, control)

    def forward(self, x: State, u: Control) -> Scalar:
        s, i, prevention = self._read(x, u)
        return self.c3 * i * i + self.c2 * s * prevention


class HospitalCost(_EpidemicCost):
    """The paper's hospital cost. It charges for an epidemic's final size, for effort, and for exceeding a capacity.

    `-S_inf + c2 prevention^2 + c3 (I - y_max) sigmoid(100 (I - y_max))`.

    `S_inf = -W_0(-sigma_0 S exp(-sigma_0 (S + I))) / sigma_0` is the share that would never be
    infected if control ended now. `final_size` counts it at "every_step" or at the "last_step" only.
    `y_max` is the hospitals' capacity, and `sigma_0` the basic reproduction number.
    `susceptible`, `infected` and `control` give the model's names for S, I and the prevention.
    """

    _live_settings = ("y_max", "sigma_0")

    def __init__(
        self,
        dynamics: Dynamics,
        c2: float = 0.01,
        c3: float = 100.0,
        y_max: float = 0.1,
        sigma_0: float = 3.0,
        final_size: str = "every_step",
        susceptible: str = "S",
        infected: str = "I",
        control: str = "prevention",
    ) -> None:
        super().__init__(dynamics, c2, c3, susceptible, infected, control)
        self.y_max = validate.number("y_max", y_max, 0, 1)
        self.sigma_0 = validate.positive("sigma_0", sigma_0)
        self.final_size = validate.choice("final_size", final_size, ("every_step", "last_step"))

    def forward(self, x: State, u: Control) -> Scalar:
        """Return the cost of a step. It counts the final size, but in a run only at the steps of `final_size`."""
        s, i, prevention = self._read(x, u)
        excess = i - self.y_max
        running = self.c2 * prevention * prevention + self.c3 * excess * torch.sigmoid(100 * excess)
        if STEP_CONTEXT.get().get(self) == "before_last_step":
            return running
        return running + lambert_w(-self.sigma_0 * s * torch.exp(-self.sigma_0 * (s + i))) / self.sigma_0

    def _running(self, x: State, u: Control) -> Scalar:
        """Return the cost of a step at which the final size does not count, by way of any override of `forward`."""
        return call_in_context(self, x, u, {self: "before_last_step"})

    def terms(self) -> Sequence[CostFunction]:
        return [self] if self.final_size == "every_step" else [self._running, self]

    def weights(self, horizon: int, rng: np.random.Generator | None) -> Float[Tensor, "horizon terms"]:
        if self.final_size == "every_step":
            return super().weights(horizon, rng)
        return torch.tensor([[1.0, 0.0]] * (horizon - 1) + [[0.0, 1.0]], dtype=torch.float64)
