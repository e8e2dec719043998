"""Parsing dates as people write them."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time
from functools import lru_cache

from popctrl.tables.durations import TimePoint

_NUMERIC_DATE = re.compile(r"(\d{1,2})[./ -] ?(\d{1,2})[./ -] ?(\d{4}|\d{2})(?:[ ,T]+(\d{1,2}:.*))?")
_YEAR_FIRST = re.compile(r"(\d{4})[./\u5e74-] ?(\d{1,2})(?:[./\u6708-] ?(\d{1,2})[.\u65e5]?)?(?:[ T]+(\d{1,2}:.*))?")
# The year, the word for a week if there is one, and the number of the week or month.
YEAR_AND_PART = re.compile(r"((?:1[89]|2[01])\d\d)(?:[ ,_/-]*(w(?:eek|k)?|ew|kw) ?|[ _/-]|(?=\d\d$))(\d\d?)", re.I)
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = re.compile(r"[(\[]?\b(mon|tue|wed|thu|fri|sat|sun)(?:s|nes|r|rs|ur)?(?:day)?\b\.?[)\]]?,?", re.IGNORECASE)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)


@lru_cache(maxsize=2**16)
def parse_date(text: str, day_first: bool) -> datetime | None:
    """Return the date in a cell, or None. A time zone is ignored. `day_first` settles a date like 01/02/2024."""
    from dateutil import parser

    text = _WEEKDAY.sub(" ", text).strip(" ,")
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            first, second, year, time_of_day = match.groups()
            day, month = (first, second) if day_first else (second, first)
            year = year if len(year) == 4 else datetime.strptime(year, "%y").year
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
            return one if one == other else None
        else:
            return None
        hour = parser.parse(time_of_day, ignoretz=True).time() if time_of_day else time()
        return datetime.combine(date(int(year), int(month), int(day or 1)), hour)
    except (ValueError, OverflowError):
        return None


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


def without_hours(times: Sequence[TimePoint]) -> list[TimePoint]:
    """Drop the time of day, which varies in daily reports, unless the rows often come several to a day."""
    days = [datetime.combine(m.date(), time()) if isinstance(m, datetime) else m for m in times]
    return days if 3 * len(set(days)) > 2 * len(set(times)) else list(times)


def are_monthly(times: Sequence[TimePoint]) -> bool:
    """Return whether the times are dates that all fall on the same day of a month, or all on a month's last."""
    dates = [when for when in times if isinstance(when, datetime)]
    if len({d.date() for d in dates}) < 2:
        return False
    return len({d.day for d in dates}) == 1 or all(date.fromordinal(d.toordinal() + 1).day == 1 for d in dates)
