"""The history of a table: all its versions, from which the table as it was known on any date is taken.

A column of `data.as_of`, a reporting triangle (`triangles`) and a line list (`line_lists`) all become a `History`.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Int

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import Severity, note, warn
from popctrl.tables.cells import cell_of
from popctrl.tables.durations import Calendar, TimePoint, format_time
from popctrl.tables.labels import distinguishing_columns, normalised_label, selection_advice, sum_advice
from popctrl.tables.layout import Layout
from popctrl.tables.table import Table
from popctrl.tables.times import dates, zones
from popctrl.tables.times.timeline import Timeline, positions, read_timeline

Indices = Int[np.ndarray, " rows"]
_LEAST_RESTATED = 0.9  # versions that repeat this share of the rows before them are whole tables, and not changes
_USUAL_VERSIONS, _MOST_STRAYS = 3, 2  # a version of so few rows is compared with so many before it


@dataclass(frozen=True)
class History:
    """Every row that any version of a table holds. Row k stands in the versions from `since[k]` to before `until[k]`.

    Attributes:
        timeline: the time of each row, which the columns `time_columns` hold.
        dates: the date of each version, oldest first.
        description: where the versions come from, in words for the user.
        windows: for each version, the first time that it restates. It is None if the versions list only changes.
    """

    table: Table
    timeline: Timeline
    time_columns: Sequence[int]
    dates: Sequence[TimePoint]
    since: Indices
    until: Indices
    description: str
    windows: Sequence[float] | None = None

    @classmethod
    def of(
        cls,
        table: Table,
        timeline: Timeline,
        time_columns: Sequence[int],
        published: Sequence[TimePoint],
        keys: Indices,
        description: str,
        other_dates: Sequence[TimePoint] = (),
    ) -> "History":
        """Return the history in which each row stands from its date in `published`, until the next with its key.

        `other_dates` are those of versions that may have changed nothing.
        """
        every = sorted({*published, *other_dates})
        index = {date: version for version, date in enumerate(every)}
        since = np.array([index[date] for date in published])
        order, until = np.lexsort((since, keys)), np.full(len(since), len(every))
        is_replaced = keys[order[:-1]] == keys[order[1:]]
        until[order[:-1][is_replaced]] = since[order[1:][is_replaced]]
        return cls(table, timeline, time_columns, every, since, until, description)

    def rows_in(self, version: int) -> Indices:
        """Return the indices of the rows that stand in a version."""
        return np.flatnonzero((self.since <= version) & (version < self.until))

    def version_on(self, date: TimePoint) -> int:
        """Return the index of the newest version that was known on a date, or -1 if there was none."""
        return bisect_right(self.dates, date) - 1

    def up_to(self, known_on: object) -> "History":
        """Return the history without the versions after the date `known_on`. None keeps them all."""
        if known_on is None:
            return self
        first, date = format_time(self.dates[0]), known_date(self.timeline, known_on, self.dates[0])
        if (version := self.version_on(date)) < 0:
            raise SettingError("known_on", f"got {known_on}, but the first version of {self.table.path} is of {first}.")
        return replace(self, dates=self.dates[: version + 1])

    def in_words(self) -> str:
        """Say which version is the newest, and how many of its rows come from older ones."""
        newest = len(self.dates) - 1
        words = f"the version of {format_time(self.dates[-1])}, the last of {newest + 1:,} {self.description}"
        older = int((self.since[self.rows_in(newest)] < newest).sum()) * (self.windows is not None)
        return words + f", with {so_many(older, 'row')} that it no longer holds from the last one that did" * bool(
            older
        )


def known_date(timeline: Timeline, known_on: object, first: TimePoint) -> TimePoint:
    """Parse `data.known_on`, as the last instant of its day, week or month. `first` is the first version's date."""
    if (date := timeline.parse(str(known_on))) is None:
        example = format_time(first)
        raise SettingError("known_on", f"got {known_on!r}; write it like the date of the first version, {example}.")
    if isinstance(date, datetime) and date.time() == datetime.min.time():
        is_period = timeline.period is not None and dates.YEAR_AND_PART.fullmatch(str(known_on))
        date = last_days(replace(timeline, times=[date]))[0] if is_period else date
        date += timedelta(days=1, microseconds=-1)  # type: ignore[operator]
    return date


def last_days(timeline: Timeline) -> list[TimePoint]:
    """Return the times, with each week or month as its last day."""
    if timeline.period is None:
        return timeline.times
    ends = {time: Calendar(time, timeline.period).time_at(1) - timedelta(1) for time in set(timeline.times)}  # type: ignore[operator]
    return [ends[time] for time in timeline.times]


def publication_dates(table: Table, column: int, timeline: Timeline, layout: Layout) -> list[TimePoint]:
    """Parse the column of `data.as_of`, whose cells must be of the same kind as the times of `timeline`."""
    first = table.texts(column)[0]
    weeks = layout.weeks if dates.YEAR_AND_PART.fullmatch(first) else None
    zone = layout.time_zone if zones.utc_offset(first) is not None else None
    own = read_timeline(table, [column], layout.day_first, weeks, zone, layout.line_list, are_dates=timeline.is_dated)
    problem = "this column of data.as_of and the column of times must both hold dates, or both numbers"
    table.reject([own.is_dated != timeline.is_dated], column, problem)
    return last_days(own)


def row_keys(table: Table, timeline: Timeline, labels: Sequence[int]) -> Indices:
    """Number the rows so that those with the same time, and the same cells in the columns `labels`, share a number."""
    numbers: dict[tuple[object, ...], int] = {}
    keys = zip(timeline.times, *(map(normalised_label, table.texts(index)) for index in labels), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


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


def require_distinct(history: History, keys: Indices, known: Sequence[int]) -> None:
    """Raise an error if a version has two rows with one key. `known` are the columns that have a use already."""
    twice = np.flatnonzero(history.since == history.until)
    if not len(twice):
        return
    sharing = history.table.take(np.flatnonzero((keys == keys[twice[0]]) & (history.since == history.since[twice[0]])))
    labels = distinguishing_columns(sharing, known)
    advice = f"{selection_advice(sharing, labels)}. {sum_advice(sharing, labels)}" if labels else "Keep one of the two"
    column = history.time_columns[-1]
    sharing.fail(1, column, f"row {sharing.line(0, column)} has this time too, in the same version. {advice}")


def _with_withdrawals(history: History, keys: Indices, values: Sequence[int]) -> History:
    """End each row that a later version leaves out between its first and last times, if the versions are whole tables.

    They are if they restate nearly every row, some of them unchanged. Otherwise they list only the changes.
    `values` are the columns of numbers.
    """
    times, until = positions(history.timeline.times), history.until.copy()
    cells = np.array([hash(row) for row in zip(keys.tolist(), *map(history.table.texts, values), strict=True)])
    standing, windows = np.full(keys.max() + 1, -1), []
    restated = unchanged = withdrawn = 0
    order = np.argsort(history.since, kind="stable")
    for version, rows in enumerate(np.split(order, np.flatnonzero(np.diff(history.since[order])) + 1)):
        before = standing[keys[rows]]
        restated += int((before >= 0).sum())
        unchanged += int(((before >= 0) & (cells[before] == cells[rows])).sum())
        standing[keys[rows]] = rows
        windows.append(float(times[rows].min()))
        is_inside = (windows[-1] <= times[standing]) & (times[standing] <= times[rows].max())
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
    return replace(history, until=until, windows=windows)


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
