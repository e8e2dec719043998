"""From text to a program for a stack: operands first, then what is done to them.

comparison = terms [("<" | "<=" | ">" | ">=" | "==" | "!=") terms]
terms      = factors {("+" | "-") factors}
factors    = signed {("*" | "/") signed}
signed     = ("+" | "-") signed | atom [("^" | "**") signed]
atom       = number | name | name "(" comparison {"," comparison} ")" | "(" comparison ")"
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from popctrl.core.errors import suggest
from popctrl.formulas.operations import COMPARISONS, FUNCTIONS, NEGATION, SIGNS
from popctrl.formulas.tokens import Mistake, Token, tokens

MOST_LEVELS = 50  # of brackets, calls, signs and powers within each other


@dataclass(frozen=True)
class Name:
    """`within` is the place of the `sum` that it stands in, if any."""

    token: Token
    within: int | None


@dataclass(frozen=True)
class Call:
    apply: Callable[..., Tensor]
    arguments: int


Program = tuple[float | Name | Call, ...]


@lru_cache(maxsize=8192)
def parsed(text: str) -> Program:
    """Raises `Mistake`. What has no name in it is worked out here, so every call has a tensor among its arguments."""
    parser = _Parser(text)
    parser.comparison()
    parser.expect_end()
    return tuple(parser.program)


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = tokens(text)
        self.next = next(self.tokens)
        self.program: list[float | Name | Call] = []
        self.level = 0
        self.within: int | None = None

    def _take(self) -> Token:
        taken, self.next = self.next, next(self.tokens, self.next)
        return taken

    def _sees(self, *signs: str) -> bool:
        return self.next.kind == "sign" and self.next.text in signs

    def _emit(self, at: Token, apply: Callable[..., Tensor], count: int) -> None:
        operands = self.program[-count:]
        if all(isinstance(operand, float) for operand in operands):
            numbers = (torch.tensor(operand, dtype=torch.float64, device="cpu") for operand in operands)
            self.program[-count:] = [_finite(at, float(apply(*numbers)))]
        else:
            self.program.append(Call(apply, count))

    def comparison(self) -> None:
        self._terms()
        if self._sees(*COMPARISONS):
            sign = self._take()
            self._terms()
            self._emit(sign, SIGNS[sign.text], 2)
        if self._sees(*COMPARISONS):
            raise Mistake(self.next.start, "comparisons do not chain. Write (a < b) * (b < c).")

    def _chain(self, operand: Callable[[], None], *signs: str) -> None:
        operand()
        while self._sees(*signs):
            sign = self._take()
            operand()
            self._emit(sign, SIGNS[sign.text], 2)

    def _terms(self) -> None:
        self._chain(self._factors, "+", "-")

    def _factors(self) -> None:
        self._chain(self._signed, "*", "/")

    def _signed(self) -> None:
        if self.level > MOST_LEVELS:
            raise Mistake(self.next.start, f"this is nested too deeply; the limit is {MOST_LEVELS} levels.")
        self.level += 1
        if self._sees("+", "-"):
            sign = self._take()
            self._signed()
            if sign.text == "-":
                self._emit(sign, NEGATION, 1)
        else:
            self._atom()
            if self._sees("^", "**"):
                sign = self._take()
                self._signed()
                self._emit(sign, SIGNS[sign.text], 2)
        self.level -= 1

    def _atom(self) -> None:
        if self.next.kind not in ("number", "name") and not self._sees("("):
            found = "the formula ends" if self.next.kind == "end" else f"{self.next.text!r} stands"
            raise Mistake(self.next.start, f"{found} where a number, a name or a bracket should be.")
        token = self._take()
        if token.kind == "number":
            self.program.append(_finite(token, float(token.text)))
        elif token.kind == "sign":
            self.comparison()
            self._close(token)
        elif self._sees("("):
            self._call(token)
        else:
            self.program.append(Name(token, self.within))

    def _call(self, name: Token) -> None:
        if name.text not in FUNCTIONS:
            problem = f"{name.text!r} is no function; to multiply, put * before the bracket."
            raise Mistake(name.start, f"{problem} {suggest(name.text, FUNCTIONS)}")
        function, outer, first = FUNCTIONS[name.text], self.within, len(self.program)
        self.within = name.start if name.text == "sum" else outer
        bracket, count = self._take(), 1
        self.comparison()
        while self._sees(","):
            self._take()
            self.comparison()
            count += 1
        self._close(bracket)
        self.within = outer
        if count < function.arguments or (count > function.arguments and not function.or_more):
            wanted = f"{function.arguments}{' or more' * function.or_more}"
            raise Mistake(name.start, f"{name.text} takes {wanted} argument(s), and is given {count}.")
        if name.text == "sum" and not any(isinstance(e, Name) and e.within == name.start for e in self.program[first:]):
            raise Mistake(name.start, NOTHING_TO_SUM)
        self._emit(name, function.apply, count)

    def _close(self, bracket: Token) -> None:
        if self.next.kind == "end":
            raise Mistake(bracket.start, "this bracket is never closed.")
        if not self._sees(")"):
            self.expect_end()
        self._take()

    def expect_end(self) -> None:
        if self._sees(")"):
            raise Mistake(self.next.start, "this bracket was never opened.")
        if self._sees(","):
            raise Mistake(
                self.next.start, "a comma only parts the arguments of a function. The decimal sign is a point."
            )
        if self.next.kind != "end":
            advice = _INSTEAD.get(self.next.text, "To multiply, write *.")
            raise Mistake(self.next.start, f"a sign is missing before {self.next.text!r}. {advice}")


NOTHING_TO_SUM = "sum adds over a model's groups, and nothing in this one differs by group."
_INSTEAD = {
    "and": "Multiply two comparisons to ask for both.",
    "or": "Write max(a, b) for either of two comparisons.",
    "if": "Write where(test, a, b).",
}


def _finite(at: Token, value: float) -> float:
    if not math.isfinite(value):
        raise Mistake(at.start, f"this gives {'no number' if math.isnan(value) else 'a number too large to hold'}.")
    return value
