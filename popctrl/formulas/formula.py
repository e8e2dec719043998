"""`Formula`: a formula whose names have been checked, and its evaluation on tensors."""

import math
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError, suggest
from popctrl.formulas.evaluation import differentiable_value_of, has_branches, value_of
from popctrl.formulas.operations import FUNCTIONS, Value
from popctrl.formulas.parser import NOTHING_TO_SUM, Name, Program, parsed
from popctrl.formulas.tokens import FormulaError

Source = str | float
_CONTEXT = 30  # an error message quotes this many characters on each side of the error


@dataclass(frozen=True)
class Names:
    """The names that a formula may use.

    Attributes:
        plain: the names that have a value.
        grouped: the names that have a value for each group of a population within `sum(...)`. Outside `sum`, such a
            name can be used only if it is also in `plain`.
        definitions: the text that each defined name stands for. That text holds no defined names itself.
        refused: the names that cannot be used here, each with the reason for the error message.
    """

    plain: Collection[str] = ()
    grouped: Collection[str] = ()
    definitions: Mapping[str, str] = field(default_factory=dict)
    refused: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Formula:
    """A checked formula. It stores only its text, so it can be pickled, and equal formulas share compiled code.

    >>> import torch
    >>> formula = Formula.of("rate", "2 * lambda^2 + (lambda > 1)", Names(["lambda"]))
    >>> formula({"lambda": torch.tensor([1.0, 3.0])}).tolist()
    [2.0, 19.0]
    """

    text: str

    @classmethod
    def of(cls, key: str, source: Any, names: Names) -> "Formula":
        """Check a user's text or number, and substitute the definitions. An error names the config key `key`."""
        if isinstance(source, Real) and not isinstance(source, bool):
            source = repr(validate.number(key, source))
        if not isinstance(source, str):
            raise SettingError(key, f"got {reprlib.repr(source)}; give a formula or a number.")
        text, stage = source, ""
        try:
            definitions = {"pi": repr(math.pi), **names.definitions}
            if (text := _substitute_definitions(source, definitions, names)) != source:
                stage = " (with its definitions written out)"
            _require_groups(parsed(text), names)
        except FormulaError as error:
            raise SettingError(key, _error_message(text, error, stage)) from None
        return cls(text)

    @property
    def names(self) -> list[str]:
        """The names that the formula uses, each once, in order of appearance."""
        return list(dict.fromkeys(name.token.text for name in _names_in(parsed(self.text))))

    def __call__(self, values: Mapping[str, Tensor], by_group: Mapping[str, Tensor] | None = None) -> Value:
        """Evaluate the formula. The `values` of its names broadcast against each other.

        `sum` adds over the last axis. Within it, a name is looked up in `by_group` first.
        """

        def lookup(name: Name) -> Tensor:
            text, in_sum = name.token.text, name.within is not None
            return by_group[text] if by_group and in_sum and text in by_group else values[text]

        program = parsed(self.text)
        if has_branches(program) and any(lookup(name).requires_grad for name in _names_in(program)):
            return differentiable_value_of(program, lookup)
        return value_of(program, lookup)


def constant(key: str, source: Any, low: float = -math.inf, *, open_low: bool = False) -> float:
    """Check and return a number, which may be written as a formula without names, such as `3/14`."""
    if isinstance(source, str):
        source = Formula.of(key, source, Names())({})
    return validate.number(key, source, low, open_low=open_low)


def quoted(name: str) -> str:
    """Return the text of the formula that consists of this name alone, whatever characters the name has."""
    return f"`{name}`"


def _names_in(program: Program) -> list[Name]:
    return [entry for entry in program if isinstance(entry, Name)]


def _substitute_definitions(text: str, definitions: Mapping[str, str], names: Names) -> str:
    """Return the text with each defined name replaced by its definition. Raise an error at an unknown name."""
    parts, done = [], 0
    for token in (name.token for name in _names_in(parsed(text))):
        if token.text in names.refused:
            raise FormulaError(token.start, f"{token.text!r} {names.refused[token.text]}")
        if token.text in names.plain or token.text in names.grouped:
            continue
        if token.text in FUNCTIONS and token.text not in definitions:
            raise FormulaError(token.start, f"{token.text} is a function. Write {token.text}(...).")
        if token.text not in definitions:
            known = dict.fromkeys([*names.plain, *names.grouped, *definitions])
            advice = _advice(text[token.start :], token.text, known)
            raise FormulaError(token.start, f"{token.text!r} is unknown. {advice}")
        parts += [text[done : token.start], f"({definitions[token.text]})"]
        done = token.end
    return "".join([*parts, text[done:]])


def _advice(rest: str, name: str, known: Collection[str]) -> str:
    """Suggest what an unknown name may mean. `rest` is the formula's text from that name on."""
    odd = [other for other in known if rest.startswith(other) and len(other) > len(name)]
    if odd:
        return f"A name with odd characters goes in backticks: {quoted(max(odd, key=len))}."
    return "The step's time is called `time`. " * (name == "t" and "time" in known) + suggest(name, known)


def _require_groups(program: Program, names: Names) -> None:
    """Raise an error for a grouped name outside `sum`, and for a `sum` without a grouped name in it."""
    mentioned = _names_in(program)
    summed = {name.within for name in mentioned if name.token.text in names.grouped}
    for name in mentioned:
        token = name.token
        if name.within is None and token.text not in names.plain:
            raise FormulaError(token.start, f"{token.text!r} has a value for each group. Use it within sum(...).")
        if name.within is not None and name.within not in summed:
            raise FormulaError(name.within, NOTHING_TO_SUM)


def _error_message(text: str, error: FormulaError, stage: str) -> str:
    """Return the error's message, followed by the text around the error and a caret under it."""
    first, last = max(0, error.position - _CONTEXT), error.position + _CONTEXT
    before = "..." * (first > 0) + text[first : error.position]
    after = text[error.position : last] + "..." * (last < len(text))
    shown = "".join(letter if letter.isprintable() else " " for letter in before + after)
    return f"at character {error.position + 1}{stage}, {error.problem}\n    {shown}\n    {' ' * len(before)}^"
