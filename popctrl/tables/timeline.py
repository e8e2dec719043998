"""A table's rows in order of time, within a range, one for each time."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.shell import pasteable
from popctrl.tables import numerals, times
from popctrl.tables.durations import Duration, Moment, label, month_numbers, place_of
from popctrl.tables.labels import telling_columns, way_to_choose
from popctrl.tables.stamps import Stamps, read_stamps
from popctrl.tables.table import Table

_IN_A_YEAR = {"1w": 52, "1mo": 12}


@dataclass(frozen=True)
class Timeline:
    """The time of each of a table's rows. A table without a column of times numbers its rows.

    Attributes:
        meaning: which column holds the times, and what they are, in words.
        period: the week or month that begins at each moment, if the rows name one.
        lasts: the last day of each row's period, if a column gives it.
        unit: what the moments count, if they are numbers and that is known.
        before: the time and the row just ahead of the range.
    """

    moments: list[Moment]
    meaning: str
    column: int | None = None
    period: Duration | None = None
    lasts: list[Moment] | None = None
    unit: Duration | None = None
    before: tuple[Moment, Table] | None = None

    @property
    def is_dated(self) -> bool:
        return isinstance(self.moments[0], datetime)


def order_by_time(
    table: Table,
    columns: Sequence[int],
    stamps: Stamps,
    bounds: tuple[object, object],
    used: Collection[int],
    until: str | None,
    day_first: bool | None,
) -> Timeline:
    """Keeps the table's rows within the bounds, oldest first. `used` are the columns that hold its values."""
    moments, everything = stamps.moments, table.rows
    kept = _within(table, stamps, *bounds)
    _refuse_new_year(table, columns[-1], stamps)
    order = sorted(kept, key=moments.__getitem__)
    table.rows = [everything[row] for row in order]
    ordered = [moments[row] for row in order]
    _refuse_duplicates(table, ordered, columns, used)
    if order != kept:
        note(f"{table.path}: the rows were put in order of time, oldest first.")
    if until is None and isinstance(ordered[0], datetime) and stamps.period is None:
        _note_last_days(table, ordered, [*columns, *used])
    earlier = [row for row, moment in enumerate(moments) if moment < ordered[0]]  # type: ignore[operator]
    last = max(earlier, key=moments.__getitem__, default=None)
    return Timeline(
        ordered,
        f"{' and '.join(map(table.title, columns))}, as {stamps.meaning}",
        columns[-1],
        stamps.period,
        None if until is None else _lasts(table, table.column(until), ordered, day_first),
        stamps.unit,
        None if last is None else (moments[last], replace(table, rows=[everything[last]])),
    )


def _refuse_new_year(table: Table, column: int, stamps: Stamps) -> None:
    """Numbers of weeks or months that begin again would be sorted into the wrong order."""
    in_a_year = _IN_A_YEAR.get(str(stamps.unit))
    numbers = [moment for moment in stamps.moments if isinstance(moment, float)]
    if in_a_year is None or max(numbers) > in_a_year + 1:
        return
    changes = np.diff(numbers)
    wraps = abs(changes) >= in_a_year - 2
    is_sorted = (changes[~wraps] > 0).all() or (changes[~wraps] < 0).all()
    if is_sorted and (changes[wraps].sum() * changes[~wraps].sum() < 0):
        problem = (
            f"the numbers begin again here, so they need their year, as in data.time=[year,{table.header[column]}]"
        )
        table.fail(int(wraps.argmax()) + 1, column, problem)


def _within(table: Table, stamps: Stamps, start: object, end: object) -> list[int]:
    def bound(key: str, value: object) -> Moment | None:
        moment = None if value is None else stamps.read(str(value))
        if value is not None and moment is None:
            example = label(min(stamps.moments))
            raise SettingError(key, f"got {value!r}; write it like the table's first time, {example}.")
        return moment

    low, high = bound("start", start), bound("end", end)
    if isinstance(high, datetime) and high.time() == datetime.min.time():
        high += timedelta(days=1, microseconds=-1)
    kept = [
        row
        for row, moment in enumerate(stamps.moments)
        if (low is None or moment >= low) and (high is None or moment <= high)  # type: ignore[operator]
    ]
    if not kept:
        span = f"{label(min(stamps.moments))} to {label(max(stamps.moments))}"
        asked = f"up to {end}" if start is None else f"from {start} {'on' if end is None else f'to {end}'}"
        raise SettingError("end" if start is None else "start", f"no row lies {asked}; {table.path} runs from {span}.")
    return kept


