"""Starts for a search under a stopping condition, whose stopping step has no gradient.

A random scan of the class is refined by the evolution strategy of `solvers/evolution.py`.
"""

from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.randomness import stream
from popctrl.core.shapes import Rows
from popctrl.hindsight.comparator import PolicyClass
from popctrl.hindsight.ranking import breach_and_cost, leading, members_at_once
from popctrl.solvers.evolution import PARENTS, evolved

_SCANNED = 256
_GENERATIONS_A_NUMBER, _MOST_GENERATIONS = 12, 48  # a member with more numbers gets more generations
_KEPT = 2


def sampled_starts(family: PolicyClass, starts: Rows) -> Rows:
    """Return the best members that sampling finds for each replicate. The `starts` take part.

    All replicates share the random numbers, so a result does not depend on how many there are.
    """
    rng = stream(family.scenario.seed, f"sampling {family.name}")
    scan = torch.cat([family.sample(rng) for _ in range(_SCANNED)])
    if not len(scan):  # the class draws its own random members
        return scan
    generations = min(_GENERATIONS_A_NUMBER * scan[0, 0].numel(), _MOST_GENERATIONS)
    first = torch.cat([starts, family.landmarks(), scan])
    return evolved(partial(_best, family), first, scan, rng, generations)[:_KEPT]


def _best(family: PolicyClass, z: Rows) -> Float[Tensor, "parents replicates rows m"]:
    """Return the best of these points, once they have been moved into the class. A lesser breach comes first."""
    limits, z = family.scenario.limits, family.region.project(z)
    z = limits.snapped(z) if limits.choices and family._searches_levels else z  # noqa: SLF001
    at_once = members_at_once(family)
    breach, cost = map(torch.cat, zip(*(breach_and_cost(family, some) for some in z.split(at_once)), strict=True))
    return leading(z, breach, cost, PARENTS)
