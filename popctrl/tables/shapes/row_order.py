"""Sorting a table's rows by time, selecting a range of them, and checking that each time has one row."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.shell import pasteable
from popctrl.tables import numerals
from popctrl.tables.durations import TimePoint, format_time, month_numbers
from popctrl.tables.label_hints import distinguishing_columns, selection_hint, sum_hint, versions_hint
from popctrl.tables.table import Table
from popctrl.tables.times import dates
from popctrl.tables.times.parsing import read_timeline
from popctrl.tables.times.timeline import Timeline, positions

_PERIODS_IN_A_YEAR = {"1w": 52, "1mo": 12}


def order_by_time(
    table: Table, timeline: Timeline, columns: Sequence[int], used: Collection[int], start: object, end: object
) -> Timeline:
    """Keep the rows of `table` from `start` to `end`, oldest first, and return the timeline of those rows.

    `columns` are the indices of the time columns, and `used` are those of the columns that hold values.
    """
    times, kept = timeline.times, rows_in_range(table, timeline, start, end)
    _reject_new_year(table, columns[-1], timeline)
    order = sorted(kept, key=times.__getitem__)
    ordered = [times[row] for row in order]
    earlier = [row for row, time in enumerate(times) if time < ordered[0]]  # type: ignore[operator]
    last = max(earlier, key=times.__getitem__, default=None)
    preceding = None if last is None else (times[last], table.take([last]))
    table.rows = table.take(order).rows
    _reject_duplicates(table, ordered, columns, used)
    if order != kept:
        note(f"{table.path}: the rows were put in order of time, oldest first.")
    title = " and ".join(map(table.title, columns))
    timeline = replace(timeline, title=title, description=f"{title}, as {timeline.description}")
    cut_off = None if (newest := max(times)) == ordered[-1] else newest
    return replace(timeline, times=ordered, column=columns[-1], preceding=preceding, cut_off=cut_off)


def _reject_new_year(table: Table, column: int, timeline: Timeline) -> None:
    """Raise an error if week or month numbers without a year begin again, as sorting would mix the years."""
    in_a_year = _PERIODS_IN_A_YEAR.get(str(timeline.unit))
    numbers = [time for time in timeline.times if isinstance(time, float)]
    if in_a_year is None or max(numbers) > in_a_year + 1:
        return
    changes = np.diff(numbers)
    wraps = abs(changes) >= in_a_year - 2
    is_sorted = (changes[~wraps] > 0).all() or (changes[~wraps] < 0).all()
    if is_sorted and (changes[wraps].sum() * changes[~wraps].sum() < 0):
        example = f"data.time=[year,{table.header[column]}]"
        table.fail(int(wraps.argmax()) + 1, column, f"the numbers begin again here, so give the year, as in {example}")


def time_bound(timeline: Timeline, key: str, value: object) -> TimePoint | None:
    """Parse the setting `key`, which is `start` or `end`, as the times of the table were parsed."""
    time = None if value is None else timeline.parse(str(value))
    if value is not None and time is None:
        order = ", with the year first" * timeline.is_dated
        raise SettingError(key, f"got {value!r}; write it like {format_time(min(timeline.times))}{order}.")
    return time


def rows_in_range(table: Table, timeline: Timeline, start: object, end: object) -> list[int]:
    """Return the indices of the rows from `start` to `end`. An `end` without an hour includes the whole of its day."""
    low, high = time_bound(timeline, "start", start), time_bound(timeline, "end", end)
    if isinstance(high, datetime) and high.time() == datetime.min.time():
        high += timedelta(days=1, microseconds=-1)
    times = list(enumerate(timeline.times))
    kept = [k for k, t in times if (low is None or t >= low) and (high is None or t <= high)]  # type: ignore[operator]
    if not kept:
        span = f"{format_time(min(timeline.times))} to {format_time(max(timeline.times))}"
        asked = f"up to {end}" if start is None else f"from {start} {'on' if end is None else f'to {end}'}"
        raise SettingError("end" if start is None else "start", f"no row lies {asked}; {table.path} runs from {span}.")
    return kept


def with_period_ends(
    table: Table, timeline: Timeline, until: str, day_first: bool | None, zone: str | None
) -> Timeline:
    """Return the timeline with the last day of each row's period, which is read from the column `until`."""
    ends = read_timeline(table, [table.column(until)], day_first, None, zone)
    table.reject([ends.is_dated != timeline.is_dated], until, "this and the time column must both be dates, or numbers")
    backwards = positions(ends.times) < positions(timeline.times)
    table.reject(backwards, until, "the period ends before it begins. data.time names its first day")
    return replace(timeline, last_days=ends.times)


