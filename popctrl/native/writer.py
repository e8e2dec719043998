"""A builder for the text of one function in LLVM IR."""

import struct
from collections.abc import Callable, Sequence


class Writer:
    """The lines of one function, whose floating-point values all have `lanes` lanes."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.lines, self.block = lanes, list[str](), "entry"
        self.real, self.truth = self.of("double"), self.of("i1")
        self.declarations: dict[str, str] = {}
        self.allocations: list[str] = []  # they go to the function's start, or a loop would exhaust the stack

    def of(self, scalar: str) -> str:
        return scalar if self.lanes == 1 else f"<{self.lanes} x {scalar}>"

    def value(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def literal(self, number: float) -> str:
        bits = f"0x{struct.pack('>d', number).hex()}"
        return bits if self.lanes == 1 else f"<{', '.join([f'double {bits}'] * self.lanes)}>"

    def at(self, pointer: str, offset: str | int, element: str | None = None) -> str:
        return self.value(f"getelementptr {element or self.real}, ptr {pointer}, i64 {offset}") if offset else pointer

    def load(self, pointer: str, kind: str | None = None) -> str:
        return self.value(f"load {kind or self.real}, ptr {pointer}, align 8")

    def store(self, value: str, pointer: str, kind: str | None = None) -> None:
        self.lines.append(f"store {kind or self.real} {value}, ptr {pointer}, align 8")

    def call(self, name: str, kind: str, arguments: Sequence[str]) -> str:
        self.declarations[name] = f"declare {kind} @{name}({', '.join([kind] * len(arguments))}) nounwind"
        return self.value(f"call {kind} @{name}({', '.join(f'{kind} {argument}' for argument in arguments)})")

    def table(self, rows: Sequence[tuple[str, str]]) -> str:
        """Return the address of a table on the stack that holds these pairs of an address and a stride."""
        name = f"%table{len(self.allocations)}"
        self.allocations.append(f"{name} = alloca i64, i64 {2 * len(rows)}")
        for k, (address, stride) in enumerate(rows):
            self.store(address, self.at(name, 2 * k, "i64"), "ptr")
            self.store(stride, self.at(name, 2 * k + 1, "i64"), "i64")
        return name

    def lane(self, vector: str, lane: int) -> str:
        return self.value(f"extractelement {self.real} {vector}, i32 {lane}")

    def vector(self, entry: Callable[[int], str]) -> str:
        result = "undef"
        for lane in range(self.lanes):
            result = self.value(f"insertelement {self.real} {result}, double {entry(lane)}, i32 {lane}")
        return result

    def loop(
        self,
        start: str,
        end: str,
        step: int,
        body: Callable[[str, list[str]], Sequence[str]],
        carried: Sequence[str] = (),
    ) -> list[str]:
        """Write a counted loop, and return the last values of what it carries.

        `body` takes the counter and the carried values, and returns their next values.
        """
        name, before = f"loop{len(self.lines)}", self.block
        self.lines.append(f"br label %{name}")
        self.label(name)
        places = range(len(self.lines), len(self.lines) + 1 + len(carried))
        counter, *current = [self.value("") for _ in places]
        more = self.value(f"icmp slt i64 {counter}, {end}")
        self.lines.append(f"br i1 {more}, label %{name}.body, label %{name}.end")
        self.label(f"{name}.body")
        following = [*body(counter, current), self.value(f"add i64 {counter}, {step}")]
        kinds = ["i64", *[self.real] * len(carried)]
        for place, kind, first, then in zip(
            places, kinds, [start, *carried], [following[-1], *following[:-1]], strict=True
        ):
            self.lines[place] += f"phi {kind} [{first}, %{before}], [{then}, %{self.block}]"
        self.lines.append(f"br label %{name}")
        self.label(f"{name}.end")
        return current

    def function(self, header: str) -> str:
        body = ["entry:", *self.allocations, *self.lines, "ret void"]
        return "\n".join([f"define {header} nounwind {{", *body, "}", *self.declarations.values()])
