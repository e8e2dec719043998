"""An evolution strategy, for searches without a gradient: each generation perturbs the best members so far."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.progress import Stage, during

Members = Float[Tensor, "members ..."]
PARENTS = 8


def evolved(
    best_of: Callable[[Members], Members],
    starts: Members,
    scan: Members,
    rng: np.random.Generator,
    generations: int,
    offspring: int = 96,
    smallest_move: float = 1e-4,
) -> Members:
    """Return the parents after so many generations, the best first.

    Args:
        best_of: moves points into the allowed set, and returns the `PARENTS` best in order. The earlier wins a tie.
        starts: the points from which the first parents are chosen.
        scan: random members, whose differences set the scale of the moves.
        smallest_move: relative to the distance between two random members.
    """
    parents = best_of(starts)
    with during(Stage("generations sampled", generations)) as stage:
        for _ in range(generations):
            # Offspring come first and so win a tie, which lets the members drift along a plateau to its next step.
            parents = best_of(torch.cat([_offspring(parents, scan, rng, offspring // 2, smallest_move), parents]))
            stage.count()
    return parents


def _offspring(parents: Members, scan: Members, rng: np.random.Generator, half: int, smallest_move: float) -> Members:
    """Return parents that have moved by a difference of two random members, or of two parents, at a random scale."""

    def differences(members: Members) -> Members:
        first, second = rng.integers(len(members), size=(2, half))
        return members[first] - members[second]

    scales = scan.new_tensor(np.concatenate([smallest_move ** rng.random(half), rng.exponential(1, half)]))
    moves = torch.cat([differences(scan), differences(parents)]) * scales.reshape(-1, *[1] * (scan.ndim - 1))
    return parents[rng.integers(len(parents), size=(2, 2 * half)).min(0)] + moves
