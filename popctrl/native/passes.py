"""The passes of a program as LLVM's instructions."""

from collections.abc import Sequence
from dataclasses import replace

from popctrl.native.graph import LIBRARY, TESTS
from popctrl.native.program import Array, Loop, Pass, Program, Subroutine
from popctrl.native.superwords import Superwords, vector_type
from popctrl.native.writer import Writer

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt"}
Places = dict[str, tuple[str, str | None]]  # where each array's step 0 is, and its stride for a step if it has steps


def passes_text(program: Program, lanes: int) -> str:
    """Return the IR of the function `passes`, which computes one row, or one vector of rows that lie side by side.

    `table` has the address of each of the program's `passed` arrays, and its stride for a step.
    """
    out, places, free = Writer(lanes), Places(), "%scratch"
    out.lines.append("%final = sub i64 %n, 1")
    for k, array in enumerate(program.passed):
        start = out.load(out.at("%table", 2 * k, "i64"), "ptr")
        stride = None if array.extra is None else out.load(out.at("%table", 2 * k + 1, "i64"), "i64")
        places[array.name] = out.at(start, out.value(f"mul i64 %past, {stride}")) if array.has_past else start, stride
    for array in program.scratch:
        places[array.name] = free, None if array.extra is None else str(array.size)
        free = out.at(free, out.value(f"mul i64 {steps_of(out, array)}, {array.size}"))
    for each in program.passes:
        if isinstance(each, Loop):
            _write_loop(out, program, places, each, free)
        else:
            PassWriter(out, program, places).write(each)
    return out.function("void @passes(ptr %table, i64 %n, i64 %past, ptr %subroutine, ptr noalias %scratch) noinline")


def steps_of(out: Writer, array: Array) -> str:
    """Return how many steps the array has."""
    steps = "1" if array.extra is None else out.value(f"add i64 %n, {array.extra}")
    return out.value(f"add i64 {steps}, %past") if array.has_past else steps


def _write_loop(out: Writer, program: Program, places: Places, loop: Loop, scratch: str) -> None:
    def body(step: str, _: list[str]) -> list[str]:
        for stage in loop.body:
            if isinstance(stage, Subroutine):
                _write_call(out, program, places, stage, step, scratch)
            else:
                PassWriter(out, program, places, step).write(stage)
        return []

    out.loop("0", "%n", 1, body)


def _write_call(out: Writer, program: Program, places: Places, call: Subroutine, step: str, scratch: str) -> None:
    """Write the call of a subroutine. The lanes go back equally far: as far as the one that goes furthest."""
    limits, whole = out.load(places[call.most_steps][0]), out.value(f"add i64 {step}, %past")
    longest, steps = out.value(f"sitofp i64 {whole} to double"), "0"
    for limit in [limits] if out.lanes == 1 else [out.lane(limits, lane) for lane in range(out.lanes)]:
        is_limited = out.value(f"fcmp olt double {limit}, {longest}")
        own = out.value(f"select i1 {is_limited}, i64 {out.value(f'fptosi double {limit} to i64')}, i64 {whole}")
        steps = out.value(f"select i1 {out.value(f'icmp sgt i64 {own}, {steps}')}, i64 {own}, i64 {steps}")
    first = out.value(f"sub i64 {step}, {steps}")
    with_past, arguments = {array.name for array in program.read if array.has_past}, []
    for name, entry in call.arguments:
        start, stride = places[name]
        if stride is not None:
            start = out.at(start, out.value(f"mul i64 {first if name in with_past else step}, {stride}"))
        arguments.append((out.at(start, entry), stride or "0"))
    table = out.table(arguments)
    out.lines.append(f"call void %subroutine(ptr {table}, i64 {steps}, i64 0, ptr null, ptr {scratch})")


class PassWriter:
    """Writes each node of a pass once, when it is first needed."""

    def __init__(self, out: Writer, program: Program, places: Places, step: str = "0") -> None:
        self.out, self.graph, self.places = out, program.graph, places
        self.reals: dict[int, str] = {}
        self.truths: dict[int, str] = {}
        self.pointers: dict[str, str] = {}
        self.step = step
        self.recalled: dict[int, tuple[str, int]] = {}
        self.carried: set[str] = set()
        self.superwords = Superwords(out, self.graph, self._real, self._address)

    def write(self, each: Pass) -> None:
        self.recalled = {node: (name, k) for name, nodes in each.recalls.items() for k, node in enumerate(nodes)}
        self.carried = {*each.carries, *each.carried_as.values()}
        each = each if self.out.lanes == 1 else replace(each, wide=())  # vectors of rows need no others
        if each.when in ("first", "last", "now"):
            self.step = "%n" if each.when == "last" else self.step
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
            elif kind != "input" and number not in self.recalled and invariant.issuperset(rest):
                invariant.add(number)
                self._compute(number)
        for name in each.wide:
            self.superwords.hoist({**each.stores, **each.adds}[name], invariant.__contains__)

    def _body(self, each: Pass, carried: Sequence[str]) -> list[str]:
        for (name, index), value in zip(_entries(each), carried, strict=True):
            for read in (name, each.carried_as.get(name, name)):
                self.reals[self.graph.input(read, index)] = value
        for name, nodes in each.stores.items():
            if name in each.wide:
                self._store_wide(name, nodes)
                continue
            for index, node in enumerate(nodes):
                self.out.store(self._real(node), self._entry(name, index))
        for name, nodes in each.stores_ahead.items():
            ahead = self.out.at(self._entry(name, 0), self.places[name][1] or 0)
            for index, node in enumerate(nodes):
                self.out.store(self._real(node), self.out.at(ahead, index))
        following = [self._real(node) for nodes in each.carries.values() for node in nodes]
        for name, nodes in each.adds.items():
            if name in each.wide:
                self._add_wide(name, nodes)
                continue
            for index, node in enumerate(nodes):
                term, pointer = self._real(node), self._entry(name, index)
                self.out.store(self.out.value(f"fadd {self.out.real} {self.out.load(pointer)}, {term}"), pointer)
        return following

    def _store_wide(self, name: str, nodes: Sequence[int]) -> None:
        out, kind, vector = self.out, vector_type(len(nodes)), self.superwords.vector(nodes)
        for index, node in enumerate(nodes):
            self.reals[node] = out.value(f"extractelement {kind} {vector}, i32 {index}")
            out.store(self.reals[node], self._entry(name, index))

    def _add_wide(self, name: str, nodes: Sequence[int]) -> None:
        out, kind, terms = self.out, vector_type(len(nodes)), self.superwords.vector(nodes)
        pointer = self._entry(name, 0)
        out.store(out.value(f"fadd {kind} {out.load(pointer, kind)}, {terms}"), pointer, kind)

    def _address(self, number: int) -> str | None:
        _, name, index = self.graph.nodes[number]
        return None if name in self.carried else self._entry(name, index)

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
            elif number in self.recalled:
                self.reals[waiting.pop()] = self.out.load(self._entry(*self.recalled[number]))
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
