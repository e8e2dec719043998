"""Lengths of time, and the calendar that gives each step of a model its date. This module does not import torch."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Literal

from popctrl.core.errors import SettingError

TimePoint = datetime | float  # a date, or a number such as the 12 of "day 12"
Scale = Literal["days", "months", "numbers"]  # "numbers" is for a time column whose unit is not known

_UNITS: dict[str, tuple[float, Scale]] = {
    **dict.fromkeys(("y", "year"), (12, "months")),
    **dict.fromkeys(("mo", "month"), (1, "months")),
    **dict.fromkeys(("w", "week"), (7, "days")),
    **dict.fromkeys(("d", "day"), (1, "days")),
    **dict.fromkeys(("h", "hour"), (1 / 24, "days")),
    **dict.fromkeys(("min", "minute"), (1 / 1440, "days")),
    "": (1, "numbers"),
}
_DURATION = re.compile(r"(\d+/[1-9]\d*|\d*\.?\d+(?:e-?\d{1,2})?)? ?([a-z]*?)s?")
_DAY = timedelta(days=1)
_TOLERANCE = 1e-6  # two durations that differ by less than this, relatively, are equal


@dataclass(frozen=True)
class Duration:
    """A length of time. Days and months are separate scales, since a month has no fixed number of days.

    >>> str(Duration.of("step", "14 days")), Duration.of("step", "1w") == Duration.of("step", "7d")
    ('2w', True)
    """

    amount: float
    scale: Scale

    @classmethod
    def of(cls, key: str, given: object) -> "Duration":
        """Parse a user's setting, such as "1w" or 0.5. An error names the config key `key`."""
        match = _DURATION.fullmatch(str(given).strip().lower())
        if match and any(match.groups()) and match[2] in _UNITS and Fraction(match[1] or 1) > 0:
            size, scale = _UNITS[match[2]]
            return cls(float(Fraction(match[1] or 1)) * size, scale)
        raise SettingError(key, f"got {given!r}; give a length of time such as 1d, 1w, 12h or 1mo, or a number.")

    def __str__(self) -> str:
        """Write the duration in the largest unit of which it is a whole number."""
        units = [(name, size) for name, (size, scale) in _UNITS.items() if scale == self.scale]
        for name, size in units:
            count = round(self.amount / size)
            if count and math.isclose(self.amount / size, count, rel_tol=_TOLERANCE):
                return f"{count}{name}"
        name = next(name for name, size in units if size == 1)
        return f"{self.amount:.10g}{name}"

    def equals(self, other: "Duration") -> bool:
        """Return whether two durations are the same, up to rounding."""
        return self.scale == other.scale and math.isclose(self.amount, other.amount, rel_tol=_TOLERANCE)


def unit_from_name(word: str) -> Duration | None:
    """Return the unit of time that a column's name stands for, such as 7 days for "weeks", or None."""
    name = word.removesuffix("s")
    return Duration(*_UNITS[name]) if len(name) > 2 and name in _UNITS else None


def position_of(time: TimePoint, scale: Scale) -> float:
    """Return the position of a time on a numeric axis, counted in days or months. A number is its own position."""
    if not isinstance(time, datetime):
        return time
    if scale != "months":
        return (time - datetime.min) / _DAY
    first = datetime(time.year, time.month, 1)
    return 12 * time.year + time.month - 1 + (time - first) / (add_months(first, 1) - first)


def month_numbers(times: Iterable[TimePoint]) -> list[int]:
    """Return the month of each date, counted from the year 0."""
    return [math.floor(position_of(time, "months")) for time in times]


def add_months(time: datetime, months: int) -> datetime:
    """Add whole months to a date. The last day of a month gives the last day of a month."""
    from dateutil.relativedelta import relativedelta

    return time + relativedelta(months=months, day=31 if (time + _DAY).day == 1 else None)


def format_time(time: TimePoint) -> str:
    """Write a time as a number, or in ISO 8601 form without the hour if that is midnight."""
    if isinstance(time, datetime):
        return time.isoformat().removesuffix("T00:00:00")
    return f"{time:.10g}"


@dataclass(frozen=True)
class Calendar:
    """The time of each step of a model. Step 0 falls on `first`, which is a date or a number.

    >>> Calendar(datetime(2024, 2, 26), Duration(7, "days")).label(1)
    '2024-03-04'
    """

    first: TimePoint
    step: Duration

    @classmethod
    def dated(cls, first: str, step: str | None) -> "Calendar | None":
        """Build a calendar from the text that records and summaries store. Return None if `first` is no date."""
        if step is None or not re.match(r"\d{4}-\d\d-\d\d", first):
            return None
        return cls(datetime.fromisoformat(first), Duration.of("step", step))

    def time_at(self, steps: int) -> TimePoint:
        """Return the time that lies `steps` steps after the first."""
        elapsed = steps * self.step.amount
        if not isinstance(self.first, datetime):
            return round(self.first + elapsed, 9)
        if self.step.scale == "months":
            return add_months(self.first, round(elapsed))
        return self.first + timedelta(seconds=round(elapsed * _DAY.total_seconds()))

    def label(self, steps: int) -> str:
        """Return the time that lies `steps` steps after the first, as text."""
        try:
            return format_time(self.time_at(steps))
        except (OverflowError, ValueError):  # beyond the year 9999
            return f"step {steps + 1}"
