"""Reporting triangles, which have a row for each time and a column for each delay with which its counts came in."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import Severity, note, warn
from popctrl.tables.cells import cell_of
from popctrl.tables.durations import Calendar, Duration, TimePoint, format_time
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times.periods import common_divisor, periods_of
from popctrl.tables.times.timeline import Timeline
from popctrl.tables.versions.history import History, require_distinct, row_keys

Cells = Float[np.ndarray, "rows delays"]
# What follows a series' name in a normalised header, such as 0w, delay3, week2, >10w or 10+.
_DELAY = re.compile(
    r"(?:delay|lag|[dwt]\+?|(?P<before>day|week|month))?(?P<above>>=?|\u2265)?(?P<number>\d+)(?:\.0)?(?P<plus>\+)?"
    r"(?P<after>d|w|day|week|month)?s?(?P<later>\+)?"
)
_LEAST_KEPT = 0.85  # running totals rise in this share of their steps, and end with this share of their greatest
_MANY_LATE = 50  # where so many came late before, it is no chance that none does any more


@dataclass(frozen=True)
class DelayColumn:
    """A column of a triangle. If it `is_open`, it holds all that came with its delay or later."""

    index: int
    delay: int
    unit: str | None
    is_open: bool


def delay_columns(table: Table, name: str) -> list[DelayColumn]:
    """Return the columns that are called `name` and a delay, such as value_0w, by delay. One alone is no triangle."""
    found, prefix = [], normalised_name(name)
    for index, title in enumerate(map(normalised_name, table.header)):
        if title.startswith(prefix) and (match := _DELAY.fullmatch(title[len(prefix) :].lstrip(".(").rstrip(")"))):
            delay, is_open = int(match["number"]) + (match["above"] == ">"), any(match.group("above", "plus", "later"))
            found.append(DelayColumn(index, delay, match["before"] or match["after"], is_open))
    return sorted(found, key=lambda column: column.delay) if len(found) > 1 else []


def find_triangles(table: Table, expected: Sequence[str], wanted: Sequence[str]) -> dict[str, list[DelayColumn]]:
    """Return the columns of each wanted series that has some. Bare delays belong to the one `expected` series."""
    found = {name: columns for name in wanted if not table.matches(name) and (columns := delay_columns(table, name))}
    unfound = [name for name in expected if not table.matches(name)]
    if not found and len(unfound) == 1 and (columns := delay_columns(table, "")):
        found = {unfound[0]: columns}
    if not found:
        raise SettingError(
            "triangle",
            f"{table.path} has no columns by delay for {expected[0]!r}. For columns such as value_0w, value_1w and "
            "so on, name the series value. For a column with the date of each report, set data.as_of too.",
        )
    delays = [[column.delay for column in columns] for columns in found.values()]
    if any(own != delays[0] or len(set(own)) < len(own) for own in delays):
        names = " and ".join(map(repr, found))
        raise SettingError(
            "triangle", f"{table.path} must have one column of {names} for each delay, but has {delays}."
        )
    return found


def triangle_history(
    table: Table,
    timeline: Timeline,
    time_columns: Sequence[int],
    triangles: Mapping[str, Sequence[DelayColumn]],
    labels: Sequence[int],
    *,
    is_cumulative: bool,
    period: str | None,
) -> History:
    """Return the versions of a triangle. In them each series is a column, which adds up the delays that have passed.

    Args:
        labels: the columns that tell apart the rows of one time.
        is_cumulative: whether the cells are those sums already.
        period: the user's `data.period`.
    """
    delays = next(iter(triangles.values()))
    cells = [table.numbers([c.index for c in own], counts=True, gaps=True) for own in triangles.values()]
    is_filled = np.asarray(np.isfinite(cells).any(0))
    published = _publication_dates(replace(timeline, title=table.header[time_columns[-1]]), delays, is_filled, period)
    for name, own in zip(triangles, cells, strict=True):
        _check_cells(table, name, own, delays, is_cumulative)
    totals = np.stack([_running_totals(own, is_cumulative) for own in cells], -1).tolist()
    taken = {column.index for own in triangles.values() for column in own}
    kept = [index for index in range(len(table.header)) if index not in taken]
    copied = list(zip(*map(table.texts, kept), strict=True))
    # Of a row's cells that fall on one date, the last stands for them all.
    entries = {(row, published[row][k]): k for row, k in np.argwhere(is_filled).tolist()}
    rows = [(table.rows[row][0], [*copied[row], *map(cell_of, totals[row][k])]) for (row, _), k in entries.items()]
    long = replace(table, header=[*(table.header[index] for index in kept), *triangles], rows=rows)
    timeline = replace(timeline, times=[timeline.times[row] for row, _ in entries])
    keys, columns = row_keys(long, timeline, list(map(kept.index, labels))), list(map(kept.index, time_columns))
    span = f"{table.title(delays[0].index)} to {table.title(delays[-1].index)}"
    history = History.of(long, timeline, columns, [date for _, date in entries], keys, f"in the triangle from {span}")
    require_distinct(history, keys, [*columns, *map(kept.index, labels), *range(len(kept), len(long.header))])
    _warn_if_padded(table, published, np.array(cells), is_filled, is_cumulative)
    return history


def _running_totals(cells: Cells, is_cumulative: bool) -> Cells:
    """Return what was known of each row after each delay. An empty cell changes nothing."""
    import pandas as pd

    frame = pd.DataFrame(cells)
    return (frame if is_cumulative else frame.cumsum(axis=1)).ffill(axis=1).to_numpy()


def _publication_dates(
    timeline: Timeline, delays: Sequence[DelayColumn], is_filled: Bool[np.ndarray, "rows delays"], period: str | None
) -> list[list[TimePoint]]:
    """Return the date of each cell: the last day of its row's period, plus its delay.

    A last column for all longer delays counts as the next delay, but never as later than the triangle's newest cell.
    """
    times = sorted(set(timeline.times))
    periods = periods_of(replace(timeline, times=times), period)
    spacing = common_divisor(np.diff(periods.timestamps)) if timeline.period is None else timeline.period.amount
    usual = Duration(1, "months") if periods.are_months else Duration(spacing, "days")

    def unit_of(column: DelayColumn) -> Duration:
        if column.unit is None or not (timeline.is_dated or timeline.unit):
            return usual
        unit = Duration.of("triangle", column.unit)
        return unit if timeline.unit is None else Duration(unit.amount / timeline.unit.amount, "days")

    units, by_time = list(map(unit_of, delays)), {}
    for time, last in zip(times, (periods.ends - periods.resolution).tolist(), strict=True):
        first = datetime.min + timedelta(last) if timeline.is_dated else last
        by_time[time] = [Calendar(first, unit).time_at(c.delay) for c, unit in zip(delays, units, strict=True)]
    published = [by_time[time] for time in timeline.times]
    closed = [published[row][k] for row, k in np.argwhere(is_filled).tolist() if not delays[k].is_open]
    if not closed:
        raise SettingError("triangle", "the columns by delay have no numbers in the rows that are used.")
    newest = max(closed)
    return [
        [min(date, newest) if c.is_open else date for date, c in zip(row, delays, strict=True)] for row in published
    ]


def _check_cells(table: Table, name: str, cells: Cells, delays: Sequence[DelayColumn], is_cumulative: bool) -> None:
    """Tell of rows with no number, of empty cells before filled ones, and of cells that look like the other kind."""
    is_filled, subject = np.isfinite(cells), f"{table.path}: the triangle of {name!r}"
    if (empty := ~is_filled.any(1)).any():
        note(f"{subject} has no number in {so_many(int(empty.sum()), 'row')}, first {table.rows[empty.argmax()][0]}.")
    holes = ~is_filled & (np.cumsum(is_filled[:, ::-1], 1)[:, ::-1] > 0)
    if holes.any():
        row, k = np.argwhere(holes)[0]
        place = f"row {table.rows[row][0]}, column {table.title(delays[k].index)}"
        (note if is_cumulative else warn)(
            f"{subject} has {so_many(int(holes.sum()), 'empty cell')} before a filled one, first in {place}. "
            "Such a cell adds nothing."
        )
    whole = cells[is_filled.all(1)]
    if len(delays) > 2 and len(whole) and (greatest := whole.max(1).sum()) > 0:
        looks_cumulative = min((np.diff(whole) >= 0).mean(), whole[:, -1].sum() / greatest) >= _LEAST_KEPT
        if looks_cumulative and not is_cumulative:
            warn(f"{subject} is added up, but looks like running totals. If so, set data.triangle=cumulative.")
        if is_cumulative and whole[:, -1].sum() < _LEAST_KEPT * greatest:
            warn(f"{subject} falls with the delay. If a cell is what came in with that delay, set data.triangle=true.")


def _warn_if_padded(
    table: Table,
    published: Sequence[Sequence[TimePoint]],
    cells: Float[np.ndarray, "series rows delays"],
    is_filled: Bool[np.ndarray, "rows delays"],
    is_cumulative: bool,
) -> None:
    """Warn if the cells after the newest row's first report are filled, but add nothing: they probably lie ahead."""
    today = max(row[0] for row in published)
    is_later = np.array([[date > today for date in row] for row in published]) & is_filled  # type: ignore[operator]
    added = np.diff(cells, prepend=0) if is_cumulative else cells
    if is_later.any() and not np.nan_to_num(added)[:, is_later].any():
        note(
            f"the triangle's cells after {format_time(today)} add nothing, so its newest rows count as complete. If "
            f"those reports are still to come in {table.path}, set data.known_on={format_time(today)}.",
            Severity.CRITICAL if np.nan_to_num(added)[..., 1:].sum() >= _MANY_LATE else Severity.WARNING,
        )
