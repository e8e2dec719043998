"""Line lists, which have a row for each case. Counting the rows of each time gives an ordinary table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from popctrl.core.errors import PopctrlError, SettingError, so_many
from popctrl.core.notes import Severity, note, warn
from popctrl.core.validate import MAX_HORIZON
from popctrl.tables.cells import cell_of
from popctrl.tables.durations import Calendar, Duration, TimePoint, format_time, position_of
from popctrl.tables.layout import Layout
from popctrl.tables.line_lists.columns import CountedSeries, Mask, counted_series, is_filled, time_columns_of
from popctrl.tables.line_lists.last_day import ListEnd, listed_rows
from popctrl.tables.shapes.pivot import Pivot
from popctrl.tables.shapes.row_order import time_bound
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.parsing import read_timeline
from popctrl.tables.times.periods import common_divisor
from popctrl.tables.times.timeline import Positions, Timeline
from popctrl.tables.versions.as_of import publication_dates
from popctrl.tables.versions.history import History, Indices, known_date

_FEWEST_TIMES = 5  # fewer dates may all lie whole weeks or months apart by chance
_LONG_GAP, _FEW_ROWS = 365, 0.02  # a gap of this many steps that sets apart at most this share of the rows is suspect


@dataclass(frozen=True)
class _Dated:
    """The times in some columns of a whole line list. `of_line` has that of each row with one, by the row's number."""

    timeline: Timeline
    of_line: dict[int, TimePoint]


def count_rows(
    whole: Table, table: Table, layout: Layout, expected: Sequence[str], wanted: Sequence[str]
) -> tuple[History, str]:
    """Count the rows of a line list. Return the counts as a history, and what was done, in words.

    `whole` is the list before `data.where` kept the rows of `table`. Its last date is the last of the counts, as a
    region with no recent case has had none, unless `ListEnd` finds otherwise. Without `data.as_of` the history has a
    single version.
    """
    pivot, as_of = Pivot.of(layout.pivot), [table.column(name) for name in layout.as_of_columns]
    if pivot.values is not None or "missing" in (layout.absent, pivot.absent):
        key = "absent" if pivot.values is None else "pivot.values"
        raise SettingError(key, "does not suit a line list, whose rows are counted, and where no row means 0. Drop it.")
    columns = [table.column(name) for name in layout.time_columns] or time_columns_of(whole, wanted, as_of)
    labels = None if pivot.names is None else table.column(pivot.names)
    lines = np.array([line for line, _ in table.rows])
    is_kept = np.isin([line for line, _ in whole.rows], lines)
    series = [replace(s, rows=s.rows[is_kept]) for s in counted_series(whole, columns, labels, expected, wanted)]
    dated = {own: _dated(whole, own, layout) for own in dict.fromkeys([tuple(columns), *(s.dated_by for s in series)])}
    timeline = dated[tuple(columns)].timeline
    for (*_, column), parsed in dated.items():
        whole.reject([parsed.timeline.is_dated != timeline.is_dated], column, "dates and numbers are mixed as times")
    _warn_of_undated(table, series, columns)
    series = [replace(each, rows=each.rows & is_filled(table, each.dated_by)) for each in series]
    events = [[dated[each.dated_by].of_line[line] for line in lines[each.rows].tolist()] for each in series]
    if not any(events):
        raise PopctrlError(f"{table.path} has no row with a date in {table.title(columns[-1])} to count.")
    reported = _reported(whole, table, as_of[0], timeline, layout) if as_of else {}
    every = [time for each in dated.values() for time in each.timeline.times]
    ending = _ending(table, dated, reported, layout)
    times, spacing, last = _times(table, replace(timeline, times=every), [t for own in events for t in own], ending)
    versions = sorted({last, *(day for day in reported.values() if day <= last)}) if as_of else [times[-1]]  # type: ignore[operator]
    scale = spacing.scale
    starts, published = _positions(times, scale), _positions(versions, scale)
    beyond = _positions([Calendar(times[-1], spacing).time_at(1)], scale)[0]
    counted = []
    for each, own in zip(series, events, strict=True):
        at = _positions(own, scale)
        told = _positions([reported.get(line, versions[-1]) for line in lines[each.rows].tolist()], scale)
        is_in = (at < beyond) & (told <= published[-1])
        if as_of and each.dated_by == tuple(columns):
            _warn_of_early_reports(table, lines[each.rows], told < at, is_in, last)
        at, told = at[is_in], told[is_in]
        counted.append((np.searchsorted(starts, at, "right") - 1, np.searchsorted(published, np.maximum(at, told))))
    names, title = [each.name for each in series], " and ".join(table.header[index] for index in columns)
    title += " (time)" * (normalised_name(title) in map(normalised_name, names))
    counts = replace(table, header=[title, *names], units={})
    history = _history(counts, replace(timeline, times=times), versions, np.searchsorted(published, starts), counted)
    meanings = ", ".join(f"{each.name!r} is {each.description}" for each in series)
    words = f"{so_many(len(table.rows), 'row')} are counted as a line list, in which {meanings}"
    return replace(history, description=f"by {table.title(as_of[0])}" if as_of else ""), words


