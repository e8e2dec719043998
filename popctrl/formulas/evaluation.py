"""Evaluates a parsed formula, and keeps a branch that is not taken out of its gradient.

Autograd hands such a branch the gradient 0, and 0 times an infinite or undefined slope is NaN. So the names in a branch
of `where`, `min` or `max` pass a gradient back only where that branch is taken. This changes no value.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from popctrl.formulas.operations import FUNCTIONS, Value
from popctrl.formulas.parser import Call, Name, Program

Lookup = Callable[[Name], Tensor]
_WHERE, _MIN, _MAX, _SUM = (FUNCTIONS[name].apply for name in ("where", "min", "max", "sum"))


def value_of(program: Program, lookup: Lookup) -> Value:
    """Run the program on a stack machine. `lookup` gives the value of each name."""
    stack: list[Value] = []
    for entry in program:
        if isinstance(entry, Call):
            stack[-entry.arguments :] = [entry.apply(*stack[-entry.arguments :])]
        else:
            stack.append(lookup(entry) if isinstance(entry, Name) else entry)
    return stack[0]


def has_branches(program: Program) -> bool:
    return any(isinstance(entry, Call) and entry.apply in (_WHERE, _MIN, _MAX) for entry in program)


def differentiable_value_of(program: Program, lookup: Lookup) -> Value:
    """Return `value_of` the program, with a gradient in which only the taken branches have a say."""
    stack: list[Value] = []
    for entry, mask in zip(program, _masks(program, lookup), strict=True):
        if isinstance(entry, Call):
            value = entry.apply(*stack[-entry.arguments :])
            # A sum is shared by all groups, as a name is, and only some of them may take its branch.
            stack[-entry.arguments :] = [_gated(value, mask) if entry.apply is _SUM else value]
        else:
            stack.append(_gated(lookup(entry), mask) if isinstance(entry, Name) else entry)
    return stack[0]


def _gated(value: Tensor, mask: Tensor | None) -> Tensor:
    """Return the value, through which a gradient passes back only where the mask holds."""
    return value if mask is None or not value.requires_grad else value.where(mask, value.detach())


def _masks(program: Program, lookup: Lookup) -> list[Tensor | None]:
    """Return, for each instruction, where its value counts for the result. None means everywhere."""
    values: list[Value] = []
    arguments: dict[int, list[int]] = {}  # for each call, the places of the instructions that gave its arguments
    stack: list[int] = []
    for place, entry in enumerate(program):
        if isinstance(entry, Call):
            arguments[place], stack = stack[-entry.arguments :], stack[: -entry.arguments]
            values.append(entry.apply(*(values[k] for k in arguments[place])))
        else:
            values.append(lookup(entry).detach() if isinstance(entry, Name) else entry)
        stack.append(place)
    masks: list[Tensor | None] = [None] * len(program)
    for place, given in reversed(arguments.items()):
        call, outer = program[place], masks[place]
        assert isinstance(call, Call)
        if call.apply is _SUM and outer is not None and outer.ndim:
            outer = outer.any(-1, keepdim=True)  # a group that takes the branch reads all groups through the sum
        for k, taken in zip(given, _taken(call, [values[k] for k in given], values[place]), strict=True):
            masks[k] = outer if taken is None else taken if outer is None else outer & taken
    return masks


def _taken(call: Call, arguments: list[Value], result: Value) -> list[Tensor | None]:
    """Return where the call takes each of its arguments. None means everywhere."""
    assert isinstance(result, Tensor)
    if call.apply is _WHERE:
        test = arguments[0] if isinstance(arguments[0], Tensor) else torch.full_like(result, arguments[0])
        return [None, test != 0, test == 0]
    if call.apply in (_MIN, _MAX):
        return [result == argument for argument in arguments]
    return [None] * len(arguments)
