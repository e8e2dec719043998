"""A recursive-descent parser from text to a program in postfix order, for a stack machine. Its grammar is:

comparison = terms [("<" | "<=" | ">" | ">=" | "==" | "!=") terms]
terms      = factors {("+" | "-") factors}
factors    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from popctrl.core.errors import suggest
from popctrl.formulas.operations import COMPARISONS, FUNCTIONS, OPERATORS
from popctrl.formulas.tokens import FormulaError, Token, tokens

MAX_DEPTH = 50  # the deepest nesting of brackets, calls, signs and powers


@dataclass(frozen=True)
class Name:
    """An instruction that pushes a name's value. `within` is the position of the enclosing `sum`, if any."""

    token: Token
    within: int | None


@dataclass(frozen=True)
class Call:
    """An instruction that replaces the top `arguments` values of the stack by the result of `apply`."""

    apply: Callable[..., Tensor]
    arguments: int


Program = tuple[float | Name | Call, ...]


@lru_cache(maxsize=8192)
def parsed(text: str) -> Program:
    """Parse a formula, or raise `FormulaError`. Constants are folded, so every call has a tensor as an argument."""
    parser = _Parser(text)
    parser.comparison()
    parser.expect_end()
    return tuple(parser.program)


class _Parser:
    """The state of one parse. Each rule of the grammar is a method, which appends its instructions to `program`."""

    def __init__(self, text: str) -> None:
        self.tokens = tokens(text)
        self.next = next(self.tokens)
        self.program: list[float | Name | Call] = []
        self.depth = 0
        self.within: int | None = None

    def _take(self) -> Token:
        taken, self.next = self.next, next(self.tokens, self.next)
        return taken

    def _emit(self, at: Token, apply: Callable[..., Tensor], count: int) -> None:
        """Append a call on the last `count` operands, or replace them by its result if they are all constants."""
        operands = self.program[-count:]
        if all(isinstance(operand, float) for operand in operands):
            numbers = (torch.tensor(operand, dtype=torch.float64, device="cpu") for operand in operands)
            self.program[-count:] = [_finite(at, float(apply(*numbers)))]
        else:
            self.program.append(Call(apply, count))

    def _binary(self, operand: Callable[[], None]) -> None:
        """Parse a binary operator and its right operand, by the rule `operand`."""
        symbol = self._take()
        operand()
        self._emit(symbol, OPERATORS[symbol.text], 2)

    def comparison(self) -> None:
        self._terms()
        if self.next.is_symbol(*COMPARISONS):
            self._binary(self._terms)
        if self.next.is_symbol(*COMPARISONS):
            raise FormulaError(self.next.start, "comparisons do not chain. Write (a < b) * (b < c).")

    def _terms(self) -> None:
        self._factors()
        while self.next.is_symbol("+", "-"):
            self._binary(self._factors)

    def _factors(self) -> None:
        self._signed()
        while self.next.is_symbol("*", "/"):
            self._binary(self._signed)

    def _signed(self) -> None:
        if self.depth > MAX_DEPTH:
            raise FormulaError(self.next.start, f"this is nested too deeply; the limit is {MAX_DEPTH} levels.")
        self.depth += 1
        if self.next.is_symbol("+", "-"):
            sign = self._take()
            self._signed()
            if sign.text == "-":
                self._emit(sign, operator.neg, 1)
        else:
            self._atom()
            if self.next.is_symbol("^", "**"):
                self._binary(self._signed)
        self.depth -= 1

    def _atom(self) -> None:
        if self.next.kind not in ("number", "name") and not self.next.is_symbol("("):
            found = "the formula ends" if self.next.kind == "end" else f"{self.next.text!r} stands"
            raise FormulaError(self.next.start, f"{found} where a number, a name or a bracket should be.")
        token = self._take()
        if token.kind == "number":
            self.program.append(_finite(token, float(token.text)))
        elif token.kind == "symbol":
            self.comparison()
            self._close_bracket(token)
        elif self.next.is_symbol("("):
            self._call(token)
        else:
            self.program.append(Name(token, self.within))

    def _call(self, name: Token) -> None:
        """Parse the arguments of the function `name`, whose opening bracket is the next token."""
        if name.text not in FUNCTIONS:
            problem = f"{name.text!r} is not a function; to multiply, put * before the bracket."
            raise FormulaError(name.start, f"{problem} {suggest(name.text, FUNCTIONS)}")
        function, outer, first = FUNCTIONS[name.text], self.within, len(self.program)
        self.within = name.start if name.text == "sum" else outer
        bracket, count = self._take(), 1
        self.comparison()
        while self.next.is_symbol(","):
            self._take()
            self.comparison()
            count += 1
        self._close_bracket(bracket)
        self.within = outer
        if count < function.arguments or (count > function.arguments and not function.or_more):
            wanted = f"{function.arguments}{' or more' * function.or_more}"
            raise FormulaError(name.start, f"{name.text} takes {wanted} argument(s), and is given {count}.")
        if name.text == "sum" and not any(isinstance(e, Name) and e.within == name.start for e in self.program[first:]):
            raise FormulaError(name.start, NOTHING_TO_SUM)
        self._emit(name, function.apply, count)

    def _close_bracket(self, bracket: Token) -> None:
        if self.next.kind == "end":
            raise FormulaError(bracket.start, "this bracket is never closed.")
        if not self.next.is_symbol(")"):
            self.expect_end()
        self._take()

    def expect_end(self) -> None:
        """Raise an error, with advice for the likely cause, unless the text ends here."""
        if self.next.is_symbol(")"):
            raise FormulaError(self.next.start, "this bracket was never opened.")
        if self.next.is_symbol(","):
            problem = "a comma only separates the arguments of a function. The decimal sign is a point."
            raise FormulaError(self.next.start, problem)
        if self.next.kind != "end":
            advice = _KEYWORD_ADVICE.get(self.next.text, "To multiply, write *.")
            raise FormulaError(self.next.start, f"an operator is missing before {self.next.text!r}. {advice}")


NOTHING_TO_SUM = "sum adds over a model's groups, and nothing in this one differs by group."
_KEYWORD_ADVICE = {
    "and": "Multiply two comparisons to ask for both.",
    "or": "Write max(a, b) for either of two comparisons.",
    "if": "Write where(test, a, b).",
}


def _finite(at: Token, value: float) -> float:
    if not math.isfinite(value):
        result = "no number" if math.isnan(value) else "a number too large to hold"
        raise FormulaError(at.start, f"this gives {result}.")
    return value