def _positions(times: Sequence[TimePoint], scale: str) -> Positions:
    known = {time: position_of(time, "months" if scale == "months" else "days") for time in set(times)}
    return np.array([known[time] for time in times], float)


def _distinct(table: Table, columns: Sequence[int]) -> tuple[Table, dict[int, int]]:
    """Return one row for each value in the columns, and by each row's number the index of the one with its value.

    A long list has few dates, so each is parsed only once. Rows without a value are left out.
    """
    rows, cells = np.flatnonzero(is_filled(table, columns)).tolist(), list(zip(*map(table.texts, columns), strict=True))
    table.reject([not rows], columns[-1], "this column is empty throughout")
    first_rows = sorted({cells[row]: row for row in reversed(rows)}.values())
    places = {cells[row]: place for place, row in enumerate(first_rows)}
    return table.take(first_rows), {table.rows[row][0]: places[cells[row]] for row in rows}


def _dated(whole: Table, columns: Sequence[int], layout: Layout) -> _Dated:
    """Parse the times in some columns, without their time of day."""
    few, places = _distinct(whole, columns)
    timeline = read_timeline(few, columns, layout.day_first, layout.weeks, layout.time_zone, True, are_dates=True)
    return _Dated(timeline, {line: timeline.times[place] for line, place in places.items()})


def _reported(whole: Table, table: Table, column: int, timeline: Timeline, layout: Layout) -> dict[int, TimePoint]:
    """Return the day of each row's report, by the row's number, and warn of the kept rows that have none."""
    few, places = _distinct(whole, [column])
    days = publication_dates(few, column, timeline, layout)
    if unreported := [line for line, _ in table.rows if line not in places]:
        warn(
            f"{table.path}: {listed_rows(unreported)} without a date in {table.title(column)}, and counts as "
            f"reported on the last day, {format_time(max(days))}."
        )
    return {line: days[place] for line, place in places.items()}


def _warn_of_undated(table: Table, series: Sequence[CountedSeries], columns: Sequence[int]) -> None:
    """Warn of the rows that a series would count if they had a date."""
    counted = np.any([each.rows & (each.dated_by == tuple(columns)) for each in series], 0)
    if undated := [line for line, _ in table.take(np.flatnonzero(counted & ~is_filled(table, columns))).rows]:
        warn(
            f"{table.path}: {listed_rows(undated)} without a date in {table.title(columns[-1])}, and is not "
            f"counted. That is {len(undated) / counted.sum():.1%} of the rows. Fill in the dates, or count by another "
            "in data.time."
        )


def _warn_of_early_reports(table: Table, lines: Indices, is_early: Mask, is_in: Mask, last: TimePoint) -> None:
    """Warn of the rows that are reported before their own date. Those that are not `is_in` lie after the list's end."""
    if len(rows := lines[is_early & is_in]):
        warn(f"{table.path}: {listed_rows(rows)} reported before its own date, and counts as reported on that date.")
    if len(rows := lines[is_early & ~is_in]):
        problem = f"{listed_rows(rows)} dated after the last report, of {format_time(last)}, and is not counted"
        warn(f"{table.path}: {problem}. Correct the date.")


def _ending(
    table: Table, dated: dict[tuple[int, ...], _Dated], reported: dict[int, TimePoint], layout: Layout
) -> ListEnd:
    """Find the list's last day. The first of `dated` has the rows' own times, which yield to their dates of report."""
    own, *others = dated.values()
    main, known_on = reported or own.of_line, None
    entries = [*main.items(), *(entry for each in others for entry in each.of_line.items())]
    if layout.known_on is not None:
        known_on = known_date(own.timeline, layout.known_on, min(main.values()))
        known_on = datetime.combine(known_on, datetime.min.time()) if isinstance(known_on, datetime) else known_on
    end, last = time_bound(own.timeline, "end", layout.end), max(day for _, day in entries)
    chosen = [(line, main[line]) for line, _ in table.rows if line in main]
    return ListEnd(table.path, layout, entries, end, known_on, last).checked(chosen)


