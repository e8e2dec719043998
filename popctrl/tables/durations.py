"""Lengths of time, and the calendar that gives each step of a model its date. Nothing here needs torch."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Literal

from popctrl.core.errors import SettingError

Moment = datetime | float  # a date, or a number such as a day's
Scale = Literal["days", "months", "numbers"]  # the plain numbers of a column whose unit is not known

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
CLOSE = 1e-6  # lengths that differ by this share are equal


@dataclass(frozen=True)
class Duration:
    """
    >>> str(Duration.of("step", "14 days")), Duration.of("step", "1w") == Duration.of("step", "7d")
    ('2w', True)
    """

    amount: float
    scale: Scale

    @classmethod
    def of(cls, key: str, given: object) -> "Duration":
        match = _DURATION.fullmatch(str(given).strip().lower())
        if match and any(match.groups()) and match[2] in _UNITS and Fraction(match[1] or 1) > 0:
            size, scale = _UNITS[match[2]]
            return cls(float(Fraction(match[1] or 1)) * size, scale)
        raise SettingError(key, f"got {given!r}; give a length of time such as 1d, 1w, 12h or 1mo, or a number.")

    def __str__(self) -> str:
        """In the largest unit of which it is a whole number."""
        units = [(name, size) for name, (size, scale) in _UNITS.items() if scale == self.scale]
        for name, size in units:
            if round(self.amount / size) and math.isclose(self.amount / size, round(self.amount / size), rel_tol=CLOSE):
                return f"{round(self.amount / size)}{name}"
        name = next(name for name, size in units if size == 1)
        return f"{self.amount:.10g}{name}"

    def equals(self, other: "Duration") -> bool:
        return self.scale == other.scale and math.isclose(self.amount, other.amount, rel_tol=CLOSE)


def unit_named(word: str) -> Duration | None:
    """What the numbers of a column count, if its name says so."""
    name = word.removesuffix("s")
    return Duration(*_UNITS[name]) if len(name) > 2 and name in _UNITS else None


def place_of(moment: Moment, scale: Scale) -> float:
    """The moment on a line whose unit is the scale's."""
    if not isinstance(moment, datetime):
        return moment
    if scale != "months":
        return (moment - datetime.min) / _DAY
    first = datetime(moment.year, moment.month, 1)
    return 12 * moment.year + moment.month - 1 + (moment - first) / (months_after(first, 1) - first)


def month_numbers(moments: Iterable[Moment]) -> list[int]:
    """The place of each date's month, on the scale of months."""
    return [math.floor(place_of(moment, "months")) for moment in moments]


def months_after(moment: datetime, months: int) -> datetime:
    """The end of a month leads to the end of a month."""
    from dateutil.relativedelta import relativedelta

    return moment + relativedelta(months=months, day=31 if (moment + _DAY).day == 1 else None)


def label(moment: Moment) -> str:
    if isinstance(moment, datetime):
        return moment.isoformat().removesuffix("T00:00:00")
    return f"{moment:.10g}"


@dataclass(frozen=True)
class Calendar:
    """Step 0 falls on `first`. Where that is a number, `step` is in its unit.

    >>> Calendar(datetime(2024, 2, 26), Duration(7, "days")).label(1)
    '2024-03-04'
    """

    first: Moment
    step: Duration

    @classmethod
    def dated(cls, first: str, step: str | None) -> "Calendar | None":
        """From the labels that records and summaries keep. None if they hold no date."""
        if step is None or not re.match(r"\d{4}-\d\d-\d\d", first):
            return None
        return cls(datetime.fromisoformat(first), Duration.of("step", step))

    def moment(self, steps: int) -> Moment:
        elapsed = steps * self.step.amount
        if not isinstance(self.first, datetime):
            return round(self.first + elapsed, 9)
        if self.step.scale == "months":
            return months_after(self.first, round(elapsed))
        return self.first + timedelta(seconds=round(elapsed * _DAY.total_seconds()))

    def label(self, steps: int) -> str:
        try:
            return label(self.moment(steps))
        except (OverflowError, ValueError):  # beyond the year 9999
            return f"step {steps + 1}"
