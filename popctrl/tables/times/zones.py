"""Times that come with a time zone, and putting them all on one clock."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, time, timedelta, timezone
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from popctrl.core.errors import SettingError
from popctrl.tables.cells import stored_value
from popctrl.tables.times import dates

# Without seconds or a T, as in 10:00-11:00, a minus sign more likely marks a range of hours.
_OFFSET = re.compile(r"(?:T\d\d:\d\d|:\d\d:\d\d|:\d\d(?! ?-))(?:\.\d+)? ?(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)$")
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)
_MIDNIGHT, _NOON, _FIRST_MIDNIGHT = time(0), time(12), time(10)  # the easternmost zone begins its day at 10:00 UTC


def zone_named(name: object) -> ZoneInfo:
    """Return the zone of `data.time_zone`."""
    try:
        return ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise SettingError("time_zone", f"got {name!r}; give a zone's name, such as Europe/Berlin or UTC.") from None


def in_zone(when: datetime, offset: timedelta, zone: ZoneInfo) -> tuple[datetime, timedelta | None]:
    """Return what the clock of `zone` shows when one at `offset` shows `when`, and the zone's offset at that time."""
    local = when.replace(tzinfo=timezone(offset)).astimezone(zone)
    return local.replace(tzinfo=None), local.utcoffset()


def may_be_local_midnights(times: Sequence[datetime]) -> bool:
    """Return whether times in UTC could be the midnights of a zone east of it, where the date is the next one.

    Such times keep to one hour, or two with summer time. Noon is exempt, as it often stands for a whole day.
    """
    hours = {when.time() for when in times}
    late = hours - {_MIDNIGHT}
    are_round = all(hour >= _FIRST_MIDNIGHT and hour.minute % 15 == hour.second == 0 for hour in late)
    return bool(late) and len(hours) <= 2 and are_round and hours != {_NOON}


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


def on_one_clock(
    times: Sequence[datetime], known: Sequence[timedelta | None]
) -> tuple[list[datetime], timedelta | None]:
    """Return the times on the clock of the earliest one, and that clock's offset from UTC.

    `times` are local times, with the `known` offsets. They are returned as they are, with the offset None, if one has
    no zone, or if the rows follow the local clock when it changes, as a report at every midnight does.
    """
    offsets = [offset for offset in known if offset is not None]
    if len(offsets) < len(times):
        return list(times), None
    first = min(zip(times, offsets, strict=True))[1]
    moved = [when - offset + first for when, offset in zip(times, offsets, strict=True)]
    is_steadier = _spacing(moved) >= _spacing(times) and (_spacing(moved) >= _DAY or dates.are_several_a_day(times))
    return (moved, first) if is_steadier or moved == list(times) else (list(times), None)


def _spacing(times: Sequence[datetime]) -> timedelta:
    """Return the longest step of which every gap between the times is a multiple."""
    return _SECOND * math.gcd(*(round((when - times[0]) / _SECOND) for when in times))
