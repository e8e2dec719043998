"""The words of a formula, and where each stands."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, cast

MOST_CHARACTERS = 10_000

Kind = Literal["number", "name", "sign", "end"]
_WORD = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*|`[^`]+`)
      | (?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])""",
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


class Mistake(Exception):
    """What is wrong, and the index of the character at which it begins."""

    def __init__(self, place: int, problem: str) -> None:
        super().__init__(place, problem)
        self.place, self.problem = place, problem


@dataclass(frozen=True)
class Token:
    """`text` is a name without its backticks."""

    kind: Kind
    text: str
    start: int
    end: int


def tokens(text: str) -> Iterator[Token]:
    if len(text) > MOST_CHARACTERS:
        raise Mistake(MOST_CHARACTERS, f"this is {len(text):,} characters long; the limit is {MOST_CHARACTERS:,}.")
    place = 0
    while place < len(text):
        if text[place].isspace():
            place += 1
        elif word := _WORD.match(text, place):
            yield Token(cast(Kind, word.lastgroup), word[0].strip("`"), *word.span())
            place = word.end()
        else:
            raise Mistake(place, f"{text[place]!r} has no meaning here. {_ADVICE.get(text[place], '')}".rstrip())
    yield Token("end", "", place, place)
