"""A finite population of whole individuals who move at random, which gives demographic noise."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.binomial import binomial
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import note, warn
from popctrl.core.randomness import chances
from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import disturb
from popctrl.dynamics.base import Dynamics, arrivals, defines
from popctrl.dynamics.routes import MOST_TURNS, Amounts, Move, Routes, amounts
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.rollout.by_row import by_row

Counts = Float[Tensor, "replicates d"]
_ROUNDING = 1e-6  # of an individual
_SHARE_ROUNDING = 1e-12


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
            raise SettingError(
                "population",
                "is for a model of shares. This one's states are on R^n; leave it null. If they are shares, add a "
                "state for the rest of the population, and put the model on the simplex.",
            )
        self._routes, self._has_arrivals = Routes.of(dynamics), defines(dynamics, "arrivals")
        if self._routes is not None:
            self._routes.require_consistent(dynamics, counted)
        elif isinstance(dynamics, Equations) and not dynamics._is_map:  # noqa: SLF001
            note(
                "The equations show no flows, so the population is drawn anew at each step, which is far noisier. "
                "For random flows, write each as a term of its own that one state loses and another gains."
            )

    def under(self, seed: int) -> "Individuals":
        """Return the same population, with the draws of another seed."""
        other = copy.copy(self)
        vars(other)["_seed"] = seed
        return other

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
        self,
        dynamics: Dynamics,
        t: int,
        x: State,
        u: Control,
        gamma: Scalar,
        inflow: State,
        values: Mapping[str, Tensor],
    ) -> tuple[State, State | None]:
        """Return the state after step t, and the arrivals (incidence) in each state if the model defines them.

        `values` are the step's parameters, as `by_row` takes them. The individuals that a shock brings do not count as
        arrivals.
        """
        size, routes = x.shape[-1], self._routes
        draws = 2 * size + (0 if routes is None else routes.substeps * len(routes.sources))
        uniforms = iter(chances(self._seed, "individuals", t, len(x), draws).unbind(-1))
        everyone = torch.full_like(gamma, self.population)
        if routes is None:
            counts = _multinomial(everyone, disturb(by_row(dynamics, x, u, values), gamma, inflow), uniforms)
            expected = by_row(dynamics, x, u, values, arrivals) if self._has_arrivals else None
            entered = None if expected is None else _binomial(everyone.unsqueeze(-1), expected, uniforms)
        else:
            flows = partial(by_row, dynamics, u=u, values=values, function=amounts)
            counts, entered = self._chain_binomial(flows, routes, t, (x * self.population).round(), uniforms)
            if gamma.any():
                replaced = _binomial(counts, gamma.unsqueeze(-1).expand_as(counts), uniforms)
                counts = counts - replaced + _multinomial(replaced.sum(-1), inflow, uniforms)
        return counts / self.population, None if entered is None else entered / self.population

    def _chain_binomial(
        self, flows: Callable[[State], Amounts], routes: Routes, t: int, counts: Counts, uniforms: Iterator[Scalar]
    ) -> tuple[Counts, Counts]:
        """Return the counts after all substeps, and how many individuals entered each state.

        Flows may take more from a state than it holds, as those of a map that is written as a difference do. The rest
        is then taken from those who have just arrived there, so that the mean is still the model's next state.
        """
        entered, change = torch.zeros_like(counts), routes.change.to(counts)
        for substep in range(routes.substeps):
            wanted = flows(counts / self.population) * self.population
            expected, draws = counts, uniforms
            for turn in range(MOST_TURNS):
                moves, expected, wanted = routes.turn(expected, wanted)
                counts, coming = _moved(counts, moves, [next(draws) for _ in routes.sources])
                entered = entered + coming
                if not (wanted @ change).abs().gt(_ROUNDING + _SHARE_ROUNDING * self.population).any():
                    break
                more = chances(self._seed, f"individuals {substep} {turn}", t, len(counts), len(routes.sources))
                draws = iter(more.unbind(-1))
            else:
                raise PopctrlError(
                    f"At step {t}, the flows of the finite population take more from a state than it holds and gains. "
                    "A step is too long for them: raise dynamics.substeps."
                )
        return counts, entered


def _moved(counts: Counts, moves: Sequence[Move], quantiles: Sequence[Scalar]) -> tuple[Counts, Counts]:
    """Return the counts after a draw of these moves, and the arrivals. Each route has one of the `quantiles`."""
    staying, coming = counts.clone(), torch.zeros_like(counts)
    for route, source, target, chance in moves:
        moved = binomial(staying[:, source], chance, quantiles[route])
        staying[:, source] -= moved
        coming[:, target] += moved
    return staying + coming, coming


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
