"""The times of the rows that would follow the records, and of the controls that would be applied after them."""

from datetime import datetime, timedelta

from popctrl.data.records import Records
from popctrl.tables.durations import TimePoint, add_months, format_time


def time_of(records: Records, row: int) -> TimePoint | None:
    """Return the time of a row, which may lie beyond the last. It is None if the table's times cannot be continued."""
    times = records.times
    try:
        if (calendar := records.calendar) is not None:
            return datetime.fromisoformat(times[row]) if row < len(times) else calendar.time_at(row)
        first, last = float(times[0]), float(times[-1])  # numbers, such as years, go on at their spacing
        return float(times[row]) if row < len(times) else round(first + row * (last - first) / (len(times) - 1), 9)
    except (ValueError, ZeroDivisionError, OverflowError):
        return None


def label_of(records: Records, row: int) -> str:
    """Return the time label of a row of the records, or of a row that would follow them."""
    if row < len(records.times):
        return records.times[row]
    time = time_of(records, row)
    return f"{records.times[-1]} + {row + 1 - len(records.times)}" if time is None else format_time(time)


def start_after(records: Records, row: int) -> TimePoint | None:
    """Return the time at which the step after a row begins, as a table of measures would date its control."""
    return _later(records, row, records.control_lag)


def end_of(records: Records, row: int) -> str:
    """Return the last day that a row covers, where its label names a week or a month. Otherwise return the label."""
    end, time = _later(records, row, records.end_lag), time_of(records, row)
    if isinstance(end, datetime) and isinstance(time, datetime) and end - time > timedelta(1):
        return format_time(end - timedelta(1))
    return label_of(records, row)


def _later(records: Records, row: int, steps: float) -> TimePoint | None:
    """Return the time that lies so many steps, or such a fraction of one, after that of a row."""
    time, following, calendar = time_of(records, row), time_of(records, row + 1), records.calendar
    if time is None or not steps:
        return time
    if not isinstance(time, datetime):
        return round(time + steps * (following - time), 9) if isinstance(following, float) else None
    assert calendar is not None
    lag = steps * calendar.step.amount
    if calendar.step.scale == "months":  # a row stands for the whole of its month
        return add_months(datetime(time.year, time.month, 1), round(lag))
    return time + timedelta(seconds=round(lag * timedelta(1).total_seconds()))
