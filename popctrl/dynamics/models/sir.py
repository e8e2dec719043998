"""The controlled SIR epidemic."""

import torch

from popctrl.core import validate
from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import Dynamics, Flows, require_substeps

ByState = tuple[Scalar, Scalar, Scalar]


class SIR(Dynamics):
    """Susceptible, infected and removed, with waning immunity.

    In one step `beta * contact * S * I` are infected, `theta * I` recover and `xi * R` lose immunity.
    `substeps` splits the step into equal parts, which a fast disease needs.

    Examples:
        >>> x, u = torch.tensor([0.9, 0.1, 0.0]), torch.tensor([0.5, 0.5])
        >>> [round(share, 4) for share in SIR()(x, u).tolist()]
        [0.8775, 0.1195, 0.003]
    """

    state_names = ("S", "I", "R")
    control_names = ("prevention", "contact")
    initial_state = (0.9, 0.1, 0.0)
    _live_settings = ("beta", "theta", "xi", "substeps")

    def __init__(self, beta: float = 0.5, theta: float = 0.03, xi: float = 0.005, substeps: int = 1) -> None:
        super().__init__()
        self.substeps = validate.integer("substeps", substeps, 1, 10_000)
        self.beta = validate.number("beta", beta, 0)
        self.theta = validate.number("theta", theta, 0)
        self.xi = validate.number("xi", xi, 0)
        rates = {"beta": self.beta, "theta": self.theta, "xi": self.xi}
        fastest = max(rates, key=rates.__getitem__)
        require_substeps(fastest, "the rate", rates[fastest], substeps)
        self.parameter_ranges = dict.fromkeys(rates, (0.0, float(substeps)))

    def floats_per_step(self) -> int:
        return self.substeps * super().floats_per_step()

    def forward(self, x: State, u: Control) -> State:
        return torch.stack(self._integrate(x, u)[0], -1)

    def arrivals(self, x: State, u: Control) -> State:
        """Return the incidence: how much enters each state during the step, whatever leaves it."""
        return torch.stack([torch.stack(flows, -1) for flows in self._integrate(x, u)[1]]).sum(0)

    def flows(self, x: State, u: Control) -> Flows:
        """Return the share of the population that moves from each source to each target, in the first substep."""
        waned, infected, recovered = self._integrate(x, u, 1)[1][0]
        return {("S", "I"): infected, ("I", "R"): recovered, ("R", "S"): waned}

    def _integrate(self, x: State, u: Control, substeps: int | None = None) -> tuple[ByState, list[ByState]]:
        """Return the state after `substeps` Euler steps, by default all, and what enters each state in each of them."""
        s, i, r = x.unbind(-1)
        transmission = u[..., 1] * (self.beta / self.substeps)
        theta, xi = self.theta / self.substeps, self.xi / self.substeps
        entering = []
        for _ in range(substeps or self.substeps):
            infected, recovered, waned = transmission * s * i, theta * i, xi * r
            s, i, r = s - infected + waned, i + infected - recovered, r + recovered - waned
            entering.append((waned, infected, recovered))
        return (s, i, r), entering