def _lasts(table: Table, column: int, firsts: list[Moment], day_first: bool | None) -> list[Moment]:
    lasts = read_stamps(table, [column], day_first, None).moments
    table.refuse([type(lasts[0]) is not type(firsts[0])], column, "not of the same kind as the column of times")
    begins, ends = ([place_of(moment, "days") for moment in side] for side in (firsts, lasts))
    backwards = [end < begin for begin, end in zip(begins, ends, strict=True)]
    table.refuse(backwards, column, "the period ends before it begins. data.time names its first day")
    return lasts


def _note_last_days(table: Table, firsts: list[Moment], taken: Collection[int]) -> None:
    """Another column of dates, each before the next row begins, most likely ends the rows' periods."""
    begins = [place_of(first, "days") for first in firsts]
    for index in range(len(table.header)):
        if index in taken or not times.is_date(table.texts(index)[0]):
            continue
        for day_first in (True, False):
            lasts = [times.parse_date(text, day_first) for text in table.texts(index)]
            ends = [math.floor(place_of(last, "days")) for last in lasts if last is not None]
            spans = list(zip(begins, ends, [*begins[1:], math.inf], strict=False))
            if len(ends) == len(begins) and ends != begins and all(a <= end < b for a, end, b in spans):
                until = pasteable([f"data.until={table.header[index]}"])
                note(f"{table.path}: if each row covers the days up to its {table.title(index)}, set {until}.")
                return


def _refuse_duplicates(table: Table, moments: list[Moment], clock: Sequence[int], used: Collection[int]) -> None:
    row = next((row for row, (a, b) in enumerate(pairwise(moments), 1) if a == b), None)
    if row is None:
        return
    twin = table.line(row - 1, clock[-1])
    sharing = replace(table, rows=[table.rows[k] for k, moment in enumerate(moments) if moment == moments[row]])
    labels = telling_columns(sharing, [*clock, *used])
    if not labels:
        table.fail(row, clock[-1], f"a duplicate of the time in row {twin}. Keep one of the two")
    table.fail(row, clock[-1], f"row {twin} has this time too. {way_to_choose(sharing, labels)}")


def note_mixed_series(table: Table, timeline: Timeline, used: Collection[int]) -> None:
    """Rows that take turns with a few labels are most likely several series, even if no two share a time."""
    for index in range(len(table.header)):
        texts = table.texts(index)
        labels = set(texts)
        if index in used or "" in labels or not 1 < len(labels) <= len(texts) / 2:
            continue
        are_names = not any(
            numerals.is_number(text) or times.is_date(text) or times.is_weekday(text) for text in labels
        )
        turns = sum(a != b for a, b in pairwise(texts))
        if are_names and (turns > len(labels) or timeline.column is None):
            warn(f"{table.path} is read as one series. {way_to_choose(table, [index], pivot=False)}.")
            return


def require_even(table: Table, timeline: Timeline) -> None:
    """For a table whose rows are steps, one after another."""
    if timeline.column is None:
        return
    moments = timeline.moments
    places: Sequence[float] = (
        month_numbers(moments) if times.are_monthly(moments) else [place_of(moment, "days") for moment in moments]
    )
    gaps = [round(b - a, 9) for a, b in pairwise(places)]
    usual = Counter(sorted(gaps)).most_common(1)[0][0] if gaps else 0
    for row, gap in enumerate(gaps, 1):
        if not math.isclose(gap, usual, rel_tol=1e-3):
            table.fail(
                row,
                timeline.column,
                f"uneven spacing: {gap:g} after {label(timeline.moments[row - 1])}, where most rows are "
                f"{usual:g} apart. Add a row for each time that is missing, or choose a range without the gap",
            )
