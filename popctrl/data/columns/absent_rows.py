"""Times that have no row. They are missing, unless `data.absent=zero` says that the table leaves out its zeros."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from popctrl.core.errors import SettingError
from popctrl.core.notes import Severity, note, warn
from popctrl.core.validate import MAX_HORIZON
from popctrl.data.columns.series import Series, Values
from popctrl.data.columns.specs import LEVEL, NEW
from popctrl.tables.durations import Calendar, Duration, month_numbers
from popctrl.tables.line_lists.reporting_gaps import final_gap
from popctrl.tables.times import dates
from popctrl.tables.times.periods import common_divisor
from popctrl.tables.times.timeline import Timeline, positions

_SMALL_COUNT = 3  # beside a count of at most this, a 0 would be no surprise


def with_absent_rows(series: Series) -> Series:
    """Return a series of counts with a 0 for each time without a row, if the user asks for that.

    If the user has not said what such a time means, warn where the table seems to leave out its zeros.
    """
    absent, timeline = series.source.layout.absent, series.timeline
    if series.spec.role not in (NEW, LEVEL) or absent == "missing" or len(timeline.times) < 2:
        return series
    if absent == "zero":
        _warn_of_stray_end(series)
        return _with_zeros(series)
    if series.spec.role == NEW and timeline.last_days is None and series.source.period != "since_last":
        _warn_if_zeros_left_out(series)
    return series


def _slots(timeline: Timeline) -> tuple[Int[np.ndarray, " rows"], Duration]:
    """Return the place of each row among evenly spaced times that begin with the first row, and their spacing."""
    period = timeline.period
    by_month = dates.are_monthly(timeline.times) if period is None else period.scale == "months"
    at = np.array(month_numbers(timeline.times), float) if by_month else positions(timeline.times)
    spacing = common_divisor(np.diff(at)) if period is None else period.amount
    return ((at - at[0]) / spacing).round().astype(int), Duration(spacing, "months" if by_month else "days")


def _with_zeros(series: Series) -> Series:
    """Return the series with a 0 at each time between its first and last rows that has no row."""
    source, timeline = series.source, series.timeline
    slots, spacing = _slots(timeline)
    with source.using_own_keys():
        if timeline.last_days is not None or source.period == "since_last":
            other = "data.until" if timeline.last_days is not None else "data.period=since_last"
            raise SettingError("absent", f"is zero, which needs periods of one length, unlike {other}. Drop one.")
        if slots[-1] >= MAX_HORIZON:
            raise SettingError("absent", f"is zero, which would add {slots[-1]:,} rows. Is a time mistyped?")
    every, calendar = np.arange(slots[-1] + 1), Calendar(timeline.times[0], spacing)
    written = dict(zip(slots.tolist(), timeline.times, strict=True))
    times = [written[slot] if slot in written else calendar.time_at(slot) for slot in every.tolist()]

    def filled(values: Values) -> Values:
        result = np.zeros(len(every))
        result[slots] = values
        return result

    return replace(
        series,
        table=series.table.take(np.searchsorted(slots, every)),  # a message about an absent row points at the next
        timeline=replace(timeline, times=times, preceding=None),
        values=filled(series.values),
        parts={name: filled(values) for name, values in series.parts.items()},
        absent_zeros=len(every) - len(slots),
    )


def _warn_of_stray_end(series: Series) -> None:
    """Warn if the last row follows times without a row that can hardly have had no cases, as its date is mistyped."""
    days, slots = positions(series.timeline.times), _slots(series.timeline)[0]
    if series.spec.role != NEW or slots[-1] - slots[-2] == 1:
        return
    last_empty = days[-1] - (days[-1] - days[-2]) / (slots[-1] - slots[-2])
    earlier_gaps = np.diff(slots[:-1])  # a table that often skips so many times, such as weekends, may do so again
    gap = final_gap(days[:-1], last_empty, False, np.nan_to_num(series.values[:-1]).clip(min=0))
    if gap.is_doubtful and slots[-1] - slots[-2] > earlier_gaps.max(initial=1):
        before, line = series.time_label(-2), series.table.line(len(days) - 1, series.column)
        note(
            f"row {line} is dated {series.time_label(-1)}, and the times from after {before} to then count as 0. In "
            f"{series.title}, the rows before promised at least {gap.expected:,.0f} cases in them. "
            + series.source.with_own_keys(f"Correct the date, or set data.end={before}."),
            Severity.CRITICAL,
        )


def _warn_if_zeros_left_out(series: Series) -> None:
    """Warn if a series has no count of 0, but has gaps beside small counts."""
    slots, values = _slots(series.timeline)[0], series.values
    before_gaps = np.flatnonzero(np.diff(slots) > 1)
    beside = values[np.concatenate([before_gaps, before_gaps + 1])]
    if (values == 0).any() or not (np.isin(beside, range(1, _SMALL_COUNT + 1))).any():
        return
    advice = "If a time without a row had no cases, set data.absent=zero; if its count is unknown, data.absent=missing."
    warn(
        f"{series.title} has no 0, and {len(before_gaps)} gap(s) between its rows, the first after "
        f"{series.time_label(before_gaps[0])}. The table may leave out its zeros, which biases a fit. "
        + series.source.with_own_keys(advice)
    )
