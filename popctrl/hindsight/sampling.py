"""Starts for a search under a stopping condition, whose stopping step has no gradient.

A random scan of the class is refined by an evolution strategy: each generation perturbs the best members so far.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.progress import Stage, during
from popctrl.core.randomness import stream
from popctrl.core.shapes import Rows
from popctrl.hindsight.comparator import PolicyClass
from popctrl.hindsight.ranking import breach_and_cost, members_at_once

_SCANNED = 256
_PARENTS, _OFFSPRING = 8, 96
_GENERATIONS_A_NUMBER, _MOST_GENERATIONS = 12, 48  # a member with more numbers gets more generations
_SMALLEST_MOVE = 1e-4  # relative to the distance between two random members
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
    parents = _best(family, torch.cat([starts, family.landmarks(), scan]))
    with during(Stage("generations sampled", generations)) as stage:
        for _ in range(generations):
            # Offspring come first and so win a tie, which lets the members drift along a plateau to its next step.
            parents = _best(family, torch.cat([_offspring(parents, scan, rng), parents]))
            stage.count()
    return parents[:_KEPT]


def _offspring(parents: Rows, scan: Rows, rng: np.random.Generator) -> Rows:
    """Return parents that have moved by a difference of two random members, or of two parents, at a random scale."""

    def differences(members: Rows) -> Rows:
        first, second = rng.integers(len(members), size=(2, _OFFSPRING // 2))
        return members[first] - members[second]

    scales = np.concatenate([_SMALLEST_MOVE ** rng.random(_OFFSPRING // 2), rng.exponential(1, _OFFSPRING // 2)])
    moves = torch.cat([differences(scan), differences(parents)]) * scan.new_tensor(scales)[:, None, None, None]
    return parents[rng.integers(len(parents), size=(2, _OFFSPRING)).min(0)] + moves


def _best(family: PolicyClass, z: Rows) -> Float[Tensor, "parents replicates rows m"]:
    """Return the best of these points, once they have been moved into the class. A lesser breach comes first."""
    limits, z = family.scenario.limits, family.region.project(z)
    z = limits.snapped(z) if limits.choices and family._searches_levels else z  # noqa: SLF001
    at_once = members_at_once(family)
    breach, cost = map(torch.cat, zip(*(breach_and_cost(family, some) for some in z.split(at_once)), strict=True))
    order = torch.from_numpy(np.lexsort([cost.numpy(force=True), breach.numpy(force=True)], 0)[:_PARENTS])
    return z.take_along_dim(order.to(z.device)[..., None, None], 0)
