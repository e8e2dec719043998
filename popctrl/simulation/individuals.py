"""A finite population of whole individuals who move at random, which gives demographic noise."""

from collections.abc import Iterator, Sequence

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
    """Draws the steps of a finite population.

    A model with flows becomes a chain binomial: each individual takes a route with the probability that gives that
    flow on average. In any other model, the next generation is a multinomial draw from the model's shares, as in the
    Wright-Fisher model. A shock replaces each individual with the probability gamma. Every draw inverts a distribution
    at a uniform number that belongs to its replicate, step and route, so policies meet common random numbers.
    """

    def __init__(self, dynamics: Dynamics, population: int, seed: int, counted: Sequence[int]) -> None:
        """`counted` has the indices of the states whose arrivals are reported."""
        self.population, self._seed = validate.population(population), seed
        if not dynamics.on_simplex:
            raise SettingError("population", "is for a model of shares. This one's states are on R^n; leave it null.")
        self._routes, self._has_arrivals = Routes.of(dynamics), defines(dynamics, "arrivals")
        if self._routes is not None:
            self._routes.require_consistent(dynamics, counted)
        elif isinstance(dynamics, Equations):
            note(
                "The equations show no flows, so the population is drawn anew at each step, which is far noisier. "
                "For random flows, write each as a term of its own that one state loses and another gains."
            )

    def rounded(self, dynamics: Dynamics, start: Float[Tensor, " d"]) -> Float[Tensor, " d"]:
        """Return the nearest state of whole individuals, by largest remainders, and note any change."""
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
        """Return the state after step t, and the arrivals (incidence) in each state if the model defines them.

        The individuals that a shock brings do not count as arrivals.
        """
        size, routes = x.shape[-1], self._routes
        draws = 2 * size + (0 if routes is None else routes.substeps * len(routes.sources))
        uniforms = iter(chances(self._seed, "individuals", t, len(x), draws).unbind(-1))
        everyone = torch.full_like(gamma, self.population)
        if routes is None:
            counts = _multinomial(everyone, disturb(dynamics(x, u), gamma, inflow), uniforms)
            expected = arrivals(dynamics, x, u) if self._has_arrivals else None
            entered = None if expected is None else _binomial(everyone.unsqueeze(-1), expected, uniforms)
        else:
            counts, entered = self._chain_binomial(dynamics, routes, (x * self.population).round(), u, uniforms)
            if gamma.any():
                replaced = _binomial(counts, gamma.unsqueeze(-1).expand_as(counts), uniforms)
                counts = counts - replaced + _multinomial(replaced.sum(-1), inflow, uniforms)
        return counts / self.population, None if entered is None else entered / self.population

    def _chain_binomial(
        self, dynamics: Dynamics, routes: Routes, counts: Counts, u: Control, uniforms: Iterator[Scalar]
    ) -> tuple[Counts, Counts]:
        """Return the counts after all substeps, and how many individuals entered each state."""
        entered = torch.zeros_like(counts)
        for _ in range(routes.substeps):
            expected = amounts(dynamics, counts / self.population, u).clamp(min=0) * self.population
            # One route after another takes from those who have not moved yet.
            staying, expected_to_stay, coming = counts.clone(), counts.clone(), torch.zeros_like(counts)
            for source, target, mean in zip(routes.sources, routes.targets, expected.unbind(-1), strict=True):
                moved = binomial(staying[:, source], mean / expected_to_stay[:, source], next(uniforms))
                staying[:, source] -= moved
                expected_to_stay[:, source] -= mean
                coming[:, target] += moved
            counts, entered = staying + coming, entered + coming
        return counts, entered


def _binomial(counts: Counts, chance: State, uniforms: Iterator[Scalar]) -> Counts:
    """Return an independent binomial draw for each state."""
    return binomial(counts, chance, torch.stack([next(uniforms) for _ in range(chance.shape[-1])], -1))


def _multinomial(total: Scalar, weights: State, uniforms: Iterator[Scalar]) -> Counts:
    """Return a multinomial draw, as one conditional binomial after another."""
    weights, parts = weights.clamp(min=0), []
    for chance in (weights / weights.flip(-1).cumsum(-1).flip(-1)).unbind(-1):
        parts.append(binomial(total, chance, next(uniforms)))
        total = total - parts[-1]
    return torch.stack(parts, -1)
