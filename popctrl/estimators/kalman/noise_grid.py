"""The sizes of the drift and of the noise among which a filter learns, and how likely each is at first."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate

Sizes = Float[Tensor, "... 3"]  # of the drift, of the noise in a report, and of the shocks to the state
KINDS = ("drift", "noise", "shocks")
Ladder = Mapping[float, float]  # standard deviations for a step, relative to what they disturb, and their first odds
_DRIFTS: Ladder = dict.fromkeys((0.002, 0.006, 0.015, 0.04, 0.1), 1)
_NOISES: Ladder = {0: 36, 0.03: 1, 0.08: 1, 0.2: 1, 0.5: 1}
# The largest lets a filter that has lost the track find it again.
_SHOCKS: Ladder = {0: 18, 0.01: 1, 0.04: 1, 0.6: 0.02}
# A model that must drift is a rough one, for which no noise is only as likely as some.
IF_DRIFTING: tuple[Ladder, Ladder, Ladder] = _DRIFTS, {**_NOISES, 0: 4}, {**_SHOCKS, 0: 2}
IF_STEADY: tuple[Ladder, Ladder, Ladder] = {0: 1}, _NOISES, _SHOCKS
ANY_SIZE: Ladder = {0: 63} | {4.0**-k: 1 for k in range(-1, 6)}  # for states of either sign, relative to the start
_SWITCHING = 0.003  # the chance in a step that a size is drawn afresh


@dataclass(frozen=True)
class NoiseGrid:
    """A guess takes one rung of each ladder."""

    sizes: Float[Tensor, "guesses 3"]
    weights: Float[Tensor, " guesses"]
    switching: Float[Tensor, "guesses guesses"]

    @classmethod
    def of(cls, *ladders: Ladder) -> "NoiseGrid":
        rungs, odds = zip(
            *(torch.tensor(list(ladder.items()), dtype=torch.float64).T for ladder in ladders), strict=True
        )
        firsts = [each / each.sum() for each in odds]
        moves = [(1 - _SWITCHING) * torch.eye(len(first), dtype=first.dtype) + _SWITCHING * first for first in firsts]
        return cls(torch.cartesian_prod(*rungs), reduce(torch.kron, firsts), reduce(torch.kron, moves))


def ladder(key: str, size: float | None, usual: Ladder) -> Ladder:
    """A size that is given is not learnt."""
    return usual if size is None else {validate.number(key, size, 0): 1}
