"""The operators and functions of the formula language. Each is called with at least one tensor among its arguments."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

Value = Tensor | float


@dataclass(frozen=True)
class Function:
    """A function of formulas. It takes `arguments` values, or at least that many if `or_more` is set."""

    apply: Callable[..., Tensor]
    arguments: int = 1
    or_more: bool = False


def _on_tensors(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a torch function so that it accepts plain numbers, and returns 1 and 0 in the place of booleans."""

    def lifted(*values: Value) -> Tensor:
        like = next(value for value in values if isinstance(value, Tensor))
        return function(*(v if isinstance(v, Tensor) else like.new_full((), v) for v in values)).to(like.dtype)

    return lifted


_TESTS = {"<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne}
COMPARISONS = {symbol: _on_tensors(test) for symbol, test in _TESTS.items()}
OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: torch.div(a, b),  # for a plain `a`, the operator would multiply by a rounded 1 / b
    "^": operator.pow,
    "**": operator.pow,
    **COMPARISONS,
}
FUNCTIONS = {
    **{name: Function(getattr(torch, name)) for name in ("exp", "log", "sqrt", "sin", "cos", "abs", "sigmoid")},
    "min": Function(_on_tensors(lambda *values: reduce(torch.minimum, values)), 2, or_more=True),
    "max": Function(_on_tensors(lambda *values: reduce(torch.maximum, values)), 2, or_more=True),
    "where": Function(_on_tensors(lambda test, a, b: torch.where(test != 0, a, b)), 3),
    "sum": Function(lambda values: values.sum(-1, keepdim=True)),
}
