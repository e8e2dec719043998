"""One pass of a program as LLVM's instructions."""

from collections.abc import Sequence

from popctrl.native.graph import LIBRARY, TESTS
from popctrl.native.program import Pass, Program
from popctrl.native.writer import Writer

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt"}


class PassWriter:
    """Writes each node of a pass once, when it is first needed."""

    def __init__(self, out: Writer, program: Program, places: dict[str, tuple[str, str | None]]) -> None:
        self.out, self.graph, self.places = out, program.graph, places
        self.reals: dict[int, str] = {}
        self.truths: dict[int, str] = {}
        self.pointers: dict[str, str] = {}
        self.step = "0"

    def write(self, each: Pass) -> None:
        if each.when in ("first", "last"):
            self.step = "0" if each.when == "first" else "%n"
            carried = self._body(each, [self.out.load(self._entry(*entry)) for entry in _entries(each)])
        else:
            self._hoist(each)

            def body(counter: str, current: list[str]) -> list[str]:
                backwards = each.when == "backwards"
                self.step = self.out.value(f"sub i64 %final, {counter}") if backwards else counter
                return self._body(each, current)

            initial = [self.out.load(self._entry(*entry)) for entry in _entries(each)]
            carried = self.out.loop("0", "%n", 1, body, initial)
        for entry, value in zip(_entries(each), carried, strict=True):
            self.out.store(value, self._entry(*entry))

    def _hoist(self, each: Pass) -> None:
        """Compute the loop invariants before the loop. Plain reads stay inside, where they occupy no register."""
        invariant: set[int] = set()
        for number in self.graph.needed(each.outputs()):
            kind, *rest = self.graph.nodes[number]
            is_fixed_input = kind == "input" and self.places[rest[0]][1] is None and rest[0] not in each.carries
            if kind == "constant" or is_fixed_input:
                invariant.add(number)
            elif kind != "input" and invariant.issuperset(rest):
                invariant.add(number)
                self._compute(number)

    def _body(self, each: Pass, carried: Sequence[str]) -> list[str]:
        for (name, index), value in zip(_entries(each), carried, strict=True):
            for read in (name, each.carried_as.get(name, name)):
                self.reals[self.graph.input(read, index)] = value
        for name, nodes in each.stores.items():
            for index, node in enumerate(nodes):
                self.out.store(self._real(node), self._entry(name, index))
        following = [self._real(node) for nodes in each.carries.values() for node in nodes]
        for name, nodes in each.adds.items():
            for index, node in enumerate(nodes):
                term, pointer = self._real(node), self._entry(name, index)
                self.out.store(self.out.value(f"fadd {self.out.real} {self.out.load(pointer)}, {term}"), pointer)
        return following

    def _entry(self, name: str, index: int) -> str:
        start, stride = self.places[name]
        if stride is not None and name not in self.pointers:
            self.pointers[name] = self.out.at(start, self.out.value(f"mul i64 {self.step}, {stride}"))
        return self.out.at(self.pointers.get(name, start), index)

    def _real(self, number: int) -> str:
        self._compute(number)
        if number not in self.reals:
            out, test = self.out, self.truths[number]
            one, zero = out.literal(1), out.literal(0)
            self.reals[number] = out.value(f"select {out.truth} {test}, {out.real} {one}, {out.real} {zero}")
        return self.reals[number]

    def _truth(self, number: int) -> str:
        if number not in self.truths:
            self.truths[number] = self.out.value(f"fcmp une {self.out.real} {self.reals[number]}, zeroinitializer")
        return self.truths[number]

    def _compute(self, wanted: int) -> None:
        """Write the instructions of a node and of all that it needs.

        The order is depth first, so that few values are alive at once. There is no recursion, as chains can be long.
        """
        waiting = [wanted]
        while waiting:
            number = waiting[-1]
            missing = [k for k in self.graph.arguments(number) if k not in self.reals and k not in self.truths]
            if number in self.reals or number in self.truths:
                waiting.pop()
            elif missing:
                waiting += sorted(missing, reverse=True)
            else:
                is_test = self.graph.nodes[number][0] in TESTS
                (self.truths if is_test else self.reals)[waiting.pop()] = self._instruction(number)

    def _instruction(self, number: int) -> str:
        out, (kind, *rest) = self.out, self.graph.nodes[number]
        if kind == "constant":
            return out.literal(self.graph.constants[number])
        if kind == "input":
            return out.load(self._entry(*rest))
        if kind in ("and", "or"):
            return out.value(f"{kind} {out.truth} {self._truth(rest[0])}, {self._truth(rest[1])}")
        if kind == "where":
            test, a, b = self._truth(rest[0]), self._real(rest[1]), self._real(rest[2])
            return out.value(f"select {out.truth} {test}, {out.real} {a}, {out.real} {b}")
        return _operation(out, kind, [self._real(argument) for argument in rest])


def _entries(each: Pass) -> list[tuple[str, int]]:
    """Return the array and the index of each value that the pass carries from step to step."""
    return [(name, index) for name, nodes in each.carries.items() for index in range(len(nodes))]


def _operation(out: Writer, kind: str, arguments: list[str]) -> str:
    listed = f"{out.real} {', '.join(arguments)}"
    if kind in _ARITHMETIC:
        return out.value(f"{_ARITHMETIC[kind]} {listed}")
    if kind in _COMPARISONS:
        return out.value(f"fcmp {_COMPARISONS[kind]} {listed}")
    if kind == "neg":
        return out.value(f"fneg {listed}")
    if kind == "single":
        rounded = out.value(f"fptrunc {listed} to {out.of('float')}")
        return out.value(f"fpext {out.of('float')} {rounded} to {out.real}")
    if kind in _INTRINSICS:
        return out.call(f"llvm.{_INTRINSICS[kind]}.{'' if out.lanes == 1 else f'v{out.lanes}'}f64", out.real, arguments)
    assert kind in LIBRARY
    if out.lanes == 1:
        return out.call(kind, "double", arguments)
    return out.vector(lambda lane: out.call(kind, "double", [out.lane(argument, lane) for argument in arguments]))
