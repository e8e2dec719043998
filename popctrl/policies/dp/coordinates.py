"""The state of dynamic programming, and the coordinates in which a grid covers it.

A *state* here is the model's, followed by what the policy must remember: the budget that is left, if there is one, and
the greatest value so far of each peak cost. A *point* is a state in the grid's coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from popctrl.solvers.grid import Points

States = Float[np.ndarray, "n state"]


@dataclass(frozen=True)
class Coordinates:
    """Maps states to the points of a box, and back.

    Shares become fractions by stick-breaking: the first is a share itself, the second is a share of the rest, and so
    on. The box [0, 1]^(d - 1) is then the whole simplex, and no cell sticks out of it. Whole individuals are counted
    instead, so that each possible state is a node.

    Attributes:
        size: the number of the model's states.
        order: on the simplex, the states in the order in which they get a coordinate. The last gets none.
        population: the number of individuals, if they are counted.
    """

    size: int
    order: Sequence[int] | None = None
    population: int | None = None

    @property
    def free(self) -> int:
        """The number of coordinates that the model's states take."""
        return self.size - (self.order is not None)

    def points(self, states: States) -> Points:
        if self.order is None:
            return states
        shares = [states[:, k] for k in self.order]
        if self.population is not None:  # rounding the running sums keeps the total
            sums = (self.population * np.cumsum(shares[:-1], 0).clip(0, 1)).round()
            own = list(np.diff(sums, axis=0, prepend=0))
        else:
            own = [shares[k] / np.maximum(sum(shares[k:]), 1e-300) for k in range(self.free)]
        return np.stack([*own, *states[:, self.size :].T], -1)

    def states(self, points: Points) -> States:
        """Return the state at each point. Where counts exceed the population, the last share is negative."""
        if self.order is None:
            return points
        shares, rest = np.empty((len(points), self.size)), np.ones(len(points))
        for k, column in zip(self.order[:-1], points.T, strict=False):
            shares[:, k] = column * rest if self.population is None else column / self.population
            rest = rest - shares[:, k]
        if self.population is not None:
            rest = (self.population - points[:, : self.free].sum(-1)) / self.population
        shares[:, self.order[-1]] = rest
        return np.concatenate([shares, points[:, self.free :]], -1)
