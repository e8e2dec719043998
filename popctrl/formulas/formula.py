"""A formula whose names have been checked, and its value."""

import math
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError, suggest
from popctrl.formulas.operations import FUNCTIONS, Value
from popctrl.formulas.parser import NOTHING_TO_SUM, Call, Name, Program, parsed
from popctrl.formulas.tokens import Mistake

Source = str | float
_SHOWN = 30  # characters on each side of a mistake


@dataclass(frozen=True)
class Names:
    """What a formula may mention.

    Attributes:
        plain: the names that have a value.
        grouped: those that have one for each group within `sum(...)`. Outside it, only those in `plain` have any.
        definitions: names that stand for a formula, which itself holds no such name.
        refused: the reason why each of these cannot be used.
    """

    plain: Collection[str] = ()
    grouped: Collection[str] = ()
    definitions: Mapping[str, str] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Formula:
    """It keeps only text, so it pickles, and two equal formulas share their compiled code.

    >>> import torch
    >>> formula = Formula.of("rate", "2 * lambda^2 + (lambda > 1)", Names(["lambda"]))
    >>> formula({"lambda": torch.tensor([1.0, 3.0])}).tolist()
    [2.0, 19.0]
    """

    text: str

    @classmethod
    def of(cls, key: str, source: Any, names: Names) -> "Formula":
        """From text or a number. Definitions are written out."""
        if isinstance(source, Real) and not isinstance(source, bool):
            source = repr(validate.number(key, source))
        if not isinstance(source, str):
            raise SettingError(key, f"got {reprlib.repr(source)}; give a formula or a number.")
        text, stage = source, ""
        try:
            definitions = {"pi": repr(math.pi), **names.definitions}
            if (text := _written_out(source, definitions, names)) != source:
                stage = " (with its definitions written out)"
            _require_groups(parsed(text), names)
        except Mistake as mistake:
            raise SettingError(key, _explained(text, mistake, stage)) from None
        return cls(text)

    @property
    def names(self) -> list[str]:
        """Those that it mentions, each once."""
        return list(dict.fromkeys(name.token.text for name in _names_in(parsed(self.text))))

    def __call__(self, values: Mapping[str, Tensor], by_group: Mapping[str, Tensor] | None = None) -> Value:
        """The values broadcast. Within `sum`, which adds over the last axis, `by_group` goes before them."""
        stack: list[Value] = []
        for entry in parsed(self.text):
            if isinstance(entry, Call):
                stack[-entry.arguments :] = [entry.apply(*stack[-entry.arguments :])]
            elif isinstance(entry, Name):
                name = entry.token.text
                stack.append(
                    by_group[name] if by_group and entry.within is not None and name in by_group else values[name]
                )
            else:
                stack.append(entry)
        return stack[0]


def constant(key: str, source: Any, low: float = -math.inf, *, open_low: bool = False) -> float:
    """A number, which may be written as a formula without names, such as `3/14`."""
    if isinstance(source, str):
        source = Formula.of(key, source, Names())({})
    return validate.number(key, source, low, open_low=open_low)


def quoted(name: str) -> str:
    """The formula that is just this name."""
    return f"`{name}`"


def _names_in(program: Program) -> list[Name]:
    return [entry for entry in program if isinstance(entry, Name)]


def _written_out(text: str, definitions: Mapping[str, str], names: Names) -> str:
    parts, done = [], 0
    for token in (name.token for name in _names_in(parsed(text))):
        if token.text in names.refused:
            raise Mistake(token.start, f"{token.text!r} {names.refused[token.text]}")
        if token.text in names.plain or token.text in names.grouped:
            continue
        if token.text in FUNCTIONS and token.text not in definitions:
            raise Mistake(token.start, f"{token.text} is a function. Write {token.text}(...).")
        if token.text not in definitions:
            known = dict.fromkeys([*names.plain, *names.grouped, *definitions])
            raise Mistake(token.start, f"{token.text!r} is unknown. {_advice(text[token.start :], token.text, known)}")
        parts += [text[done : token.start], f"({definitions[token.text]})"]
        done = token.end
    return "".join([*parts, text[done:]])


def _advice(rest: str, name: str, known: Collection[str]) -> str:
    odd = [other for other in known if rest.startswith(other) and len(other) > len(name)]
    if odd:
        return f"A name with odd characters goes in backticks: {quoted(max(odd, key=len))}."
    return (
        f"The step's time is called `time`. {suggest(name, known)}"
        if name == "t" and "time" in known
        else suggest(name, known)
    )


def _require_groups(program: Program, names: Names) -> None:
    mentioned = _names_in(program)
    summed = {name.within for name in mentioned if name.token.text in names.grouped}
    for name in mentioned:
        if name.within is None and name.token.text not in names.plain:
            raise Mistake(name.token.start, f"{name.token.text!r} has a value for each group. Use it within sum(...).")
        if name.within is not None and name.within not in summed:
            raise Mistake(name.within, NOTHING_TO_SUM)


def _explained(text: str, mistake: Mistake, stage: str) -> str:
    """The problem, over the text around it and a mark."""
    first, last = max(0, mistake.place - _SHOWN), mistake.place + _SHOWN
    before, after = (
        "..." * (first > 0) + text[first : mistake.place],
        text[mistake.place : last] + "..." * (last < len(text)),
    )
    shown = "".join(letter if letter.isprintable() else " " for letter in before + after)
    return f"at character {mistake.place + 1}{stage}, {mistake.problem}\n    {shown}\n    {' ' * len(before)}^"
