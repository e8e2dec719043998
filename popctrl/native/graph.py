"""Scalar arithmetic as a graph. Equal nodes are one node, and each comes after its arguments."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Node = tuple[Any, ...]  # ("constant", hex), ("input", array, index), or an operation and the numbers of its arguments

# Compiled code calls these functions in the C library, under the same names.
LIBRARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "fmod")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{name: getattr(np, name) for name in ("pow", "hypot", "floor", "ceil", "trunc", "rint")},
    "erf": math.erf,
    "erfc": math.erfc,
}
# These operations give 0 or 1.
TESTS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "eq", "ne")},
    "and": lambda a, b: a != 0 and b != 0,
    "or": lambda a, b: a != 0 or b != 0,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    "div": np.divide,
    "sqrt": np.sqrt,
    "single": np.float32,  # rounds as float32 does
    "where": lambda test, a, b: a if test != 0 else b,
    **LIBRARY,
    **TESTS,
}
ZERO, ONE = 0, 1  # the first two nodes of every graph


class Unsupported(Exception):
    """The code cannot be compiled. The message says why, as the rest of a sentence that begins with "it"."""


class Graph:
    """A list of nodes, each known by its index. It refuses to grow beyond `most_nodes`.

    A rule that gives NaN for some inputs, where torch gives a number or an error, describes them in `uncovered`.
    """

    def __init__(self, most_nodes: int) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, float] = {}
        self.most_nodes = most_nodes
        self.uncovered: set[str] = set()
        self._numbers: dict[Node, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _node(self, node: Node) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def reserve(self, count: int) -> None:
        """Raise `Unsupported` unless there is room for `count` more nodes."""
        if len(self.nodes) + count > self.most_nodes:
            raise Unsupported(f"takes over {self.most_nodes:,} scalar operations a step, too many to gain by compiling")

    def require_covered(self, results: Iterable[Any]) -> None:
        """Raise `Unsupported` if these arrays hold a NaN that may be a rule's own, so that plain torch takes over."""
        if self.uncovered and any((result != result).any() for result in results):
            raise Unsupported(f"gave NaN in compiled code, as it does for {' or '.join(sorted(self.uncovered))}")

    def constant(self, value: float) -> int:
        number = self._node(("constant", float(value).hex()))
        self.constants[number] = float(value)
        return number

    def input(self, array: str, index: int) -> int:
        return self._node(("input", array, index))

    def apply(self, operation: str, *arguments: int) -> int:
        """Return the node of an operation, simplified by exact identities only. 0 * x stays, as x may be NaN."""
        first, last = arguments[0], arguments[-1]
        if (operation == "mul" and first == ONE) or (operation == "add" and first == ZERO):
            return last
        if (operation in ("mul", "div") and last == ONE) or (operation in ("add", "sub") and last == ZERO):
            return first
        if operation == "where" and (first in self.constants or arguments[1] == last):
            return arguments[1] if self.constants.get(first, 1) != 0 else last
        if operation == "single" and self.nodes[first][0] == "single":
            return first
        if operation == "ne" and last == ZERO and self.nodes[first][0] in TESTS:
            return first
        if first in self.constants and all(argument in self.constants for argument in arguments):
            with np.errstate(all="ignore"):
                return self.constant(_OPERATIONS[operation](*(self.constants[argument] for argument in arguments)))
        if operation in ("add", "mul") and last < first:
            arguments = last, first
        return self._node((operation, *arguments))

    def arguments(self, number: int) -> tuple[int, ...]:
        node = self.nodes[number]
        return () if node[0] in ("constant", "input") else node[1:]

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """Return the nodes on which the outputs depend, in topological order."""
        found, waiting = set(), list(outputs)
        while waiting:
            if (number := waiting.pop()) not in found:
                found.add(number)
                waiting += self.arguments(number)
        return sorted(found)

    def evaluate(self, outputs: list[int], inputs: Mapping[str, list[float]]) -> list[float]:
        """Return the values of the outputs by interpreting the graph, which is slow, and only checks a recording."""
        values = dict(self.constants)
        with np.errstate(all="ignore"):
            for number in self.needed(outputs):
                kind, *rest = self.nodes[number]
                if kind == "input":
                    values[number] = inputs[rest[0]][rest[1]]
                elif kind != "constant":
                    values[number] = float(_OPERATIONS[kind](*(values[argument] for argument in rest)))
        return [values[number] for number in outputs]