def note_period_ends(table: Table, timeline: Timeline, taken: Collection[int]) -> None:
    """Suggest `data.until` if a column that is not `taken` holds dates that each lie before the next row's time."""
    begins = positions(timeline.times).tolist()
    for index in range(len(table.header)):
        if index in taken or not dates.is_date(table.texts(index)[0]):
            continue
        for day_first in (True, False):
            last_days = [dates.parse_date(text, day_first) for text in table.texts(index)]
            ends = np.floor(positions([last for last in last_days if last is not None])).tolist()
            spans = list(zip(begins, ends, [*begins[1:], math.inf], strict=False))
            if len(ends) == len(begins) and ends != begins and all(a <= end < b for a, end, b in spans):
                until = pasteable([f"data.until={table.header[index]}"])
                note(f"{table.path}: if each row covers the days up to its {table.title(index)}, set {until}.")
                return


def _reject_duplicates(table: Table, times: list[TimePoint], columns: Sequence[int], used: Collection[int]) -> None:
    """Raise an error if two rows have the same time. If labels tell them apart, suggest a filter."""
    row = next((row for row, (a, b) in enumerate(pairwise(times), 1) if a == b), None)
    if row is None:
        return
    other_row = table.line(row - 1, columns[-1])
    sharing = table.take(k for k, time in enumerate(times) if time == times[row])
    labels = distinguishing_columns(sharing, [*columns, *used])
    if not labels:
        advice = "Keep one of the two, or set data.line_list=true if each row is one case"
        table.fail(row, columns[-1], f"a duplicate of the time in row {other_row}. {advice}")
    advice = versions_hint(sharing, labels) or f"{selection_hint(sharing, labels)}. {sum_hint(sharing, labels)}"
    table.fail(row, columns[-1], f"row {other_row} has this time too. {advice}")


def note_mixed_series(table: Table, timeline: Timeline, used: Collection[int]) -> None:
    """Warn if the rows alternate between a few labels, as several series with different times would."""
    for index in range(len(table.header)):
        texts = table.texts(index)
        labels = set(texts)
        if index in used or "" in labels or not 1 < len(labels) <= len(texts) / 2:
            continue
        are_values = any(numerals.is_number(text) or dates.is_date(text) or dates.is_weekday(text) for text in labels)
        changes = sum(a != b for a, b in pairwise(texts))
        if not are_values and (changes > len(labels) or timeline.column is None):
            warn(f"{table.path} is read as one series. {selection_hint(table, [index], pivot=False)}.")
            return


def require_even(table: Table, timeline: Timeline) -> None:
    """Raise an error unless the rows are evenly spaced in time."""
    if timeline.column is None:
        return
    times = timeline.times
    gaps = np.diff(month_numbers(times) if dates.are_monthly(times) else positions(times)).round(9).tolist()
    usual = Counter(sorted(gaps)).most_common(1)[0][0] if gaps else 0
    for row, gap in enumerate(gaps, 1):
        if not math.isclose(gap, usual, rel_tol=1e-3):
            previous = format_time(times[row - 1])
            problem = f"uneven spacing: {gap:g} after {previous}, where most rows are {usual:g} apart"
            table.fail(row, timeline.column, f"{problem}. Add the missing rows, or choose a range without the gap")
