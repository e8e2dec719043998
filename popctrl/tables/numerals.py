"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "\u2013", "\u2014", ".", "..", ":", "x"}
)


def _pattern(decimal: str) -> re.Pattern[str]:
    point, gap = re.escape(decimal), f"[{',' if decimal == '.' else '.'} '\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


@lru_cache(maxsize=2**16)
def parse(text: str, decimal: str) -> float | None:
    """The number in a cell, NaN for a missing one, or None if it is no number with this decimal mark."""
    if text.casefold() in MISSING:
        return math.nan
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").lstrip("'")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(",", ".")
    if digits.count(".") > 1 or not math.isfinite(float(digits)):
        return None
    return float(digits) / 100 if percent else float(digits)


def is_number(text: str) -> bool:
    return text.casefold() not in MISSING and any(parse(text, decimal) is not None for decimal in ".,")


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells can be read only one way: the way that most of them can."""
    votes = 0
    for text in cells:
        if "." in text or "," in text:
            votes += (parse(text, ".") is not None) - (parse(text, ",") is not None)
    return None if votes == 0 else "." if votes > 0 else ","


def parse_alone(text: str) -> float | None:
    """The number in a cell that has no others to settle its decimal mark, or None."""
    return parse(text, evident_mark([text]) or ".") if is_number(text) else None


def reads_two_ways(text: str) -> bool:
    """True of 1.234 and 1,234."""
    return (
        ("." in text or "," in text)
        and text.casefold() not in MISSING
        and all(parse(text, decimal) is not None for decimal in ".,")
    )
