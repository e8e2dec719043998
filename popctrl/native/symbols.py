"""Arrays of a graph's nodes, with NumPy's broadcasting and Python's operators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np

from popctrl.native.graph import ZERO, Graph

Numbers = np.ndarray[Any, np.dtype[np.int64]]


@dataclass(frozen=True, eq=False)
class Symbols:
    graph: Graph
    numbers: Numbers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    def like(self, numbers: Any) -> "Symbols":
        return Symbols(self.graph, np.asarray(numbers, np.int64))

    def lift(self, value: "Value") -> "Symbols":
        return value if isinstance(value, Symbols) else self.like(self.graph.constant(value))

    def apply(self, operation: str, *others: "Value") -> "Symbols":
        """Apply the operation entry by entry, with this array as its first argument."""
        entries = np.broadcast(self.numbers, *(self.lift(other).numbers for other in others))
        self.graph.reserve(entries.size)
        results = [self.graph.apply(operation, *map(int, arguments)) for arguments in entries]
        return self.like(np.array(results, np.int64).reshape(entries.shape))

    def _reflected(self, operation: str, other: "Value") -> "Symbols":
        return self.lift(other).apply(operation, self)

    __add__, __radd__ = partialmethod(apply, "add"), partialmethod(_reflected, "add")
    __sub__, __rsub__ = partialmethod(apply, "sub"), partialmethod(_reflected, "sub")
    __mul__, __rmul__ = partialmethod(apply, "mul"), partialmethod(_reflected, "mul")
    __truediv__, __rtruediv__ = partialmethod(apply, "div"), partialmethod(_reflected, "div")
    __lt__, __gt__ = partialmethod(apply, "lt"), partialmethod(_reflected, "lt")
    __le__, __ge__ = partialmethod(apply, "le"), partialmethod(_reflected, "le")
    __and__, __or__ = partialmethod(apply, "and"), partialmethod(apply, "or")
    __neg__, __abs__ = partialmethod(apply, "neg"), partialmethod(apply, "abs")
    equals, differs = partialmethod(apply, "eq"), partialmethod(apply, "ne")
    choose = partialmethod(apply, "where")  # test.choose(a, b)
    exp, log, sqrt = partialmethod(apply, "exp"), partialmethod(apply, "log"), partialmethod(apply, "sqrt")

    def __getitem__(self, index: Any) -> "Symbols":
        return self.like(self.numbers[index])

    def is_nan(self) -> "Symbols":
        return self.differs(self)

    def maximum(self, other: "Value") -> "Symbols":
        """Return the greater of each pair. NaN wins, as in torch."""
        return ((self > other) | self.is_nan()).choose(self, other)

    def minimum(self, other: "Value") -> "Symbols":
        return ((self < other) | self.is_nan()).choose(self, other)

    def along(self, axis: int) -> list["Symbols"]:
        """Return the slices along an axis, each of which keeps that axis with the length 1."""
        numbers = np.atleast_1d(self.numbers)
        return [self.like(numbers.take([k], axis)) for k in range(numbers.shape[axis])]

    def joined(self, slices: Sequence["Symbols"], axis: int) -> "Symbols":
        return self.like(np.concatenate([part.numbers for part in slices], axis))

    def reduce(
        self, combine: Callable[["Symbols", "Symbols"], "Symbols"], axes: "Axes" = None, empty: int = ZERO
    ) -> "Symbols":
        """Reduce over the axes, which are kept with the length 1.

        Entries are combined in pairs, as a tree, so that few operations wait on each other.
        """
        chosen = [axes] if isinstance(axes, int) else axes or range(self.numbers.ndim)
        result = self
        for axis in chosen if self.numbers.ndim else ():
            rest = np.moveaxis(result.numbers, axis, 0)
            if not len(rest):
                rest = np.full((1, *rest.shape[1:]), empty)
            while (half := len(rest) // 2) > 0:
                paired = combine(self.like(rest[:half]), self.like(rest[half : 2 * half]))
                rest = np.concatenate([paired.numbers, rest[2 * half :]])
            result = self.like(np.moveaxis(rest, 0, axis))
        return result

    def sum(self, axes: "Axes" = None) -> "Symbols":
        return self.reduce(lambda a, b: a + b, axes)


Value = Symbols | float
Axes = int | Sequence[int] | None
