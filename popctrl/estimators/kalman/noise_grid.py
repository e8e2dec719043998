"""The levels of drift, measurement noise and process noise among which the filter bank learns, and their priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.estimators.kalman.coordinates import Coordinates

# The standard deviations of the parameters' drift, of the measurement noise, and of the process noise in the state.
NoiseLevels = Float[Tensor, "... 3"]
Odds = dict[float, float]  # from a standard deviation for one step, relative to what it disturbs, to its prior odds
_DRIFTS: Odds = dict.fromkeys((0.002, 0.006, 0.015, 0.04, 0.1), 1)
_NOISES: Odds = {0: 36, 0.03: 1, 0.08: 1, 0.2: 1, 0.5: 1}
_SHOCKS: Odds = {0: 18, 0.01: 1, 0.04: 1, 0.6: 0.02}  # the largest lets a filter that has lost track find it again
_EITHER_SIGN = {0: 63} | {4.0**-k: 1 for k in range(-1, 6)}  # for states that may be negative, relative to the start
_SWITCHING = 0.003  # the probability in a step that a level is drawn afresh from its prior


@dataclass(frozen=True)
class NoiseGrid:
    """The grid of noise levels. Each filter of the bank assumes one combination of them.

    Attributes:
        weights: the prior probability of each filter.
        switching: the probability that one filter's levels turn into another's in a step.
    """

    levels: Float[Tensor, "filters 3"]
    weights: Float[Tensor, " filters"]
    switching: Float[Tensor, "filters filters"]

    @classmethod
    def of(cls, given: Mapping[str, float | None], drifts: bool, coordinates: Coordinates) -> "NoiseGrid":
        """Return the grid for the `given` settings of the three levels. One that is None is learnt."""
        # A model whose parameters must drift is a rough one, for which no noise is only as likely as some.
        usual: list[Odds] = [_DRIFTS, _NOISES | {0: 4}, _SHOCKS | {0: 2}] if drifts else [{0: 1}, _NOISES, _SHOCKS]
        if coordinates.offset is None:
            usual[1:] = [{coordinates.unit * level: odds for level, odds in _EITHER_SIGN.items()}] * 2
        levels, priors, switching = [], [], []
        for (key, level), learnt in zip(given.items(), usual, strict=True):
            axis = learnt if level is None else {validate.number(key, level, 0): 1}
            values, odds = torch.tensor(list(axis.items()), dtype=torch.float64).T
            levels.append(values)
            priors.append(odds / odds.sum())
            switching.append((1 - _SWITCHING) * torch.eye(len(odds), dtype=odds.dtype) + _SWITCHING * priors[-1])
        return cls(torch.cartesian_prod(*levels), reduce(torch.kron, priors), reduce(torch.kron, switching))
