"""Parsing numbers as people write them: with a decimal point or comma, thousands separators, or a percent sign."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from popctrl.tables.cells import stored_value

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "\u2013", "\u2014", ".", "..", ":", "x"}
)


def _pattern(decimal: str) -> re.Pattern[str]:
    point, gap = re.escape(decimal), f"[{',' if decimal == '.' else '.'} '\u2019]"
    grouped = rf"(?:[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:{point}\d*)?"
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"  # no thousands are marked before an exponent
    return re.compile(rf"[+-]?(?:{plain}|{grouped})", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse(text: str, decimal: str) -> float | None:
    """Return the number in a cell, NaN if it is missing, or None if it is no number under this decimal mark."""
    value = stored_value(text)
    if value is None:
        return _parse_text(text, decimal)
    return float(value) if isinstance(value, float | bool) else None


@lru_cache(maxsize=2**16)
def _parse_text(text: str, decimal: str) -> float | None:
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
    """Return whether a cell holds a number under either decimal mark."""
    return text.casefold() not in MISSING and any(parse(text, decimal) is not None for decimal in ".,")


def likely_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark under which more of the cells parse, or None if there is a tie."""
    votes = 0
    for text in cells:
        if "." in text or "," in text:
            votes += (parse(text, ".") is not None) - (parse(text, ",") is not None)
    return None if votes == 0 else "." if votes > 0 else ","


def parse_alone(text: str) -> float | None:
    """Return the number in a single cell, whose decimal mark no other cell can settle, or None."""
    return parse(text, likely_decimal_mark([text]) or ".") if is_number(text) else None


def has_ambiguous_mark(text: str) -> bool:
    """Return whether a cell's point or comma could mark either decimals or thousands, as in 1.234 and 1,234."""
    has_mark = ("." in text or "," in text) and text.casefold() not in MISSING and stored_value(text) is None
    return has_mark and all(parse(text, decimal) is not None for decimal in ".,")
