"""The search in a class whose controls are rounded, as any policy's are under discrete limits.

Rounding has no gradient. So the class's own search runs on the relaxed problem, and its results are then played with
rounding. Mixtures of the best one with others are tried next, as rounding may have carried it over a limit.
"""

import torch

from popctrl.core.notes import note
from popctrl.core.progress import Stage, during
from popctrl.core.randomness import stream
from popctrl.core.shapes import Rows
from popctrl.hindsight.comparator import PolicyClass
from popctrl.hindsight.ranking import best_member, ended_as
from popctrl.solvers.lbfgs import Solution

_ROUNDS = 4
_LEAST_SHARE = 1e-3  # of the other member in a mixture
_MIXTURES = 32  # in each round


def search_rounded(family: PolicyClass, starts: Rows) -> Solution:
    """Return the best member that was found, by its cost as it is really played. It is no worse than any start."""
    note(f"The controls of the comparator {family.name} are rounded to keep the limits, as a policy's would be.")
    family._is_relaxed = True  # noqa: SLF001
    try:
        found = family.search(starts)
    finally:
        family._is_relaxed = False  # noqa: SLF001
    rng = stream(family.scenario.seed, f"rounded {family.name}")
    known = torch.cat([family.region.project(starts), found.point])
    best, centre = known, found.of_best(found.point).unsqueeze(0)
    with during(Stage("rounds of the search with rounding", _ROUNDS)) as stage:
        for _ in range(_ROUNDS):
            others = torch.cat([known, *(family.sample(rng) for _ in range(len(known)))])
            others = others[rng.integers(len(others), size=_MIXTURES)]
            shares = centre.new_tensor(_LEAST_SHARE ** (rng.random((_MIXTURES, 1, 1, 1)) ** 2))
            tried = torch.cat([best, centre.lerp(others, shares)])
            best, cost = best_member(family, tried, family._contains(tried))  # noqa: SLF001
            centre = best
            stage.count()
    return ended_as(found, best, cost)
