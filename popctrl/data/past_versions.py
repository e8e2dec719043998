"""The records of a table's earlier versions. They have the steps, series and units that the newest one has settled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import muted
from popctrl.data.alignment.time_grid import TimeGrid
from popctrl.data.columns.formulas import Cells
from popctrl.data.columns.series import Series, preceding_total
from popctrl.data.columns.sources import DAILY_MEAN
from popctrl.data.columns.specs import CUMULATIVE
from popctrl.data.columns.tables import Tables
from popctrl.data.records import Records, Versions
from popctrl.data.units.inference import over_whole_periods
from popctrl.tables.durations import TimePoint, format_time
from popctrl.tables.shapes.pivot import Pivot
from popctrl.tables.sorting import SortedTable
from popctrl.tables.times.timeline import positions


def versions_of(
    tables: Tables,
    measured: Sequence[Series],
    grid: TimeGrid,
    newest: Records,
    build: Callable[[list[Series]], Records],
) -> Versions | None:
    """Return the versions of the records `newest`, or None if no table that they observe has any.

    `build` makes records of the `measured` series. A version's records are made when they are first asked for.
    """
    used = {index for series in measured for index in series.holders.values()}
    histories = {index: own for index in sorted(used) if (own := tables.readings[index].versions)}
    if not histories:
        return None
    dates = sorted({date for own in histories.values() for date in own.history.dates[own.first :]})
    marks = {index: _decimal_mark(tables, index, measured) for index in histories}

    @cache
    def read(version: int) -> Records:
        if version == len(dates) - 1:
            return newest
        try:
            with muted():
                known = {index: own.known_on(dates[version]) for index, own in histories.items()}
                return build([_Version(tables, known, marks, dates[version]).series(each) for each in measured])
        except PopctrlError as error:
            raise PopctrlError(f"in the version of {format_time(dates[version])}: {error}") from None

    # A date stands for the whole of its day, and a number for the whole of its unit.
    times = grid.steps_at_edges(positions(dates) + measured[0].periods.resolution)
    rows = np.floor(times + grid.tolerance)
    labels = tuple(map(format_time, dates))
    return Versions(labels, tuple(map(int, rows)), read, grid.rows, tuple(times.tolist()))


def _decimal_mark(tables: Tables, index: int, measured: Sequence[Series]) -> str | None:
    """Return the decimal mark of all versions of a table, since one with few rows may leave it open."""
    versions, source = tables.readings[index].versions, tables.sources[index]
    assert versions is not None
    table, pivot = versions.history.table, versions.sorter.pivot
    names = pivot.columns[1:] or [name for series in measured for name, k in series.holders.items() if k == index]
    with muted():
        return table.decimal or table.decimal_mark(names, source.unit in (None, "counts"))


@dataclass(frozen=True)
class _Version:
    """The tables on one date. `known` has those with versions, by their index, or None for one that was empty."""

    tables: Tables
    known: dict[int, SortedTable | None]
    marks: dict[int, str | None]
    date: TimePoint

    def series(self, newest: Series) -> Series:
        """Return a series with the values of this version, at the times of the newest."""
        if self.known.keys().isdisjoint(newest.holders.values()):  # of a table without versions, only later rows go
            is_past = newest.periods.ends <= positions([self.date])[0] + newest.periods.resolution
            return replace(newest, values=np.where(is_past, newest.values, np.nan))
        cells = {name: self._cells(newest, name, index) for name, index in newest.holders.items()}
        if len(set(newest.holders.values())) > 1 or len({own.shape[1] for own in cells.values()}) > 1:
            cells = {name: own.sum(1, keepdims=True) for name, own in cells.items()}
        series = replace(newest, values=replace(newest.formula, cells=cells).total())
        home = self.known.get(next(iter(newest.holders.values())))
        if newest.spec.role == CUMULATIVE and home is not None:
            earlier, own = newest.timeline.preceding, home.timeline.preceding
            is_same = earlier is not None and own is not None and earlier[0] == own[0]
            total = preceding_total(replace(series, table=home.table, timeline=home.timeline)) if is_same else np.nan
            series = replace(series, preceding_total=total)
        return over_whole_periods(series) if series.source.unit == DAILY_MEAN else series

    def _cells(self, series: Series, name: str, index: int) -> Cells:
        """Return a column of the table `index` at the times of a series, with NaN where this version has no row."""
        reading, times = self.known.get(index, self.tables.readings[index]), series.timeline.times
        absent = self.tables.sources[index].layout.absent
        if reading is None:
            return np.full((len(times), 1), np.nan)
        table = replace(reading.table, decimal=self.marks.get(index, reading.table.decimal))
        if table.matches(name):
            cells = table.numbers_by_group([name], counts=True, gaps=True)[..., 0]
        else:  # a long table had no row with this label yet
            pivot = Pivot.of(self.tables.sources[index].layout.pivot)
            is_zero = (pivot.absent or absent or "zero" * self.tables.omits_zeros) == "zero"
            cells = np.full((len(table.rows), 1), 0.0 if is_zero else np.nan)
        rows = {time: row for row, time in enumerate(reading.timeline.times)}
        last = reading.timeline.times[-1]
        blank, zero = len(rows), len(rows) + 1
        padded = np.vstack([cells, np.full_like(cells[:1], np.nan), np.zeros_like(cells[:1])])
        return padded[[rows.get(time, zero if absent == "zero" and time < last else blank) for time in times]]  # type: ignore[operator]
