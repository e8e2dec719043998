"""A population of whole individuals, who move at random."""

from collections.abc import Iterator

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.randomness import binomial, chances
from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import disturb
from popctrl.dynamics.base import Dynamics, arrivals, defines
from popctrl.dynamics.routes import Routes, amounts
from popctrl.dynamics.symbolic.equations import Equations

Counts = Float[Tensor, "replicates d"]
_ROUNDING = 1e-6  # of an individual


class Individuals:
    """In a model with flows, each individual takes a route with the chance that gives that flow on average.

    In any other, the next generation is drawn from the model's shares. A shock replaces each individual with the
    chance gamma. Every draw inverts a distribution at a number that belongs to its replicate, step and route, so
    policies that act alike have much the same luck.
    """

    def __init__(self, dynamics: Dynamics, population: int, seed: int) -> None:
        self.population, self._seed = validate.population(population), seed
        if not dynamics.on_simplex:
            raise SettingError("population", "is for a model of shares. This one's states are on R^n; leave it null.")
        self._routes = Routes.of(dynamics)
        if self._routes is not None:
            self._routes.require_consistent(dynamics)
        elif isinstance(dynamics, Equations):
            note(
                "The equations show no flows, so the population is drawn anew at each step, which is far noisier. "
                "For random flows, write each as a term of its own that one state loses and another gains."
            )

    def rounded(self, dynamics: Dynamics, start: Float[Tensor, " d"]) -> Float[Tensor, " d"]:
        """The nearest state of whole individuals."""
        exact = start * self.population
        counts = exact.floor()
        counts[(counts - exact).argsort(stable=True)[: self.population - int(counts.sum())]] += 1
        if (counts - exact).abs().max() > _ROUNDING:
            lost = [name for name, gone in zip(dynamics.state_names, (counts == 0) & (exact > 0), strict=True) if gone]
            shown = f"start is rounded to whole individuals: {tensors.describe(counts, dynamics.state_names)}."
            if lost:
                warn(f"no one is in {', '.join(lost[:12])}, as the {shown}")
            else:
                note(f"The {shown}")
        return counts / self.population

    def step(
        self, dynamics: Dynamics, t: int, x: State, u: Control, gamma: Scalar, inflow: State
    ) -> tuple[State, State | None]:
        """The state after step t, and the share that entered each state if the model tells. Shocks are no arrivals."""
        size, routes = x.shape[-1], self._routes
        draws = 2 * size + (0 if routes is None else routes.substeps * len(routes.sources))
        luck = iter(chances(self._seed, "individuals", t, len(x), draws).unbind(-1))
        everyone = torch.full_like(gamma, self.population)
        if routes is None:
            counts = _divided(everyone, disturb(dynamics(x, u), gamma, inflow), luck)
            entered = (
                _each(everyone.unsqueeze(-1), arrivals(dynamics, x, u), luck) if defines(dynamics, "arrivals") else None
            )
        else:
            counts, entered = self._flowed(dynamics, routes, (x * self.population).round(), u, luck)
            if gamma.any():
                replaced = _each(counts, gamma.unsqueeze(-1).expand_as(counts), luck)
                counts = counts - replaced + _divided(replaced.sum(-1), inflow, luck)
        return counts / self.population, None if entered is None else entered / self.population

    def _flowed(
        self, dynamics: Dynamics, routes: Routes, counts: Counts, u: Control, luck: Iterator[Scalar]
    ) -> tuple[Counts, Counts]:
        entered = torch.zeros_like(counts)
        for _ in range(routes.substeps):
            expected = amounts(dynamics, counts / self.population, u).clamp(min=0) * self.population
            # One route after another takes from those who have not moved yet.
            staying, expected_to_stay, coming = counts.clone(), counts.clone(), torch.zeros_like(counts)
            for source, target, mean in zip(routes.sources, routes.targets, expected.unbind(-1), strict=True):
                moved = binomial(staying[:, source], mean / expected_to_stay[:, source], next(luck))
                staying[:, source] -= moved
                expected_to_stay[:, source] -= mean
                coming[:, target] += moved
            counts, entered = staying + coming, entered + coming
        return counts, entered


def _each(counts: Counts, chance: State, luck: Iterator[Scalar]) -> Counts:
    return binomial(counts, chance, torch.stack([next(luck) for _ in range(chance.shape[-1])], -1))


def _divided(total: Scalar, weights: State, luck: Iterator[Scalar]) -> Counts:
    """A multinomial draw."""
    weights, parts = weights.clamp(min=0), []
    for chance in (weights / weights.flip(-1).cumsum(-1).flip(-1)).unbind(-1):
        parts.append(binomial(total, chance, next(luck)))
        total = total - parts[-1]
    return torch.stack(parts, -1)
