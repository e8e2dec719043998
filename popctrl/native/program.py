"""What a kernel does for one row of a batch: a few passes over time, each of which evaluates nodes of one graph."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from popctrl.native.graph import LIBRARY, Graph

Nodes = Mapping[str, Sequence[int]]  # for an array's name, the node of each of its entries
_OF_A_FUNCTION = 40


@dataclass(frozen=True)
class Array:
    """An array of doubles in one row of the batch. It has this shape once (`extra` is None), or at each of n steps
    (`extra` = 0), or at each of n + 1 (`extra` = 1). One that `has_past` begins with the steps before step 0.
    """

    name: str
    shape: tuple[int, ...]
    extra: Literal[0, 1] | None = None
    has_past: bool = False

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Pass:
    """An evaluation of nodes at step 0 or step n alone, or at each of the steps before n, in either direction.

    Every read of a step comes before its writes. An array in `carries` is read at one step as the step before wrote it.
    A pass within a `Loop` is evaluated "now", at the loop's step.
    """

    when: Literal["first", "last", "forwards", "backwards", "now"]
    stores: Nodes = field(default_factory=dict)
    adds: Nodes = field(default_factory=dict)
    carries: Nodes = field(default_factory=dict)
    carried_as: Mapping[str, str] = field(default_factory=dict)  # an array whose reads a carried one answers too
    stores_ahead: Nodes = field(default_factory=dict)  # into the entry of the next step
    recalls: Nodes = field(default_factory=dict)  # nodes that an earlier pass has stored, and are not computed again
    wide: Sequence[str] = ()  # the stores and adds that are sums of many products, and so are worth vectors

    def outputs(self) -> list[int]:
        parts = self.stores, self.adds, self.carries, self.stores_ahead
        return [node for part in parts for nodes in part.values() for node in nodes]


@dataclass(frozen=True)
class Subroutine:
    """A call of the kernel's subroutine, which is another program, over the steps that lead up to the loop's step.

    Attributes:
        arguments: for each of that program's `passed` arrays, the name of one of this program's, and the entry at which
            it begins there. An array that has a past is given from the first of those steps, any other as it is now.
        most_steps: the name of an array of one number, which limits how many steps back the call begins.
    """

    arguments: Sequence[tuple[str, int]]
    most_steps: str


@dataclass(frozen=True)
class Loop:
    """A loop over the n steps, which at each one goes through all the stages of its body."""

    body: Sequence[Pass | Subroutine]


@dataclass(frozen=True)
class Program:
    """A graph, and the passes that evaluate it.

    Only those `inputs` that it reads or writes are passed to the kernel. It writes only the new steps of those that
    are `continued`. No caller sees the `scratch` arrays.
    """

    graph: Graph
    passes: Sequence[Pass | Loop]
    inputs: Sequence[Array]
    outputs: Sequence[Array]
    scratch: Sequence[Array] = ()

    @cached_property
    def _stages(self) -> list[Pass | Subroutine]:
        return [stage for each in self.passes for stage in (each.body if isinstance(each, Loop) else [each])]

    @cached_property
    def nodes(self) -> list[int]:
        return self.graph.needed(node for each in self._stages if isinstance(each, Pass) for node in each.outputs())

    @cached_property
    def continued(self) -> list[Array]:
        names = {name for each in self._stages if isinstance(each, Pass) for name in (*each.stores, *each.stores_ahead)}
        return [array for array in self.inputs if array.name in names]

    @cached_property
    def read(self) -> list[Array]:
        names = {self.graph.nodes[number][1] for number in self.nodes if self.graph.nodes[number][0] == "input"}
        names |= {name for each in self._stages if isinstance(each, Subroutine) for name, _ in each.arguments}
        return [array for array in self.inputs if array.name in names or array in self.continued]

    @property
    def passed(self) -> list[Array]:
        return [*self.read, *self.outputs]

    @property
    def loops(self) -> bool:
        return any(isinstance(each, Loop) or each.when in ("forwards", "backwards") for each in self.passes)

    @cached_property
    def operations(self) -> int:
        """About how many arithmetic operations a step takes. A function of the C library counts as many."""
        return sum(_OF_A_FUNCTION if self.graph.nodes[number][0] in LIBRARY else 1 for number in self.nodes)
