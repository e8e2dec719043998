"""Comparing labels. Those are the cells, such as a region's name, that tell apart the series within one table."""

import html
import re
import string
import unicodedata
from collections.abc import Collection
from functools import lru_cache

# HTML tags, terminal colours, control codes as workbooks and programs spell them, and the marks of footnotes.
_MARKUP = re.compile(
    r"<sup>.*?</sup>|</?[a-z][^<>]*>|\x1b\[[\d;]*[a-z]|_x[\da-f]{4}_|\\[nrt]|\[\w\]|[\u00b9\u00b2\u00b3\u2070-\u2079]",
    re.IGNORECASE,
)


@lru_cache(maxsize=2**12)
def normalised_label(text: str) -> str:
    """Return a label in the form in which labels are compared: regardless of case, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=2**12)
def stripped_label(text: str) -> str:
    """Return a label without markup, invisible characters, accents and outer punctuation, to find near matches.

    >>> stripped_label("<b>Al\\tder</b>*"), stripped_label("B.1.1") == stripped_label("B.11")
    ('alder', False)
    """
    letters = unicodedata.normalize("NFKD", _MARKUP.sub("", html.unescape(text))).casefold()
    visible = "".join(letter for letter in letters if not _is_invisible_or_accent(letter))
    return visible.strip(string.punctuation + "\u2018\u2019\u201c\u201d\u2020\u2021")


def nearly_matches(text: str, labels: Collection[str]) -> bool:
    """Return whether a cell, or a part of it between tabs or line breaks, is one of `labels` once both are stripped."""
    parts = {stripped_label(part) for part in (text, *re.split(r"[\t\r\n]|<br ?/?>", text))} - {""}
    return not parts.isdisjoint(map(stripped_label, labels))


def _is_invisible_or_accent(letter: str) -> bool:
    return unicodedata.category(letter)[0] in "CZ" or "\u0300" <= letter <= "\u036f"