def _times(
    table: Table, timeline: Timeline, events: Sequence[TimePoint], ending: ListEnd
) -> tuple[list[TimePoint], Duration, TimePoint]:
    """Return evenly spaced times from the first event to the list's last day, their spacing, and that day.

    `timeline` has all the times of the whole list. `data.start` and `data.end` may widen the range.
    """
    known = sorted(set(timeline.times))
    spacing = timeline.period or Duration(1, "days")
    if timeline.period is None and not timeline.is_dated:
        spacing = Duration(min(1.0, common_divisor(np.diff(_positions(known, "days")))), "days")
    elif timeline.period is None and len(known) >= _FEWEST_TIMES:
        is_weekly = not (np.diff(_positions(known, "days")) % 7).any()
        spacing = Duration(1, "months") if dates.are_monthly(known) else Duration(7 if is_weekly else 1, "days")
    start, end = time_bound(timeline, "start", ending.layout.start), ending.end
    first, last = min(events), ending.last
    origin = _positions([first], spacing.scale)[0]

    def step_of(time: TimePoint) -> int:
        return int(np.floor((_positions([time], spacing.scale)[0] - origin) / spacing.amount + 1e-9))

    if end is not None and step_of(end) > step_of(last):
        last = ending.extended()
    # A week or a month that is labelled by its end has begun by the last day, though its label lies after that.
    following = Calendar(last, spacing).time_at(1)
    lowest, highest = min(0, step_of(start or first)), step_of(max([last, *(t for t in known if t < following)]))  # type: ignore[operator]
    if highest < 0:
        raise PopctrlError(f"{table.path} ends on {format_time(last)}, before the first of the rows that are kept.")
    if highest - lowest >= MAX_HORIZON:
        span = f"from {format_time(first)} to {format_time(last)}"
        raise PopctrlError(f"{table.path}: the line list runs {span}, which is too long. Is a time mistyped?")
    times = list(map(Calendar(first, spacing).time_at, range(lowest, highest + 1)))
    _warn_of_strays(table, sorted([*(t for t in events if t < following), last]), spacing, start, end)  # type: ignore[operator]
    return times, spacing, last


def _warn_of_strays(
    table: Table, times: list[TimePoint], spacing: Duration, start: TimePoint | None, end: TimePoint | None
) -> None:
    """Warn if a long gap sets a few of the sorted times apart, as a mistyped year does."""
    gaps = np.diff(_positions(times, spacing.scale)) / spacing.amount
    for k in np.flatnonzero(gaps > _LONG_GAP).tolist():
        is_first = 2 * k < len(gaps)
        if min(k + 1, len(gaps) - k) <= max(2, _FEW_ROWS * len(times)) and (start if is_first else end) is None:
            note(
                f"{table.path} has no row between {format_time(times[k])} and {format_time(times[k + 1])}, and all "
                f"that time counts as 0. Correct a mistyped date, or set data.{'start' if is_first else 'end'}.",
                Severity.WARNING if is_first else Severity.CRITICAL,
            )


def _history(
    table: Table,
    timeline: Timeline,
    versions: Sequence[TimePoint],
    opening: Indices,
    counted: Sequence[tuple[Indices, Indices]],
) -> History:
    """Return the history that has a row for each time, and a new one whenever a count of that time has grown.

    Args:
        table: has the header of the counts.
        opening: for each time, the first version that reaches it.
        counted: for each series, the index of the time and the index of the version of each row that it counts.
    """
    import pandas as pd

    parts = [(np.arange(len(opening)), opening), *counted]
    entries = [
        pd.DataFrame({"time": t, "version": v.clip(max=len(versions) - 1), k: 1}) for k, (t, v) in enumerate(parts)
    ]
    added = pd.concat(entries).groupby(["time", "version"]).sum().drop(columns=0)
    totals = added.groupby("time").cumsum()
    keys, since = (totals.index.get_level_values(name).to_numpy() for name in ("time", "version"))
    labels, cells = list(map(format_time, timeline.times)), {n: cell_of(n) for n in np.unique(totals).tolist()}
    rows = [
        (key, [labels[key], *map(cells.__getitem__, own)])
        for key, own in zip(keys.tolist(), totals.to_numpy().tolist(), strict=True)
    ]
    long = replace(table, rows=rows, is_counted=True)
    times = replace(timeline, times=[timeline.times[key] for key in keys])
    return History.of(long, times, [0], [versions[k] for k in since], keys, "", versions)
