"""What a kernel does for one row of a batch: a few passes over time, each of which evaluates nodes of one graph."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from popctrl.native.graph import Graph

Nodes = Mapping[str, Sequence[int]]  # for an array's name, the node of each of its entries


@dataclass(frozen=True)
class Array:
    """An array of doubles in one row of the batch. It has this shape once (`extra` is None), or at each of n steps
    (`extra` = 0), or at each of n + 1 (`extra` = 1).
    """

    name: str
    shape: tuple[int, ...]
    extra: Literal[0, 1] | None = None

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Pass:
    """An evaluation of nodes at step 0 or step n alone, or at each of the steps before n, in either direction.

    Every read of a step comes before its writes. An array in `carries` is read at one step as the step before wrote it.
    """

    when: Literal["first", "last", "forwards", "backwards"]
    stores: Nodes = field(default_factory=dict)
    adds: Nodes = field(default_factory=dict)
    carries: Nodes = field(default_factory=dict)
    carried_as: Mapping[str, str] = field(default_factory=dict)  # an array whose reads a carried one answers too

    def outputs(self) -> list[int]:
        return [node for part in (self.stores, self.adds, self.carries) for nodes in part.values() for node in nodes]


@dataclass(frozen=True)
class Program:
    """A graph, and the passes that evaluate it.

    Only those `inputs` that the graph reads are passed to the kernel. No caller sees the `scratch` arrays.
    """

    graph: Graph
    passes: Sequence[Pass]
    inputs: Sequence[Array]
    outputs: Sequence[Array]
    scratch: Sequence[Array] = ()

    @cached_property
    def nodes(self) -> list[int]:
        return self.graph.needed(node for each in self.passes for node in each.outputs())

    @cached_property
    def read(self) -> list[Array]:
        names = {self.graph.nodes[number][1] for number in self.nodes if self.graph.nodes[number][0] == "input"}
        return [array for array in self.inputs if array.name in names]

    @property
    def passed(self) -> list[Array]:
        return [*self.read, *self.outputs]

    @property
    def loops(self) -> bool:
        return any(each.when in ("forwards", "backwards") for each in self.passes)
