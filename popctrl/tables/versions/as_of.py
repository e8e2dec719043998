"""Reads the history of a table whose column `data.as_of` dates each row's version."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import Severity, note, warn
from popctrl.tables.cells import cell_of
from popctrl.tables.durations import TimePoint, format_time
from popctrl.tables.layout import Layout
from popctrl.tables.table import Table
from popctrl.tables.times import dates, zones
from popctrl.tables.times.parsing import read_timeline
from popctrl.tables.times.timeline import Timeline, positions
from popctrl.tables.versions.history import History, Indices, last_days, require_distinct, row_keys

_LEAST_RESTATED = 0.9  # versions that repeat this share of the rows before them are whole tables, and not changes
_USUAL_VERSIONS, _MOST_STRAYS = 3, 2  # a version of so few rows is compared with so many before it


def publication_dates(table: Table, column: int, timeline: Timeline, layout: Layout) -> list[TimePoint]:
    """Parse the column of `data.as_of`, whose cells must be of the same kind as the times of `timeline`."""
    first = table.texts(column)[0]
    weeks = layout.weeks if dates.YEAR_AND_PART.fullmatch(first) else None
    zone = layout.time_zone if zones.utc_offset(first) is not None else None
    own = read_timeline(table, [column], layout.day_first, weeks, zone, layout.line_list, are_dates=timeline.is_dated)
    problem = "this column of data.as_of and the column of times must both hold dates, or both numbers"
    table.reject([own.is_dated != timeline.is_dated], column, problem)
    return last_days(own)


def read_history(
    table: Table,
    timeline: Timeline,
    time_columns: Sequence[int],
    labels: Sequence[int],
    values: Sequence[str],
    layout: Layout,
) -> History:
    """Return the history of a table whose column `data.as_of` dates the version of each row.

    Args:
        labels: the columns that tell apart the rows of one time.
        values: the names of the columns of numbers, among which the table may lack some.
    """
    column, keys = table.column(layout.as_of_columns[0]), row_keys(table, timeline, labels)
    numbers = list(dict.fromkeys(index for name in values for index in table.matches(name)))
    if column in (*time_columns, *numbers):
        raise SettingError("as_of", f"the column {table.title(column)} is read already. Name that of the versions.")
    published = publication_dates(table, column, timeline, layout)
    history = History.of(table, timeline, time_columns, published, keys, f"by {table.title(column)}")
    _warn_if_early(history, column)
    _warn_of_stray_version(history.up_to(layout.known_on))
    require_distinct(history, keys, [*time_columns, *labels, *numbers, column])
    return (
        _accumulated(history, keys, numbers) if layout.triangle is True else _with_withdrawals(history, keys, numbers)
    )


def _with_withdrawals(history: History, keys: Indices, values: Sequence[int]) -> History:
    """End each row that a later version leaves out between its first and last times, if the versions are whole tables.

    They are if they restate nearly every row, some of them unchanged. Otherwise they list only the changes.
    `values` are the columns of numbers.
    """
    times, until = positions(history.timeline.times), history.until.copy()
    cells = np.array([hash(row) for row in zip(keys.tolist(), *map(history.table.texts, values), strict=True)])
    standing = np.full(keys.max() + 1, -1)
    restated = unchanged = withdrawn = 0
    order = np.argsort(history.since, kind="stable")
    for version, rows in enumerate(np.split(order, np.flatnonzero(np.diff(history.since[order])) + 1)):
        before = standing[keys[rows]]
        restated += int((before >= 0).sum())
        unchanged += int(((before >= 0) & (cells[before] == cells[rows])).sum())
        standing[keys[rows]] = rows
        is_inside = (times[rows].min() <= times[standing]) & (times[standing] <= times[rows].max())
        is_left_out = (standing >= 0) & is_inside & (history.since[standing] < version)
        until[standing[is_left_out]], standing[is_left_out] = version, -1
        withdrawn += int(is_left_out.sum())
    if not unchanged or restated < _LEAST_RESTATED * (restated + withdrawn):
        return history
    if withdrawn:
        first = int((until != history.until).argmax())
        note(
            f"{history.table.path}: each version is taken as a whole table, so {so_many(withdrawn, 'row')} that a "
            f"later version leaves out no longer count from then on. The first is row {history.table.rows[first][0]}."
        )
    return replace(history, until=until, are_whole=True)


def _accumulated(history: History, keys: Indices, columns: Sequence[int]) -> History:
    """Return the history with running totals in the `columns`, whose cells are what each version added to a count."""
    import pandas as pd

    table = history.table
    added = pd.DataFrame(table.numbers(columns, counts=True))
    totals = added.iloc[np.argsort(history.since, kind="stable")].groupby(pd.Series(keys)).cumsum()
    rows = []
    for (line, cells), numbers in zip(table.rows, totals.sort_index().to_numpy().tolist(), strict=True):
        own = dict(zip(columns, map(cell_of, numbers), strict=True))
        rows.append((line, [own.get(index, cell) for index, cell in enumerate(cells)]))
    return replace(history, table=replace(table, rows=rows))


def _warn_of_stray_version(history: History) -> None:
    """Warn if the newest version is a row or two with no new time, unlike those before it, as a mistyped date makes it.

    All counts would then pass for older, and so for more complete, than they are.
    """
    newest, times = len(history.dates) - 1, positions(history.timeline.times)
    rows = np.flatnonzero(history.since == newest)
    if newest < _USUAL_VERSIONS or len(rows) > _MOST_STRAYS:
        return
    sizes = np.bincount(history.since)[newest - _USUAL_VERSIONS : newest]
    if sizes.min() > _MOST_STRAYS * len(rows) and times[rows].max() <= times[history.since < newest].max():
        note(
            f"row {history.table.rows[rows[0]][0]} is {'nearly ' * (len(rows) > 1)}all that the version of "
            f"{format_time(history.dates[-1])} holds, so the last counts may pass for more complete than they are. "
            f"Correct its date in {history.table.path}, or set data.known_on={format_time(history.dates[-2])}.",
            Severity.CRITICAL,
        )


def _warn_if_early(history: History, column: int) -> None:
    """Warn of rows whose version is dated before their own time, as when the two columns are swapped."""
    early = positions(history.dates)[history.since] < np.floor(positions(history.timeline.times))
    if early.any():
        table = history.table
        problem = f"in {so_many(int(early.sum()), 'row')} the version, {table.title(column)}, is older than the time"
        if early.sum() > (positions(history.dates)[history.since] > positions(history.timeline.times)).sum():
            table.fail(int(early.argmax()), column, f"{problem}. Are data.as_of and data.time swapped? Name both")
        warn(f"{table.path}: {problem}, first in row {table.line(int(early.argmax()), column)}. Check those dates.")
