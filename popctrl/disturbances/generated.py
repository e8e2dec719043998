"""Shocks that follow a rule."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch

from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.core.randomness import stream
from popctrl.core.shapes import VectorLike
from popctrl.disturbances.base import Disturbance, ShockLaw, Shocks
from popctrl.dynamics.base import Dynamics, checked_state

_SAMPLE = 2**16  # the shocks that stand for a continuous law


class _Generated(Disturbance):
    """The base of the shocks that have one strength, `gamma`, whenever they occur."""

    _live_settings: ClassVar[tuple[str, ...]] = ("gamma",)

    def __init__(self, dynamics: Dynamics, gamma: float = 0.01) -> None:
        super().__init__()
        self.size = len(dynamics.state_names)
        self.gamma = validate.number("gamma", gamma, 0, 1)

    def _at_every_step(self, w: np.ndarray) -> Shocks:
        """Return the shocks with the values `w` and the same strength at every step."""
        return torch.full((len(w),), self.gamma, dtype=torch.float64), torch.from_numpy(w)

    def _sampled_law(self) -> ShockLaw:
        """Return a large sample of the shocks, from a stream that no run draws from."""
        gamma, w = self(_SAMPLE, stream(0, "shock law"))
        return ShockLaw(gamma, w, torch.full_like(gamma, 1 / _SAMPLE))


class BernoulliDisturbance(_Generated):
    """With this `probability` at each step, a share `gamma` is replaced by `w`: by default, the second state."""

    _live_settings = ("probability", "w")

    def __init__(
        self, dynamics: Dynamics, gamma: float = 0.01, probability: float = 0.2, w: VectorLike | None = None
    ) -> None:
        super().__init__(dynamics, gamma)
        self.probability = validate.number("probability", probability, 0, 1)
        self.w = checked_state(dynamics, "w", {dynamics.state_names[:2][-1]: 1} if w is None else w)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        return torch.from_numpy(self.gamma * (rng.random(horizon) < self.probability)), self.w.expand(horizon, -1)

    def shock_law(self) -> ShockLaw:
        chances = self.w.new_tensor([1 - self.probability, self.probability])
        return ShockLaw(self.w.new_tensor([0, self.gamma]), self.w.expand(2, -1), chances)


class UniformDisturbance(_Generated):
    """At each step a share `gamma` is replaced by w, which has uniform random entries, divided by their sum."""

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        draws = 1 - rng.random((horizon, self.size))
        return self._at_every_step(draws / draws.sum(1, keepdims=True))

    def shock_law(self) -> ShockLaw:
        return self._sampled_law()


class DirichletDisturbance(_Generated):
    """At each step a share `gamma` is replaced by a Dirichlet w. A small `concentration` puts it near a corner."""

    _live_settings = ("concentration",)

    def __init__(self, dynamics: Dynamics, gamma: float = 0.2, concentration: float = 0.3) -> None:
        super().__init__(dynamics, gamma)
        self.concentration = validate.positive("concentration", concentration)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        return self._at_every_step(rng.dirichlet(np.full(self.size, self.concentration), horizon))

    def shock_law(self) -> ShockLaw:
        return self._sampled_law()


class SinusoidDisturbance(_Generated):
    """`w_t = amplitude sin(2 pi t / period)` in every coordinate of a system on R^n, plus Gaussian noise.

    `noise` is its standard deviation.
    """

    _live_settings = ("amplitude", "period", "noise")

    def __init__(self, dynamics: Dynamics, amplitude: float = 1.0, period: float = 50.0, noise: float = 0.0) -> None:
        super().__init__(dynamics, 1.0)
        if dynamics.on_simplex:
            raise PopctrlError("a sinusoid is not a distribution. Use dynamics=lds, or another disturbance.")
        self.amplitude = validate.number("amplitude", amplitude)
        self.period = validate.positive("period", period)
        self.noise = validate.number("noise", noise, 0)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        wave = self.amplitude * np.sin(2 * math.pi * np.arange(1, horizon + 1) / self.period)
        return self._at_every_step(wave[:, None] + self.noise * rng.normal(size=(horizon, self.size)))

    def shock_law(self) -> ShockLaw | None:
        return None if self.amplitude else self._sampled_law()


class ImpulseDisturbance(_Generated):
    """One shock of the strength `gamma`, drawn from `choices` (by default the corners), at `step` (or half-way)."""

    _live_settings = ("choices", "step")

    def __init__(
        self,
        dynamics: Dynamics,
        gamma: float = 0.5,
        choices: Sequence[VectorLike] | None = None,
        step: int | None = None,
    ) -> None:
        super().__init__(dynamics, gamma)
        options = [{name: 1} for name in dynamics.state_names] if choices is None else choices
        self.choices = [checked_state(dynamics, "choices", w) for w in validate.sequence("choices", options, 1)]
        self.step = None if step is None else validate.integer("step", step)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        step = horizon // 2 if self.step is None else validate.integer("step", self.step, 1, horizon)
        gamma = self.gamma * (torch.arange(1, horizon + 1) == step).double()
        return gamma, self.choices[rng.integers(len(self.choices))].expand(horizon, -1)
