"""Code generation: a program as LLVM IR, which defines the function

    void kernel(i64 *table, i64 first, i64 last, i64 n, i64 past, void *subroutine, double *scratch)

It computes the rows from `first` up to `last`. `table` has the address of each array that is read and of each output,
and then the strides of each that is read, for a row and for a step. Outputs are contiguous. With several lanes, that
many rows are copied side by side into `scratch`, and each operation is on vectors. No operation is fused or reordered,
so a row's result is the same in any lane, and alone. The arithmetic is in a second function, `passes`, which another
kernel may be given as its `subroutine`.
"""

from popctrl.native.passes import passes_text, steps_of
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

    def in_memory(array: Array) -> tuple[str, str, str]:
        """Return the array's address, and its strides for a row and for a step."""
        k = passed.index(array)
        start = out.load(out.at("%table", k, "i64"), "ptr")
        if k >= len(program.read):
            return start, out.value(f"mul i64 {steps_of(out, array)}, {array.size}"), str(array.size)
        row_stride, step_stride = (out.load(out.at("%table", len(passed) + 2 * k + j, "i64"), "i64") for j in (0, 1))
        return start, row_stride, step_stride

    packed, free = {}, "%scratch"  # where each array's rows lie side by side
    for array in passed if lanes > 1 else ():
        packed[array] = free
        free = out.at(free, out.value(f"mul i64 {steps_of(out, array)}, {array.size}"))

    def given_steps(array: Array) -> str:
        """Return how many of a continued array's steps come from the caller."""
        return out.value(f"sub i64 {steps_of(out, array)}, %n")

    def move(name: str, array: Array, row: str, first: str, steps: str) -> None:
        start, row_stride, step_stride = in_memory(array)
        start = out.at(start, out.value(f"mul i64 {first}, {step_stride}"), "double")
        place = out.at(packed[array], out.value(f"mul i64 {first}, {array.size}"))
        numbers = ", ".join(f"i64 {number}" for number in (row_stride, step_stride, steps, array.size, row, "%last"))
        out.lines.append(f"call void @{name}(ptr {start}, ptr {place}, {numbers})")

    def place_of(array: Array, row: str) -> tuple[str, str]:
        if lanes > 1:
            return packed[array], str(array.size)
        start, row_stride, step_stride = in_memory(array)
        return out.at(start, out.value(f"mul i64 {row}, {row_stride}")), step_stride

    def each_row(row: str, _: list[str]) -> list[str]:
        for array in program.read if lanes > 1 else ():
            move("pack", array, row, "0", given_steps(array) if array in program.continued else steps_of(out, array))
        table = out.table([place_of(array, row) for array in passed])
        out.lines.append(f"call void @passes(ptr {table}, i64 %n, i64 %past, ptr %subroutine, ptr {free})")
        for array in program.continued if lanes > 1 else ():
            move("unpack", array, row, given_steps(array), "%n")
        for array in program.outputs if lanes > 1 else ():
            move("unpack", array, row, "0", steps_of(out, array))
        return []

    out.loop("%first", "%last", lanes, each_row)
    arguments = "ptr %table, i64 %first, i64 %last, i64 %n, i64 %past, ptr %subroutine, ptr %scratch"
    movers = (_mover(name, lanes) for name in ("pack", "unpack") if lanes > 1)
    return "\n".join([out.function(f"void @kernel({arguments})"), passes_text(program, lanes), *movers])
