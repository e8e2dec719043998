"""The sequences of shocks that an adversary tries: simple patterns at first, and then variations of the worst ones."""

import numpy as np
from jaxtyping import Float

Sequence = Float[np.ndarray, "horizon d"]
Sequences = Float[np.ndarray, "sequences horizon d"]


class ShockProposals:
    """Draws sequences of w from `rng`. Each w is a distribution, or off the simplex has entries from -1 to 1."""

    def __init__(self, horizon: int, size: int, on_simplex: bool, rng: np.random.Generator) -> None:
        self.horizon, self.size, self.on_simplex, self.rng = horizon, size, on_simplex, rng

    def corners(self, directions: np.ndarray) -> np.ndarray:
        """Return the allowed w that goes furthest in each direction."""
        if self.on_simplex:
            return np.eye(self.size)[directions.argmax(-1)]
        return np.where(directions < 0, -1.0, 1.0)

    def first(self, count: int) -> Sequences:
        """Return so many patterns: the centre, constant corners, and corners that take turns at various speeds."""
        centre = np.full((1, self.size), self.on_simplex / self.size)
        units = self.rng.permutation(np.eye(self.size))
        points = np.concatenate([centre, self.corners(units if self.on_simplex else np.concatenate([units, -units]))])
        constant = [np.tile(w, (self.horizon, 1)) for w in points[: count // 3]]
        lengths = np.geomspace(1, max(self.horizon / 2, 1), count - len(constant) - 1).round().astype(int)
        return np.stack([*constant, self._random_corners(self.horizon), *map(self._in_turns, lengths)])

    def varied(self, parent: Sequence, gradient: Sequence, other: Sequence) -> Sequence:
        """Return `parent` with one stretch of steps replaced.

        `gradient` is that of the regret under `parent`, and `other` is a second sequence to borrow from.
        """
        choices = (
            lambda: self.corners(gradient),
            lambda: (parent + self.corners(gradient)) / 2,
            lambda: np.tile(self._random_corners(1), (self.horizon, 1)),
            lambda: self._in_turns(self._length()),
            lambda: np.roll(parent, self.rng.choice([-1, 1]) * self._length(), 0),
            lambda: other,
        )
        length = max(self._length(), self._length())
        begin = int(np.clip(self.rng.integers(1 - length, self.horizon), 0, self.horizon - length))
        child = parent.copy()
        child[begin : begin + length] = choices[self.rng.integers(len(choices))]()[begin : begin + length]
        return child

    def _length(self) -> int:
        """Return a number of steps up to the horizon, which is uniform on a logarithmic scale."""
        return int((self.horizon + 1) ** self.rng.random())

    def _random_corners(self, count: int) -> np.ndarray:
        return self.corners(self.rng.normal(size=(count, self.size)))

    def _in_turns(self, length: int) -> Sequence:
        """Return a sequence in which two opposed corners take turns, each for `length` steps."""
        direction = self.rng.normal(size=self.size)
        return self.corners(np.stack([direction, -direction]))[np.arange(self.horizon) // length % 2]
