"""Calling a compiled program on tensors. Machine code checks nothing, so every shape is checked here."""

import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from popctrl.native import machine
from popctrl.native.emit import llvm_text
from popctrl.native.graph import Unsupported
from popctrl.native.program import Array, Program
from popctrl.native.scalars import PLAIN_TYPES

_WORTH_A_THREAD = 2_000_000  # scalar operations; about half a millisecond
_WORTH_OPTIMISING = 50_000  # steps
_SHORT_TEXT = 4_000  # lines. A longer text needs more steps, as the time to optimise may grow faster than its length
_CPU = torch.device("cpu")


def layouts(tensors: Sequence[Tensor]) -> list[Hashable]:
    """Return all that a `Call` assumes of these tensors, which is everything but their addresses."""
    return [(t.shape, t.stride(), t.dtype, t.is_cpu, t.is_neg(), type(t)) for t in tensors]


class Kernel:
    """A program, whose machine code is made on first use: for one row at a time, or for vector lanes of rows."""

    def __init__(self, program: Program, subroutine: "Kernel | None" = None) -> None:
        self.program, self.subroutine, self.lanes = program, subroutine, machine.host().lanes
        self._texts: dict[int, tuple[str, float]] = {}
        self._steps: dict[int, float] = defaultdict(float)
        self._code: dict[tuple[int, bool], machine.Code] = {}

    def operations(self, steps: int, reach: float = 0.0) -> float:
        """Return about how many operations a row takes, if the subroutine goes `reach` steps back on average."""
        inner = 0 if self.subroutine is None else self.subroutine.program.operations * reach
        return (steps + 1) * (self.program.operations + inner)

    def code(self, lanes: int, steps: float) -> machine.Code:
        """Return the machine code for a call that takes so many steps in all its rows.

        It is optimised only once so many have been taken that this would have paid.
        """
        if lanes not in self._texts:
            text = llvm_text(self.program, lanes)
            self._texts[lanes] = text, max(text.count("\n") / _SHORT_TEXT, 1)
        text, length = self._texts[lanes]
        self._steps[lanes] += steps
        key = lanes, self._steps[lanes] >= length * _WORTH_OPTIMISING
        # Code is never replaced, as that would free the memory of a function that another thread is running.
        return self._code.get(key) or self._code.setdefault(key, machine.compiled(text, key[1]))


@dataclass(frozen=True)
class _Access:
    """How an operand is read: in place, or from a contiguous copy of the shape `copied_as`."""

    row_stride: int
    step_stride: int
    most_steps: float
    copied_as: tuple[int, ...] | None = None


