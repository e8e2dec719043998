"""Labels are the cells, such as a region's name, that tell apart the several series within one table."""

import html
import re
import string
import unicodedata
from collections.abc import Collection, Sequence
from datetime import datetime
from functools import lru_cache

from popctrl.core.shell import as_override, pasteable
from popctrl.tables import numerals
from popctrl.tables.cells import stored_value
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates

_SHOWN_VALUES = 4
_NAMES_VERSIONS = re.compile(r"(asof|version|issue|vintage|snapshot|release|archive|publication)(date|day|week)?")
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


def _is_word(cell: str) -> bool:
    return not numerals.is_number(cell) or isinstance(stored_value(cell), bool)


def distinguishing_columns(table: Table, ignored: Collection[int]) -> list[int]:
    """Return a few columns whose labels tell the rows apart, or an empty list if no column does.

    Columns of words are preferred to columns of numeric codes.
    """
    cells = {index: table.texts(index) for index in range(len(table.header)) if index not in ignored}
    words = [index for index, texts in cells.items() if all(map(_is_word, set(texts)))]
    codes = [index for index, texts in cells.items() if all(text.isdigit() for text in texts)]
    chosen: list[int] = []
    distinct = 1
    for index in [*sorted(words, key=lambda index: "" in cells[index]), *codes]:
        is_needed = index in words or not chosen
        count = len(set(zip(*(cells[k] for k in (*chosen, index)), strict=True)))
        if count > distinct and is_needed and table.header[index]:
            chosen, distinct = [*chosen, index], count
    return chosen


def selection_advice(table: Table, labels: Sequence[int], pivot: bool = True) -> str:
    """Return advice on how to select one series, where the rows differ in the columns `labels`."""

    def describe(index: int) -> str:
        values = list(dict.fromkeys(table.texts(index)))
        return f"{table.title(index)} ({', '.join(values[:_SHOWN_VALUES])}{', ...' * (len(values) > _SHOWN_VALUES)})"

    where = as_override("data.where", {table.header[index]: table.texts(index)[0] for index in labels})
    pivoting = as_override("data.pivot", {"names": table.header[labels[-1]], "values": "COLUMN"})
    advice = f"The rows differ in {' and '.join(map(describe, labels))}. Choose among them, as in {where}"
    return advice + f", or give each a column of its own with {pivoting}" * pivot


def sum_advice(table: Table, labels: Sequence[int]) -> str:
    """Return advice on how to add up rows that differ in the columns `labels`."""
    names = [table.header[index] for index in labels]
    listed = ",".join(name if name.isascii() and name.isidentifier() else f"'{name}'" for name in names)
    return f"To add them up, set {pasteable([f'data.sum_over=[{listed}]'])}"


def versions_advice(sharing: Table, labels: Sequence[int]) -> str:
    """Return advice to set `data.as_of` if rows that share a time differ in a column of dates, or else nothing.

    Of the columns of dates, the versions are the one that is named so, or else the one that lies latest. `labels` are
    the columns that tell the rows apart.
    """
    cells = {index: set(sharing.texts(index)) for index in range(len(sharing.header))}
    dated = {
        index: texts
        for index, texts in cells.items()
        if all(dates.is_date(text) or dates.is_week(text) for text in texts) or is_named_as_versions(sharing, index)
    }
    if all(len(texts) == 1 for texts in dated.values()):
        return ""

    def rank(index: int) -> tuple[bool, datetime]:
        parsed = [dates.parse_date(text, True) or dates.parse_date(text, False) for text in dated[index]]
        return is_named_as_versions(sharing, index), min(filter(None, parsed), default=datetime.min)

    column = max(dated, key=lambda index: (*rank(index), len(dated[index])))
    others = [index for index in labels if index not in dated]
    return (f"{selection_advice(sharing, others)}. " if others else "") + (
        f"The table seems to hold several versions, dated by {sharing.title(column)}. To read the newest, set "
        f"{pasteable([f'data.as_of={sharing.header[column]}'])}. If each row is one case, set data.line_list=true"
    )


def is_named_as_versions(table: Table, column: int) -> bool:
    """Return whether a column's name says that it dates the versions of a table."""
    return _NAMES_VERSIONS.fullmatch(normalised_name(table.header[column])) is not None
