"""The columns of a line list: which one dates a row, and which rows each series counts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from popctrl.core.errors import PopctrlError, SettingError, so_many, suggest
from popctrl.core.notes import note, warn
from popctrl.tables import numerals
from popctrl.tables.labels import nearly_matches
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.parsing import NAMES_DATES, serial_date
from popctrl.tables.times.time_columns import find_time_columns

Mask = Bool[np.ndarray, " rows"]
EVERY_ROW = ("cases", "count", "rows")  # a series of such a name counts every row, unless a column has that name
_NAMES_AN_EVENT = re.compile("report|died|death|admi[st]|discharg|diagnos")  # its numbers may be serial dates
_YES, _NO = {"1", "1.0", "true", "yes", "y"}, {"0", "0.0", "false", "no", "n"}


@dataclass(frozen=True)
class CountedSeries:
    """A series that counts the `rows` of a line list, each at the time in the columns `dated_by`."""

    name: str
    rows: Mask
    dated_by: tuple[int, ...]
    description: str


def _blanks(table: Table) -> frozenset[str]:
    return numerals.MISSING | table.missing | {"nat"}


def is_filled(table: Table, columns: Sequence[int]) -> Mask:
    """Return a mask of the rows that have a value in all the columns."""
    blanks = _blanks(table)
    return np.asarray(np.all([[text.casefold() not in blanks for text in table.texts(k)] for k in columns], 0), bool)


def holds_dates(table: Table, column: int) -> bool:
    """Return whether most of a column's filled cells are dates or weeks."""
    blanks = _blanks(table)
    cells = {text for text in set(table.texts(column)) if text.casefold() not in blanks}
    is_named = any(names.search(normalised_name(table.header[column])) for names in (NAMES_DATES, _NAMES_AN_EVENT))
    sample = sorted(cells)[:: len(cells) // 50 + 1]
    found = [dates.is_date(text) or dates.is_week(text) or (is_named and bool(serial_date(text))) for text in sample]
    return 2 * sum(found) > len(sample)


def time_columns_of(table: Table, wanted: Sequence[str], as_of: Collection[int]) -> list[int]:
    """Guess the columns of times: a column of dates that a series names, or else the first that is not `as_of`."""
    dated = [index for index in range(len(table.header)) if holds_dates(table, index)]
    if named := [index for name in wanted for index in table.matches(name) if index in dated]:
        return named[:1]
    if len(spare := [index for index in dated if index not in as_of]) > 1:
        others = " or ".join(map(table.title, spare[1:]))
        warn(f"{table.path}: the rows are counted by {table.title(spare[0])}, and not by {others}. Set data.time.")
    if found := spare[:1] or find_time_columns(table, as_of):
        return found
    raise SettingError("time", f"a line list needs a column of times, and {table.path} shows none. Name it.")


def counted_series(
    table: Table, time_columns: Sequence[int], labels: int | None, expected: Sequence[str], wanted: Sequence[str]
) -> list[CountedSeries]:
    """Return a series for each wanted name that the line list can count. `labels` is the column of `data.pivot`.

    A name may be a column of dates, a column of yes and no, or a label. A name that is none of these counts every row,
    if it is one of `EVERY_ROW` or the only one `expected`. Other names may belong to a joined table.
    """
    times, everyone, found = tuple(time_columns), np.ones(len(table.rows), bool), []
    cells = [] if labels is None else table.texts(labels)
    for name in wanted:
        if (of_label := np.array([normalised_name(cell) == normalised_name(name) for cell in cells])).any():
            found.append(CountedSeries(name, of_label, times, f"those where {table.title(labels or 0)} is so"))
        elif table.matches(name):
            found.append(_of_column(table, name, times))
        elif name.casefold() in EVERY_ROW or (labels is None and [name] == list(expected)):
            found.append(CountedSeries(name, everyone, times, "every row"))
    if not found:
        choices = suggest(expected[0], dict.fromkeys(filter(None, cells or table.header)))
        raise PopctrlError(f"{table.path} has no {expected[0]!r} to count. For every row, write cases. {choices}")
    if labels is not None:
        names = [series.name for series in found]
        for other in dict.fromkeys(cells):
            if normalised_name(other) not in map(normalised_name, names) and nearly_matches(other, names):
                warn(f"{table.path}: rows labelled {other!r} are left out. If they belong, add that label too.")
        if blank := int((~is_filled(table, [labels])).sum()):
            note(f"{table.path}: {so_many(blank, 'row')} with no {table.title(labels)} count under no label.")
    return found


def _of_column(table: Table, name: str, times: tuple[int, ...]) -> CountedSeries:
    """Return the series of a column of dates, which counts the rows by that date, or of a column of yes and no."""
    column = table.column(name)
    filled, words = is_filled(table, [column]), [text.casefold() for text in table.texts(column)]
    if column in times:
        return CountedSeries(name, np.ones(len(words), bool), times, "every row")
    if holds_dates(table, column):
        return CountedSeries(name, filled, (column,), f"the {filled.sum():,} with such a date, at that date")
    problem = (
        "a line list's rows are counted, so a series is a column of dates, or of yes and no. To count every row, name "
        "the series cases or rows; to count labels, set data.pivot={names:COLUMN}; to add up numbers, use data.sum_over"
    )
    table.reject(filled & np.array([word not in _YES | _NO for word in words]), column, problem)
    if not filled.all():
        note(f"{table.path}: {name!r} is empty in {so_many(int((~filled).sum()), 'row')}, which it does not count.")
    return CountedSeries(name, np.array([word in _YES for word in words]), times, "those that say yes")
