"""`Timeline`: the time of each row of a table, and how those times were read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone

import numpy as np
from jaxtyping import Float

from popctrl.tables import numerals
from popctrl.tables.durations import Duration, TimePoint, position_of
from popctrl.tables.table import Table

Positions = Float[np.ndarray, " rows"]  # times on a numeric axis: days for dates, or else the column's own numbers


@dataclass(frozen=True)
class Timeline:
    """The time of each row of a table. If the table has no time column, the rows are numbered from 1.

    Attributes:
        description: how the times were read, in words for the user.
        parse: parses further text, such as `data.start`, as the cells were parsed. It returns None on failure.
        period: the week or month that begins at each time, if the cells name weeks or months.
        unit: what the times count, if they are numbers and the column's name tells.
        column: the index of the time column, or of the last one if there are several.
        last_days: the last day of each row's period, if `data.until` names a column for it.
        preceding: the time of the row just before `data.start`, and a table that holds only that row.
        utc_offset: how far the clock of the times is ahead of UTC, if they have hours and a time zone.
        title: the names of the time columns.
        cut_off: the table's last time, if `data.end` has left it out.
    """

    times: list[TimePoint]
    description: str
    parse: Callable[[str], TimePoint | None] = numerals.parse_alone
    period: Duration | None = None
    unit: Duration | None = None
    column: int | None = None
    last_days: list[TimePoint] | None = None
    preceding: tuple[TimePoint, Table] | None = None
    utc_offset: timedelta | None = None
    title: str = ""
    cut_off: TimePoint | None = None

    @property
    def is_dated(self) -> bool:
        return isinstance(self.times[0], datetime)

    def on_clock_of(self, other: "Timeline") -> "Timeline":
        """Return the timeline in the time zone of `other`, if both have hours and a zone, or else as it is."""
        if other.utc_offset is None or self.utc_offset is None or other.utc_offset == self.utc_offset:
            return self
        shift = other.utc_offset - self.utc_offset

        def moved(when: TimePoint) -> TimePoint:
            return when + shift if isinstance(when, datetime) else when

        return replace(
            self,
            times=list(map(moved, self.times)),
            last_days=self.last_days and list(map(moved, self.last_days)),
            preceding=self.preceding and (moved(self.preceding[0]), self.preceding[1]),
            description=f"{self.description}, moved to {timezone(other.utc_offset)}",
            utc_offset=other.utc_offset,
        )


def positions(times: Sequence[TimePoint]) -> Positions:
    """Return the positions of times on a numeric axis, on which dates are counted in days."""
    return np.array([position_of(each, "days") for each in times])