class Call:
    """A kernel, prepared for operands of certain shapes and strides.

    Their batch axes broadcast. An axis of steps may be longer than needed, or have the length 1.
    """

    def __init__(self, kernel: Kernel, given: Sequence[Array], operands: Mapping[str, Tensor]) -> None:
        self.kernel, program = kernel, kernel.program
        self.batch = np.broadcast_shapes(*(_batch_axes(operands[array.name], array) for array in given))
        self.rows = math.prod(self.batch)
        self.accesses = [_access(operands[array.name], array, self.batch) for array in program.read]
        limits = [
            (array.has_past, access.most_steps) for array, access in zip(program.read, self.accesses, strict=True)
        ]
        self.most_steps = min((most for _, most in limits), default=math.inf)
        self.most_with_past = min((most for has_past, most in limits if has_past), default=math.inf)
        for array in program.continued:
            _require_writable(operands[array.name], array, self.batch)
        self.copies = any(access.copied_as is not None for access in self.accesses)
        self.lanes = kernel.lanes if self.rows >= kernel.lanes and program.loops else 1
        self._table = [0] * (len(program.read) + len(program.outputs))
        self._table += [stride for access in self.accesses for stride in (access.row_stride, access.step_stride)]
        self._pack = struct.Struct(f"{len(self._table)}q").pack
        self._blanks = [(_blank(array, self.batch), array.extra) for array in program.outputs]
        held = [*program.scratch, *(program.passed if self.lanes > 1 else ())]
        inner = () if kernel.subroutine is None else kernel.subroutine.program.scratch
        held += [replace(array, has_past=array.extra is not None) for array in inner]
        # The scratch space of a lane has a fixed part, one for each step, and one for each step of the past.
        self._scratch = (
            sum(array.size for array in held if array.extra != 0),
            sum(array.size for array in held if array.extra is not None),
            sum(array.size for array in held if array.has_past),
        )

    def __call__(self, tensors: Sequence[Tensor], steps: int, past: int = 0) -> list[Tensor]:
        """Return the outputs, given the tensors of `program.read`. Those that have a past begin `past` steps early."""
        if steps > self.most_steps or past + steps > self.most_with_past:
            raise Unsupported(f"is given only {self.most_steps} of {steps} steps")
        if self.copies:
            tensors = [
                tensor if access.copied_as is None else tensor.expand(access.copied_as).contiguous()
                for tensor, access in zip(tensors, self.accesses, strict=True)
            ]
        # `empty_like` takes half the time of `empty`.
        outputs = [
            torch.empty_like(blank, memory_format=torch.contiguous_format)
            if extra is None
            else blank.new_empty((*self.batch, steps + extra, *blank.shape))
            for blank, extra in self._blanks
        ]
        addresses = [tensor.data_ptr() for tensor in (*tensors, *outputs)]
        table = self._pack(*addresses, *self._table[len(addresses) :])
        kernel, reach = self.kernel, past + steps / 2
        function = kernel.code(self.lanes, self.rows * (steps + 1)).function
        subroutine = kernel.subroutine.code(self.lanes, self.rows * steps * reach).passes if kernel.subroutine else 0

        def run_rows(first: int, last: int) -> None:
            doubles = self.lanes * (self._scratch[0] + steps * self._scratch[1] + past * self._scratch[2])
            scratch = torch.empty(doubles, dtype=torch.float64, device=_CPU) if doubles else None
            address = 0 if scratch is None else scratch.data_ptr()
            function(table, first, min(last, self.rows), steps, past, subroutine, address)

        work = int(self.rows * kernel.operations(steps, reach))
        threads = 1 if work < 2 * _WORTH_A_THREAD else min(torch.get_num_threads(), work // _WORTH_A_THREAD)
        if threads == 1 or self.rows <= self.lanes:
            run_rows(0, self.rows)
        else:
            share = self.lanes * -(-self.rows // (self.lanes * threads))
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda row: run_rows(row, row + share), range(0, self.rows, share)))
        self.kernel.program.graph.require_covered(outputs)
        return outputs


def _blank(array: Array, batch: tuple[int, ...]) -> Tensor:
    """Return a template for an output, which takes no memory. It lacks the batch axes if the output has steps."""
    shape = (*batch, *array.shape) if array.extra is None else array.shape
    return torch.empty((), dtype=torch.float64, device=_CPU).expand(shape)


def _batch_axes(tensor: Tensor, array: Array) -> tuple[int, ...]:
    return tuple(tensor.shape[: max(0, tensor.ndim - len(array.shape) - (array.extra is not None))])


def _access(tensor: Tensor, array: Array, batch: tuple[int, ...]) -> _Access:
    is_plain = type(tensor) in PLAIN_TYPES and tensor.is_cpu and not tensor.is_neg()
    if not is_plain or tensor.dtype is not torch.float64:
        raise Unsupported("does not run in float64 on the CPU")
    item = tensor.ndim - len(array.shape)
    lead = item - (array.extra is not None)
    if lead < 0 or tensor.shape[item:] != array.shape:
        raise Unsupported("is given a tensor of another shape than it was compiled for")
    length = 1 if array.extra is None else tensor.shape[lead]
    most_steps = math.inf if length == 1 else length - (array.extra or 0)
    whole = tensor.detach().expand((*batch, *tensor.shape[lead:]))
    row_stride = _one_stride(whole.shape[: len(batch)], whole.stride()[: len(batch)])
    if row_stride is not None and (array.size <= 1 or _one_stride(array.shape, tensor.stride()[item:]) == 1):
        return _Access(row_stride, 0 if length == 1 else tensor.stride(lead), most_steps)
    return _Access(length * array.size, 0 if length == 1 else array.size, most_steps, tuple(whole.shape))


def _require_writable(tensor: Tensor, array: Array, batch: tuple[int, ...]) -> None:
    """Refuse a tensor that a kernel could not continue in place: it needs memory of its own for each row and step."""
    access = _access(tensor, array, batch)
    is_shared = _batch_axes(tensor, array) != batch or (math.prod(batch) > 1 and not access.row_stride)
    if is_shared or access.copied_as is not None or not access.step_stride:
        raise Unsupported("is given a tensor to write to whose rows or steps share their memory")


def _one_stride(shape: Sequence[int], strides: Sequence[int]) -> int | None:
    """Return the stride with which these axes can be walked as a single axis, or None if there is none."""
    axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size > 1]
    if any(outer != size * inner for (_, outer), (size, inner) in itertools.pairwise(axes)):
        return None
    return axes[-1][1] if axes else 0
