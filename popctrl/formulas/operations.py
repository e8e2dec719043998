"""The operators and functions of the formula language. Each is called with at least one tensor among its arguments."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

Value = Tensor | float
_SLOPE_AT_ZERO = 1e4  # of a root; it is that of the secant of sqrt from 0 to 1e-8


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


def _power(base: Value, exponent: Value) -> Tensor:
    """Return the power. For an exponent between 0 and 1, its slope at 0 is steep but finite.

    An infinite slope would make NaN of the whole gradient, even through a state that is 0 whatever the controls are.
    """
    if not (isinstance(base, Tensor) and base.requires_grad and (isinstance(exponent, Tensor) or 0 < exponent < 1)):
        return operator.pow(base, exponent)
    is_steep = (base == 0) & (exponent > 0) & (exponent < 1) if isinstance(exponent, Tensor) else base == 0
    return torch.where(is_steep, _SLOPE_AT_ZERO * base, base.where(~is_steep, 1) ** exponent)


_TESTS = {"<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne}
COMPARISONS = {symbol: _on_tensors(test) for symbol, test in _TESTS.items()}
OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: torch.div(a, b),  # for a plain `a`, the operator would multiply by a rounded 1 / b
    "^": _power,
    "**": _power,
    **COMPARISONS,
}
FUNCTIONS = {
    **{name: Function(getattr(torch, name)) for name in ("exp", "log", "sin", "cos", "abs", "sigmoid")},
    "sqrt": Function(lambda value: _power(value, 0.5)),
    "min": Function(_on_tensors(lambda *values: reduce(torch.minimum, values)), 2, or_more=True),
    "max": Function(_on_tensors(lambda *values: reduce(torch.maximum, values)), 2, or_more=True),
    "where": Function(_on_tensors(lambda test, a, b: torch.where(test != 0, a, b)), 3),
    "sum": Function(lambda values: values.sum(-1, keepdim=True)),
}
