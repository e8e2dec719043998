"""Hints for the error of rows that share a time: which columns tell them apart, and which setting would read them."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime

from popctrl.core.shell import as_override, pasteable
from popctrl.tables import numerals
from popctrl.tables.cells import stored_value
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates

_SHOWN_VALUES = 4
_NAMES_VERSIONS = re.compile(r"(asof|version|issue|vintage|snapshot|release|archive|publication)(date|day|week)?")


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


def selection_hint(table: Table, labels: Sequence[int], pivot: bool = True) -> str:
    """Return a hint on how to select one series, where the rows differ in the columns `labels`."""

    def describe(index: int) -> str:
        values = list(dict.fromkeys(table.texts(index)))
        return f"{table.title(index)} ({', '.join(values[:_SHOWN_VALUES])}{', ...' * (len(values) > _SHOWN_VALUES)})"

    where = as_override("data.where", {table.header[index]: table.texts(index)[0] for index in labels})
    pivoting = as_override("data.pivot", {"names": table.header[labels[-1]], "values": "COLUMN"})
    advice = f"The rows differ in {' and '.join(map(describe, labels))}. Choose among them, as in {where}"
    return advice + f", or give each a column of its own with {pivoting}" * pivot


def sum_hint(table: Table, labels: Sequence[int]) -> str:
    """Return a hint on how to add up rows that differ in the columns `labels`."""
    names = [table.header[index] for index in labels]
    listed = ",".join(name if name.isascii() and name.isidentifier() else f"'{name}'" for name in names)
    return f"To add them up, set {pasteable([f'data.sum_over=[{listed}]'])}"


def versions_hint(sharing: Table, labels: Sequence[int]) -> str:
    """Return a hint to set `data.as_of` if rows that share a time differ in a column of dates, or else nothing.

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
    return (f"{selection_hint(sharing, others)}. " if others else "") + (
        f"The table seems to hold several versions, dated by {sharing.title(column)}. To read the newest, set "
        f"{pasteable([f'data.as_of={sharing.header[column]}'])}. If each row is one case, set data.line_list=true"
    )


def is_named_as_versions(table: Table, column: int) -> bool:
    """Return whether a column's name says that it dates the versions of a table."""
    return _NAMES_VERSIONS.fullmatch(normalised_name(table.header[column])) is not None
