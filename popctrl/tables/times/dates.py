"""Parsing dates as people write them."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import pairwise

from popctrl.tables.cells import stored_value
from popctrl.tables.durations import TimePoint, add_months

_NUMERIC_DATE = re.compile(r"(\d{1,2})[./ -] ?(\d{1,2})[./ -] ?(\d{4}|\d{2})(?:[ ,T]+(\d{1,2}:.*))?")
_YEAR_FIRST = re.compile(r"(\d{4})[./\u5e74-] ?(\d{1,2})(?:[./\u6708-] ?(\d{1,2})[.\u65e5]?)?(?:[ T]+(\d{1,2}:.*))?")
# The year, the word for a week if there is one, and the number of the week or month.
YEAR_AND_PART = re.compile(r"((?:1[89]|2[01])\d\d)(?:[ ,_/-]*(w(?:eek|k)?|ew|kw) ?|[ _/-]|(?=\d\d$))(\d\d?)", re.I)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = re.compile(r"[(\[]?\b(mon|tue|wed|thu|fri|sat|sun)(?:s|nes|r|rs|ur)?(?:day)?\b\.?[)\]]?,?", re.IGNORECASE)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_SEASON = re.compile(r"((?:1[89]|2[01])\d\d) ?[/\u2013-] ?(\d\d|\d{4})")
_FIRST_SHORT_YEAR = 1940  # a year of two digits lies in the century that begins with this one


def parse_date(text: str, day_first: bool) -> datetime | None:
    """Return the date in a cell, in its own local time, or None. `day_first` settles a date like 01/02/2024."""
    if isinstance(value := stored_value(text), datetime):
        return value.replace(tzinfo=None)
    return None if value is not None and not text.isdigit() else _parse_text(text, day_first)


@lru_cache(maxsize=2**16)
def _parse_text(text: str, day_first: bool) -> datetime | None:
    from dateutil import parser

    text = _WEEKDAY.sub(" ", text).strip(" ,")
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            first, second, year, time_of_day = match.groups()
            day, month = (first, second) if day_first else (second, first)
            year = year if len(year) == 4 else _full_year(int(year))
        elif (match := _YEAR_FIRST.fullmatch(text)) and (match[3] or "." not in text):
            year, month, day, time_of_day = match.groups()
        elif re.fullmatch(r"(19|20)\d{6}|\d{4}-?W\d\d(-?\d)?", text):
            return datetime.combine(date.fromisoformat(text), time())
        elif re.search(r"[A-Za-z]{3}", text) and re.search(r"\d", text):
            # Other words, such as a time zone, must not change the order of day and month.
            order = bool(_MONTH.search(text)) or (day_first and not re.match(r"\D*\d{4}", text))
            # Two defaults show whether the text itself gave the year and month.
            one, other = (parser.parse(text, default=datetime(y, m, 1), dayfirst=order, ignoretz=True)
                          for y, m in ((2000, 1), (2004, 3)))  # fmt: skip
            if one != other:
                return None
            return one.replace(year=_full_year(one.year)) if has_short_year(text) else one
        else:
            return None
        hour = parser.parse(time_of_day, ignoretz=True).time() if time_of_day else time()
        return datetime.combine(date(int(year), int(month), int(day or 1)), hour)
    except (ValueError, OverflowError):
        return None


def _full_year(year: int, first: int = _FIRST_SHORT_YEAR) -> int:
    """Return the year of the century from `first` that ends in the same two digits as `year`."""
    return first + (year - first) % 100


def has_short_year(text: str) -> bool:
    """Return whether a date is written without its century, as 31/01/65 is."""
    return re.search(r"(?<![\d+])\d{4}", re.sub(r":\d\d\S*", "", text)) is None


def first_short_year(times: Sequence[datetime]) -> int:
    """Return the first year of dates that were written without a century.

    The years are taken to lie as close together as they can, with their middle in the usual century.

    >>> first_short_year([datetime(year, 1, 1) for year in (2038, 2039, 1940, 1941, 1942, 1943)])
    1938
    """
    years = sorted({when.year for when in times})
    before, first = max(pairwise([years[-1] - 100, *years]), key=lambda pair: pair[1] - pair[0])
    half_span = (before + 100 - first) // 2
    return _full_year(first + half_span) - half_span


def in_century(when: datetime, first: int) -> datetime:
    """Move a date by whole centuries, into the one that begins with the year `first`."""
    return add_months(when.replace(day=1), 12 * (_full_year(when.year, first) - when.year)) + timedelta(when.day - 1)


def season_start(text: str) -> float | None:
    """Return the first year of a season such as 2010/11 or 2010-2011, or None if `text` is no season."""
    match = _SEASON.fullmatch(text)
    return float(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def wrong_weekday(text: str, when: TimePoint | None) -> bool:
    """Return whether `text` names a day of the week, and the date that was read from it falls on another."""
    named = _WEEKDAY.search(text)
    return isinstance(when, datetime) and named is not None and named[1].lower() != _WEEKDAYS[when.weekday()]


def is_weekday(text: str) -> bool:
    return _WEEKDAY.fullmatch(text) is not None


def is_date(text: str) -> bool:
    return parse_date(text, True) is not None or parse_date(text, False) is not None


def is_week(text: str) -> bool:
    """Return whether `text` has the form of a week, such as 2020-W53. The year need not have that week."""
    match = YEAR_AND_PART.fullmatch(text)
    return match is not None and match[2] is not None


def are_several_a_day(times: Sequence[TimePoint]) -> bool:
    """Return whether the rows often come several to a day."""
    return 3 * len({m.date() if isinstance(m, datetime) else m for m in times}) <= 2 * len(set(times))


def without_hours(times: Sequence[TimePoint], always: bool = False) -> list[TimePoint]:
    """Drop the time of day, which varies in daily reports. By default, rows that often come several a day keep it."""
    if not always and are_several_a_day(times):
        return list(times)
    return [datetime.combine(m.date(), time()) if isinstance(m, datetime) else m for m in times]


def are_monthly(times: Sequence[TimePoint]) -> bool:
    """Return whether the times are dates that all fall on the same day of a month, or all on a month's last."""
    dates = [when for when in times if isinstance(when, datetime)]
    if len({d.date() for d in dates}) < 2:
        return False
    return len({d.day for d in dates}) == 1 or all(date.fromordinal(d.toordinal() + 1).day == 1 for d in dates)
