"""The exact distribution of a finite population's next state, of which `simulation/individuals.py` takes one draw."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.routes import MOST_TURNS, Routes, amounts

Rows = Float[np.ndarray, "rows any"]
_NEGLIGIBLE = 1e-12  # outcomes that are less likely are left out
_REACH = 7  # standard deviations, and as many individuals more. Counts further from the mean are negligible
_MOST_OUTCOMES = 6_000_000
_ROUNDING = 1e-6  # of an individual


class TooManyOutcomes(Exception):
    """The distribution of the next state is too large to be listed."""


class Branches(NamedTuple):
    """Possible counts of individuals. Each has the row of the state and control from which it came, and its chance."""

    rows: Int[np.ndarray, " n"]
    counts: Int[np.ndarray, "n places"]
    chances: Float[np.ndarray, " n"]


@lru_cache(maxsize=4)
def _log_factorials(most: int) -> Float[np.ndarray, " n"]:
    return np.array([math.lgamma(k + 1) for k in range(most + 1)])


def _moved(
    before: Branches, source: int, target: int, chance: Float[np.ndarray, " n"]
) -> tuple[Branches, Int[np.ndarray, " more"]]:
    """Split each branch by how many individuals move, each with this chance. Also return each new branch's parent."""
    trials, chance = before.counts[:, source], np.nan_to_num(chance).clip(0, 1)
    reach = _REACH * (np.sqrt(trials * chance * (1 - chance)) + ((chance > 0) & (chance < 1)))
    low = np.ceil(trials * chance - reach).clip(0, trials).astype(int)
    sizes = np.floor(trials * chance + reach).clip(0, trials).astype(int) - low + 1
    if sizes.sum() > _MOST_OUTCOMES:
        raise TooManyOutcomes
    parents = np.repeat(np.arange(len(sizes)), sizes)
    moving = np.arange(len(parents)) + (low - sizes.cumsum() + sizes)[parents]
    staying, factorials = trials[parents] - moving, _log_factorials(int(before.counts[:1].sum()))
    of_move, of_stay = (np.log(np.maximum(each, 1e-300))[parents] for each in (chance, 1 - chance))
    ways = factorials[trials][parents] - factorials[moving] - factorials[staying]
    chances = before.chances[parents] * np.exp(ways + moving * of_move + staying * of_stay)
    kept = chances > _NEGLIGIBLE
    parents, moving = parents[kept], moving[kept]
    counts = before.counts[parents]
    counts[:, source] -= moving
    counts[:, target] += moving
    return Branches(before.rows[parents], counts, chances[kept]), parents


def _dealt(branches: Branches, pool: int, weights: Rows) -> Branches:
    """Deal the individuals of the place `pool` out to the first places: a multinomial, by each row's weights."""
    weights = weights.clip(min=0)
    shares = weights / np.maximum(weights[:, ::-1].cumsum(-1)[:, ::-1], 1e-300)
    for k in range(weights.shape[1]):
        branches, _ = _moved(branches, pool, k, shares[branches.rows, k])
    return branches


def _merged(branches: Branches, size: int) -> Branches:
    """Join the branches of a row that have the same counts in their first `size` places. The others must be empty."""
    base = int(branches.counts[:1].sum()) + 1
    keys = np.ravel_multi_index(
        (branches.rows, *branches.counts[:, 1:size].T), (len(branches.rows) + branches.rows.max(), *[base] * (size - 1))
    )
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    return Branches(branches.rows[first], branches.counts[first], np.bincount(places, branches.chances))


def multinomial(population: int, shares: Rows) -> Branches:
    """Return the next generation of a model without flows, which is drawn from these shares (Wright-Fisher)."""
    rows, size = shares.shape
    counts = np.zeros((rows, size + 1), np.int32)
    counts[:, size] = population
    found = _dealt(Branches(np.arange(rows), counts, np.ones(rows)), size, shares)
    return found._replace(counts=found.counts[:, :size])


def chain_binomial(
    dynamics: Dynamics, routes: Routes, counts: Int[np.ndarray, "rows d"], u: Rows, gamma: float, inflow: np.ndarray
) -> Branches:
    """Return the counts after a step of a model with flows, and after a shock that replaces each with chance gamma."""
    size, population, change = routes.size, int(counts[0].sum()), routes.change
    # Those who have moved in this turn wait in a second set of places, as nobody moves twice in one.
    branches = Branches(np.arange(len(counts)), np.pad(counts, ((0, 0), (0, size))), np.ones(len(counts)))
    for _ in range(routes.substeps):
        expected = torch.from_numpy(branches.counts[:, :size].astype(float))
        wanted = amounts(dynamics, expected / population, torch.from_numpy(u[branches.rows])).double() * population
        origins = np.arange(len(expected))
        for _ in range(MOST_TURNS):
            moves, expected, wanted = routes.turn(expected, wanted)
            for _, source, target, chance in moves:
                if (chance > 0).any():
                    branches, parents = _moved(branches, source, size + target, chance.numpy()[origins])
                    origins = origins[parents]
            branches.counts[:, :size] += branches.counts[:, size:]
            branches.counts[:, size:] = 0
            if not ((wanted @ change).abs() > _ROUNDING).any():
                break
        branches = _merged(branches, size)
    if gamma > 0:
        for source in range(size):
            branches, _ = _moved(branches, source, size, np.full(len(branches.rows), gamma))
        branches = _merged(_dealt(branches, size, np.broadcast_to(inflow, (len(counts), size))), size)
    return branches._replace(counts=branches.counts[:, :size])
