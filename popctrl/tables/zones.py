"""Times that come with a time zone, and putting them all on one clock."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from popctrl.tables import dates
from popctrl.tables.cells import stored_value

# Without seconds or a T, as in 10:00-11:00, a minus sign more likely marks a range of hours.
_OFFSET = re.compile(r"(?:T\d\d:\d\d|:\d\d:\d\d|:\d\d(?! ?-))(?:\.\d+)? ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)$")
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)


def utc_offset(cell: str) -> timedelta | None:
    """Return how far the clock of a cell's time is ahead of UTC, or None if the cell has no time zone.

    >>> utc_offset("2024-03-31T13:00:00+02:00").seconds, utc_offset("2024-03-31 10:00-11:00")
    (7200, None)
    """
    if isinstance(value := stored_value(cell), datetime):
        return value.utcoffset()
    match = _OFFSET.search(cell)
    if match is None:
        return None
    return (-1 if match[1] == "-" else 1) * timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))


def on_one_clock(times: Sequence[datetime], cells: Sequence[str]) -> tuple[list[datetime], timedelta | None]:
    """Return the times on the clock of the earliest one, and that clock's offset from UTC.

    `times` are the local times that `cells` show. They are returned as they are, with the offset None, if a cell has no
    zone, or if the rows follow the local clock when it changes, as a report at every midnight does.
    """
    offsets = [offset for cell in cells if (offset := utc_offset(cell)) is not None]
    if len(offsets) < len(times):
        return list(times), None
    first = min(zip(times, offsets, strict=True))[1]
    moved = [time - offset + first for time, offset in zip(times, offsets, strict=True)]
    is_steadier = _spacing(moved) >= _spacing(times) and (_spacing(moved) >= _DAY or dates.are_several_a_day(times))
    return (moved, first) if is_steadier or moved == list(times) else (list(times), None)


def _spacing(times: Sequence[datetime]) -> timedelta:
    """Return the longest step of which every gap between the times is a multiple."""
    return _SECOND * math.gcd(*(round((time - times[0]) / _SECOND) for time in times))
