"""From a table's kept rows to one row for each time: pivot, add up and sort, for the table or for each version."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import muted, note
from popctrl.tables.durations import TimePoint, format_time
from popctrl.tables.layout import Layout, as_list
from popctrl.tables.shapes.pivot import Pivot, pivot_wider
from popctrl.tables.shapes.row_order import (
    note_mixed_series,
    note_period_ends,
    order_by_time,
    rows_in_range,
    with_period_ends,
)
from popctrl.tables.shapes.sums import sum_by_time
from popctrl.tables.table import Table
from popctrl.tables.times.parsing import read_timeline
from popctrl.tables.times.timeline import Timeline
from popctrl.tables.versions.history import History


@dataclass(frozen=True)
class SortedTable:
    """A table in order of time.

    Attributes:
        summary: tells the user which rows were kept, and how they were reshaped.
        versions: the same table as it was known on other dates, if it has versions.
        kept: the rows that `data.where` kept, as the file has them.
    """

    table: Table
    timeline: Timeline
    summary: str
    versions: "TableVersions | None" = None
    kept: Table | None = None


@dataclass(frozen=True)
class Sorter:
    """The settings by which rows become a `SortedTable`. `wanted` and `omits_zeros` are as in `read_table`.

    With a `history`, the rows are some of its own, whose times are known already.
    """

    layout: Layout
    pivot: Pivot
    wanted: Sequence[str]
    omits_zeros: bool
    history: History | None = None

    def parse_times(self, table: Table, columns: Sequence[int]) -> Timeline:
        """Return the time of each row. A version takes its history's, so that every guess holds for all of them."""
        if self.history is None:
            return read_timeline(table, columns, self.layout.day_first, self.layout.weeks, self.layout.time_zone)
        cells = zip(*map(table.texts, columns), strict=True)
        return replace(self.history.timeline, times=list(map(self._times.__getitem__, cells)))

    @cached_property
    def _times(self) -> Mapping[tuple[str, ...], TimePoint]:
        assert self.history is not None
        cells = zip(*map(self.history.table.texts, self.history.time_columns), strict=True)
        return dict(zip(cells, self.history.timeline.times, strict=True))

    def newest(self, history: History, summary: Sequence[str]) -> SortedTable:
        """Return the newest version of a history, or that of `data.known_on`, with the earlier ones to hand."""
        layout, history = self.layout, history.up_to(self.layout.known_on)
        sorter = replace(self, history=history)
        said = [*summary, history.in_words()] if layout.has_versions else summary
        table = history.table.take(history.rows_in(len(history.dates) - 1))
        if not table.rows:
            raise SettingError(
                "known_on", f"got {layout.known_on}, when {table.path} had none of the rows that are kept."
            )
        reading = sorter.sort(table, history.time_columns, said)
        if not layout.has_versions:
            return reading
        if reading.timeline.cut_off is not None and layout.known_on is None:
            note(
                f"{table.path} is cut at data.end, and holds the revisions up to {format_time(history.dates[-1])}. "
                "For the table as it was known on a date, set data.known_on."
            )
        return replace(reading, versions=TableVersions(history, sorter))

    def sort(
        self, table: Table, time_columns: Sequence[int], summary: Sequence[str], is_past: bool = False
    ) -> SortedTable:
        """Pivot and add up the rows, and sort them by the time columns, or number them if there are none.

        `summary` lists what was done before. If the rows are of a version that `is_past`, no advice is looked for.
        """
        layout = self.layout
        if self.pivot.columns:
            others = map(table.column, [*as_list("until", layout.until), *layout.summed_columns])
            keys = [*time_columns, *others] if time_columns else []
            table, done = pivot_wider(table, self.pivot, keys, self.wanted, self.omits_zeros)
            time_columns, summary = range(len(time_columns)), [*summary, done]
        count, used = len(table.rows), [index for name in self.wanted for index in table.matches(name)]
        if time_columns:
            if both := set(time_columns) & set(used):
                raise SettingError("time", f"the column {table.title(min(both))} is also read as values.")
            timeline = self.parse_times(table, time_columns)
            if over := [table.column(name) for name in layout.summed_columns]:
                table, timeline = sum_by_time(table, timeline, over, layout.absent)
                titles = " and ".join(map(table.title, over))
                summary = [*summary, f"{so_many(count, 'row')} are added up over {titles}, to {len(table.rows):,}"]
                count, used = len(table.rows), [*used, *over]
            used += [index for name in layout.as_of_columns for index in table.matches(name)]
            timeline = order_by_time(table, timeline, time_columns, used, layout.start, layout.end)
            if layout.until is not None:
                timeline = with_period_ends(table, timeline, str(layout.until), layout.day_first, layout.time_zone)
            elif timeline.is_dated and timeline.period is None and not is_past:
                note_period_ends(table, timeline, [*time_columns, *used])
        else:
            for key in ("start", "end", "weeks", "until", "sum_over", "absent", "time_zone"):
                if getattr(layout, key) is not None:
                    problem = f"data.{key} needs a column of times, and {table.path} shows none. Name it."
                    raise SettingError("time", problem)
            timeline = Timeline([float(row) for row in range(1, count + 1)], "no column, so the rows are numbered")
        if not is_past:
            note_mixed_series(table, timeline, [*time_columns, *used])
        if len(table.rows) < count:
            summary = [*summary, f"{len(table.rows):,} of {count:,} rows lie in the range"]
        return SortedTable(table, timeline, "; ".join(summary) or so_many(count, "row"))


@dataclass(frozen=True)
class TableVersions:
    """The versions of a table, each of which can be had as a `SortedTable` without reading the file again."""

    history: History
    sorter: Sorter

    @cached_property
    def first(self) -> int:
        """The index of the first version that has a row from `data.start` to `data.end`."""
        history, layout = self.history, self.sorter.layout
        return int(history.since[rows_in_range(history.table, history.timeline, layout.start, layout.end)].min())

    def known_on(self, date: TimePoint) -> SortedTable | None:
        """Return the table as it was known on a date, or None if it had no row in the range then."""
        history = self.history
        if (version := history.version_on(date)) < self.first:
            return None
        with muted():
            return self.sorter.sort(history.table.take(history.rows_in(version)), history.time_columns, [], True)
