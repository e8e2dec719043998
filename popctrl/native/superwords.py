"""Vector instructions within one row: like operations on several nodes become one (superword-level parallelism).

Each node is still computed by the same operations on the same arguments, so no result changes. This serves a single
replicate, which has no other rows to share a vector with.
"""

from collections.abc import Callable, Sequence

from popctrl.native.graph import Graph
from popctrl.native.writer import Writer


def vector_type(size: int) -> str:
    return f"<{size} x double>"


class Superwords:
    """Writes sums of products, such as a matrix product, as vectors.

    Args:
        scalar: writes one node by itself, and returns its value.
        address: returns the address of a node, or None unless it is read from an array in memory.
    """

    def __init__(
        self, out: Writer, graph: Graph, scalar: Callable[[int], str], address: Callable[[int], str | None]
    ) -> None:
        self.out, self.graph, self.scalar, self.address = out, graph, scalar, address
        self._written: dict[tuple[int, ...], str] = {}

    def hoist(self, nodes: Sequence[int], is_invariant: Callable[[int], bool]) -> None:
        """Write those factors of these nodes that are the same at every step, as is done before a loop."""
        sums, products, _ = self._by_kind(nodes)
        if sums:
            self.hoist(self._terms(sums), is_invariant)
        for factors in self._arguments(products) if products else ():
            if all(map(is_invariant, factors)):
                self._gathered(factors)

    def vector(self, nodes: Sequence[int]) -> str:
        """Return a vector of the values of these nodes."""
        sums, products, others = self._by_kind(nodes)
        parts = [(others, self._gathered(others))] if others else []
        if products:
            parts.append(
                (products, self._apply("fmul", len(products), *map(self._gathered, self._arguments(products))))
            )
        if sums:
            size, terms = len(sums), self.vector(self._terms(sums))
            halves = (self._shuffled(terms, 2 * size, range(first, first + size)) for first in (0, size))
            parts.append((sums, self._apply("fadd", size, *halves)))
        return self._arranged(parts, nodes)

    def _by_kind(self, nodes: Sequence[int]) -> tuple[list[int], list[int], list[int]]:
        """Return the sums, the products and all other nodes."""
        kinds: dict[str, list[int]] = {"add": [], "mul": [], "": []}
        for node in dict.fromkeys(nodes):
            kinds.get(self.graph.nodes[node][0], kinds[""]).append(node)
        return kinds["add"], kinds["mul"], kinds[""]

    def _arguments(self, nodes: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the first argument of each node, and the second of each."""
        return list(zip(*map(self.graph.arguments, nodes), strict=True))

    def _terms(self, sums: Sequence[int]) -> list[int]:
        return [term for terms in self._arguments(sums) for term in terms]

    def _apply(self, instruction: str, size: int, first: str, second: str) -> str:
        return self.out.value(f"{instruction} {vector_type(size)} {first}, {second}")

    def _gathered(self, nodes: Sequence[int]) -> str:
        """Return a vector of nodes that are not taken apart. Neighbours in one array are read at once."""
        if (key := tuple(nodes)) not in self._written:
            distinct = sorted(set(nodes))
            if self._is_stretch(distinct):
                vector = self.out.load(str(self.address(distinct[0])), vector_type(len(distinct)))
            else:
                vector = "undef"
                for lane, node in enumerate(distinct):
                    inserted = f"{vector_type(len(distinct))} {vector}, double {self.scalar(node)}, i32 {lane}"
                    vector = self.out.value(f"insertelement {inserted}")
            self._written[key] = self._arranged([(distinct, vector)], nodes)
        return self._written[key]

    def _is_stretch(self, nodes: Sequence[int]) -> bool:
        """Return whether the nodes are successive entries of one array in memory."""
        kind, *place = self.graph.nodes[nodes[0]]
        if kind != "input" or self.address(nodes[0]) is None:
            return False
        return all(self.graph.nodes[node] == (kind, place[0], place[1] + k) for k, node in enumerate(nodes))

    def _shuffled(self, vector: str, size: int, lanes: Sequence[int], second: str = "undef") -> str:
        if list(lanes) == list(range(size)):
            return vector
        kind, mask = vector_type(size), ", ".join(f"i32 {lane}" for lane in lanes)
        return self.out.value(f"shufflevector {kind} {vector}, {kind} {second}, <{len(lanes)} x i32> <{mask}>")

    def _arranged(self, parts: Sequence[tuple[Sequence[int], str]], nodes: Sequence[int]) -> str:
        """Return a vector of `nodes`, from vectors that each hold some of them."""
        result, size = None, len(nodes)
        for held, vector in parts:
            lanes = {node: lane for lane, node in enumerate(held)}
            spread = self._shuffled(vector, len(held), [lanes.get(node, 0) for node in nodes])
            chosen = [k + size * (node in lanes) for k, node in enumerate(nodes)]
            result = spread if result is None else self._shuffled(result, size, chosen, spread)
        return str(result)
