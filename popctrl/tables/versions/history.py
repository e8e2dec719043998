"""The history of a table: all its versions, from which the table as it was known on any date is taken."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Int

from popctrl.core.errors import SettingError, so_many
from popctrl.tables.durations import Calendar, TimePoint, format_time
from popctrl.tables.label_hints import distinguishing_columns, selection_hint, sum_hint
from popctrl.tables.labels import normalised_label
from popctrl.tables.table import Table
from popctrl.tables.times import dates
from popctrl.tables.times.timeline import Timeline

Indices = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class History:
    """Every row that any version of a table holds. Row k stands in the versions from `since[k]` to before `until[k]`.

    Attributes:
        timeline: the time of each row, which the columns `time_columns` hold.
        dates: the date of each version, oldest first.
        description: where the versions come from, in words for the user.
        are_whole: whether each version is a whole table. Otherwise the versions list only the changes.
    """

    table: Table
    timeline: Timeline
    time_columns: Sequence[int]
    dates: Sequence[TimePoint]
    since: Indices
    until: Indices
    description: str
    are_whole: bool = False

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
        older = int((self.since[self.rows_in(newest)] < newest).sum()) * self.are_whole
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


def row_keys(table: Table, timeline: Timeline, labels: Sequence[int]) -> Indices:
    """Number the rows so that those with the same time, and the same cells in the columns `labels`, share a number."""
    numbers: dict[tuple[object, ...], int] = {}
    keys = zip(timeline.times, *(map(normalised_label, table.texts(index)) for index in labels), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def require_distinct(history: History, keys: Indices, known: Sequence[int]) -> None:
    """Raise an error if a version has two rows with one key. `known` are the columns that have a use already."""
    twice = np.flatnonzero(history.since == history.until)
    if not len(twice):
        return
    sharing = history.table.take(np.flatnonzero((keys == keys[twice[0]]) & (history.since == history.since[twice[0]])))
    labels = distinguishing_columns(sharing, known)
    advice = f"{selection_hint(sharing, labels)}. {sum_hint(sharing, labels)}" if labels else "Keep one of the two"
    column = history.time_columns[-1]
    sharing.fail(1, column, f"row {sharing.line(0, column)} has this time too, in the same version. {advice}")
