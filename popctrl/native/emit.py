"""Code generation: a program as LLVM IR, which defines the function

    void kernel(i64 *table, i64 first, i64 last, i64 n, double *scratch)

It computes the rows from `first` up to `last`. `table` has the address of each array that is read and of each output,
and then the strides of each that is read, for a row and for a step. Outputs are contiguous. With several lanes, that
many rows are copied side by side into `scratch`, and each operation is on vectors. No operation is fused or reordered,
so a row's result is the same in any lane, and alone.
"""

from collections.abc import Sequence

from popctrl.native.passes import PassWriter
from popctrl.native.program import Array, Program
from popctrl.native.writer import Writer


def _mover(name: str, lanes: int) -> str:
    """Return the IR of `pack`, which copies an array's rows into the lanes of scratch, or of `unpack`, its inverse.

    Spare lanes repeat the first row.
    """
    out = Writer(lanes)
    rows = []
    for lane in range(lanes):
        row = out.value(f"add i64 %row, {lane}")
        row = out.value(f"select i1 {out.value(f'icmp slt i64 {row}, %last')}, i64 {row}, i64 %row")
        rows.append(out.at("%start", out.value(f"mul i64 {row}, %row_stride"), "double"))

    def each_step(step: str, _: list[str]) -> list[str]:
        apart, together = out.value(f"mul i64 {step}, %step_stride"), out.value(f"mul i64 {step}, %size")

        def each_entry(index: str, _: list[str]) -> list[str]:
            offset = out.value(f"add i64 {apart}, {index}")
            packed = out.at("%packed", out.value(f"add i64 {together}, {index}"))
            if name == "pack":
                out.store(out.vector(lambda lane: out.load(out.at(rows[lane], offset, "double"), "double")), packed)
            else:
                vector = out.load(packed)
                for lane in range(lanes):
                    out.store(out.lane(vector, lane), out.at(rows[lane], offset, "double"), "double")
            return []

        return out.loop("0", "%size", 1, each_entry)

    out.loop("0", "%steps", 1, each_step)
    numbers = ", ".join(f"i64 %{number}" for number in ("row_stride", "step_stride", "steps", "size", "row", "last"))
    return out.function(f"internal void @{name}(ptr %start, ptr %packed, {numbers}) noinline")


def llvm_text(program: Program, lanes: int) -> str:
    """Return the program's IR, for one row at a time or for vectors of so many `lanes`."""
    out, passed = Writer(lanes), program.passed
    out.lines.append("%final = sub i64 %n, 1")

    def steps_of(array: Array) -> str:
        return "1" if array.extra is None else out.value(f"add i64 %n, {array.extra}")

    def in_memory(array: Array) -> tuple[str, str, str]:
        """Return the array's address, and its strides for a row and for a step."""
        k = passed.index(array)
        start = out.load(out.at("%table", k, "i64"), "ptr")
        if k >= len(program.read):
            return start, out.value(f"mul i64 {steps_of(array)}, {array.size}"), str(array.size)
        row_stride, step_stride = (out.load(out.at("%table", len(passed) + 2 * k + j, "i64"), "i64") for j in (0, 1))
        return start, row_stride, step_stride

    places: dict[str, tuple[str, str | None]] = {}  # where each array starts, and its stride for a step if it has steps
    free = "%scratch"
    for array in [*program.scratch, *(passed if lanes > 1 else [])]:
        places[array.name] = free, None if array.extra is None else str(array.size)
        free = out.at(free, out.value(f"mul i64 {steps_of(array)}, {array.size}"))

    def move(name: str, arrays: Sequence[Array], row: str) -> None:
        for array in arrays if lanes > 1 else ():
            start, *strides = in_memory(array)
            numbers = ", ".join(f"i64 {number}" for number in (*strides, steps_of(array), array.size, row, "%last"))
            out.lines.append(f"call void @{name}(ptr {start}, ptr {places[array.name][0]}, {numbers})")

    def each_row(row: str, _: list[str]) -> list[str]:
        for array in passed if lanes == 1 else ():
            start, row_stride, step_stride = in_memory(array)
            start = out.at(start, out.value(f"mul i64 {row}, {row_stride}"))
            places[array.name] = start, None if array.extra is None else step_stride
        move("pack", program.read, row)
        for each in program.passes:
            PassWriter(out, program, places).write(each)
        move("unpack", program.outputs, row)
        return []

    out.loop("%first", "%last", lanes, each_row)
    kernel = out.function("void @kernel(ptr %table, i64 %first, i64 %last, i64 %n, ptr noalias %scratch)")
    return "\n".join([kernel, *(_mover(name, lanes) for name in ("pack", "unpack") if lanes > 1)])
