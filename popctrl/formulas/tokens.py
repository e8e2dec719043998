"""The tokenizer of formulas."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, cast

MAX_CHARACTERS = 10_000

Kind = Literal["number", "name", "symbol", "end"]  # a symbol is an operator, a bracket or a comma
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*|`[^`]+`)
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),])""",
    re.VERBOSE,
)
_ADVICE = {
    ".": "A formula has no attributes. Put a name with a dot in backticks.",
    "=": "Give only the right-hand side, and write == to compare.",
    "`": "A name in backticks needs one at each end.",
    "'": "A formula holds no text. Put an odd name in backticks.",
    '"': "A formula holds no text. Put an odd name in backticks.",
    "[": "Use round brackets, and a name such as I_g1 for one group.",
    "&": "Multiply two comparisons to ask for both.",
    "|": "Write abs(x) for a size, and max(a, b) for either of two comparisons.",
    "%": "Write a percentage as a share, such as 0.05.",
    "\N{MINUS SIGN}": "Type the plain -.",
    "\N{EN DASH}": "Type the plain -.",
    "\N{MULTIPLICATION SIGN}": "Multiply with *.",
    "\N{MIDDLE DOT}": "Multiply with *.",
}


class FormulaError(Exception):
    """An error in a formula's text. `position` is the index of the character at which it begins."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(position, problem)
        self.position, self.problem = position, problem


@dataclass(frozen=True)
class Token:
    """One token, which spans the characters from `start` to `end`. The `text` of a name has no backticks."""

    kind: Kind
    text: str
    start: int
    end: int

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols


def tokens(text: str) -> Iterator[Token]:
    """Yield the tokens of a formula, and then one of the kind "end"."""
    if len(text) > MAX_CHARACTERS:
        raise FormulaError(MAX_CHARACTERS, f"this is {len(text):,} characters long; the limit is {MAX_CHARACTERS:,}.")
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
        elif match := _TOKEN.match(text, position):
            yield Token(cast(Kind, match.lastgroup), match[0].strip("`"), *match.span())
            position = match.end()
        else:
            advice = _ADVICE.get(text[position], "")
            raise FormulaError(position, f"{text[position]!r} has no meaning here. {advice}".rstrip())
    yield Token("end", "", position, position)
