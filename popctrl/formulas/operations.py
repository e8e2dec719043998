"""What the signs and functions of a formula do. At least one argument of each is a tensor."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

Value = Tensor | float


@dataclass(frozen=True)
class Function:
    """It takes `arguments` values, or that many and more."""

    apply: Callable[..., Tensor]
    arguments: int = 1
    or_more: bool = False


def _on_tensors(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a function that takes no plain numbers, or gives truth values. Those become 1 and 0."""

    def lifted(*values: Value) -> Tensor:
        like = next(value for value in values if isinstance(value, Tensor))
        return function(*(v if isinstance(v, Tensor) else like.new_full((), v) for v in values)).to(like.dtype)

    return lifted


COMPARISONS = {
    sign: _on_tensors(test)
    for sign, test in zip(
        ("<", "<=", ">", ">=", "==", "!="), (torch.lt, torch.le, torch.gt, torch.ge, torch.eq, torch.ne), strict=True
    )
}
SIGNS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: torch.div(a, b),  # for a plain `a`, the operator would multiply by a rounded 1 / b
    "^": operator.pow,
    "**": operator.pow,
    **COMPARISONS,
}
NEGATION = operator.neg
FUNCTIONS = {
    **{name: Function(getattr(torch, name)) for name in ("exp", "log", "sqrt", "sin", "cos", "abs", "sigmoid")},
    "min": Function(_on_tensors(lambda *values: reduce(torch.minimum, values)), 2, or_more=True),
    "max": Function(_on_tensors(lambda *values: reduce(torch.maximum, values)), 2, or_more=True),
    "where": Function(_on_tensors(lambda test, a, b: torch.where(test != 0, a, b)), 3),
    "sum": Function(lambda values: values.sum(-1, keepdim=True)),
}
