"""Parsing a table's time column, whose cells may be dates, weeks, months, spreadsheet serial dates or numbers."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, time, timedelta, timezone
from itertools import pairwise

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.tables import numerals
from popctrl.tables.cells import SERIAL_ZERO, Cell, stored_value
from popctrl.tables.durations import Duration, TimePoint, format_time, unit_from_name
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates, zones
from popctrl.tables.times.timeline import Timeline

WEEK_SYSTEMS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}
WEEK, MONTH = Duration(7, "days"), Duration(1, "months")
NAMES_WEEKS = re.compile(r"week|woche|semaine|semana|settimana|mmwr|wk$|^kw$")
NAMES_MONTHS = re.compile(r"month|monat|mois|^mese?$")
NAMES_DATES = re.compile(r"^date|date$|datum|^data$|fecha|onset|^day$|^time$|^(week|period)(end|start|begin)")

_SERIAL_RANGE = (20_000, 70_000)  # 1954 to 2091


def read_timeline(
    table: Table,
    columns: Sequence[int],
    day_first: bool | None,
    weeks: str | None,
    zone: str | None = None,
    by_day: bool = False,
    are_dates: bool = False,
) -> Timeline:
    """Parse the time of each row. Several columns are the year, then the week, or the month and perhaps the day.

    With `by_day`, times lose their hours even if they come several to a day. With `are_dates`, numbers may be a
    spreadsheet's serial dates whatever the column's name.
    """
    name = normalised_name(table.header[columns[-1]])
    parts = [[cell.removesuffix(".0") for cell in table.texts(column)] for column in columns]
    texts = ["-".join(cells) for cells in zip(*parts, strict=True)] if len(columns) > 1 else table.texts(columns[0])
    if zone is not None:
        problem = "this time has no zone or offset, so it cannot be converted. Drop data.time_zone"
        table.reject([zones.utc_offset(text) is None for text in texts], columns[-1], problem)
    if weeks is None and len(set(texts)) > 1 and all(map(dates.season_start, set(texts))):
        years = _parse_all(table, columns[-1], texts, dates.season_start, "not a season")
        return Timeline(years, "seasons, each by its first year", _parse_season, unit=Duration(12, "months"))
    lengths = [value for text in texts if isinstance(value := stored_value(text), timedelta)]
    if len(lengths) == len(texts):
        return Timeline([length / timedelta(1) for length in lengths], "numbers of days", unit=Duration(1, "days"))
    kind = _week_or_month(texts, name, weeks)
    if kind is None and len(columns) == 2:
        raise SettingError(
            "time", "two columns must be the year, then the week or the month. For weeks, set data.weeks=iso or mmwr."
        )
    if kind == "week":
        return _read_weeks(table, columns[-1], texts, weeks)
    if weeks is not None:
        table.reject([True], columns[-1], "not a year and a week, such as 2020-W53. Drop data.weeks, or set data.time")
    if kind == "month":
        months = _parse_all(table, columns[-1], texts, _parse_month, "not a month")
        return Timeline(months, "months", _parse_month, MONTH)
    times = _dates_or_numbers(table, columns[-1], texts, day_first)
    if isinstance(times[0], datetime):
        return _dated_timeline(table.path, [when for when in times if isinstance(when, datetime)], texts, zone, by_day)
    if (are_dates or NAMES_DATES.search(name)) and all(serial_date(text) for text in set(texts)):
        zero = _serial_zero(texts[0])
        times = dates.without_hours(_parse_all(table, columns[-1], texts, serial_date, "not a date"), by_day)
        description = f"a spreadsheet's serial dates, in which {(datetime(2020, 1, 1) - zero).days} is 2020-01-01"
        return Timeline(times, description, lambda text: _unambiguous_date(text) or serial_date(text, zero))
    unit = unit_from_name(re.sub(r"(number|num|no|nr)\.?$", "", name))
    return Timeline(times, "numbers", unit=unit)


def _dated_timeline(path: str, times: list[datetime], texts: list[str], zone: str | None, by_day: bool) -> Timeline:
    """Return the timeline of the dates that were parsed from `texts`, in one century and on one clock."""
    description, first_year = "dates", None
    if all(map(dates.has_short_year, texts)):
        first_year = dates.first_short_year(times)
        times = [dates.in_century(when, first_year) for when in times]
        description += " (the century is a guess; else write the years in full)"
    offsets = list(map(zones.utc_offset, texts))
    if zone is not None:
        local = zones.zone_named(zone)
        pairs = [zones.in_zone(when, own or timedelta(), local) for when, own in zip(times, offsets, strict=True)]
        times, offsets = [when for when, _ in pairs], [own for _, own in pairs]
        description += f" in {zone}"
    moved, offset = (times, None) if by_day else zones.on_one_clock(times, offsets)
    if offset is not None and moved != times:
        description += f" on the clock of {timezone(offset)} throughout"
    kept = dates.without_hours(moved, by_day)
    if kept != moved:
        example = next(when for when in moved if when.time() != time())
        clock = "" if offset is None else f" {timezone(offset)}"
        description += f", without their time of day, such as {example:%H:%M}{clock}"
        if zone is None and set(offsets) == {timedelta()} and zones.may_be_local_midnights(moved):
            warn(
                f"{path}: {example:%Y-%m-%d %H:%M} UTC is read as {example:%Y-%m-%d}. If the times are local "
                "midnights, that is a day early. Name their zone, as in data.time_zone=Europe/Berlin, or else set "
                "data.time_zone=UTC."
            )
    offset = offset if dates.are_several_a_day(moved) else None

    def parse(text: str) -> datetime | None:
        when, own = _unambiguous_date(text), zones.utc_offset(text)
        if when is not None and first_year is not None and dates.has_short_year(text):
            when = dates.in_century(when, first_year - (100 - (max(times).year - first_year)) // 2)
        if when is not None and own is not None and zone is not None and offset is None:
            return datetime.combine(zones.in_zone(when, own, zones.zone_named(zone))[0], time())
        return when if when is None or offset is None or own is None else when - own + offset

    return Timeline(kept, description, parse, utc_offset=offset)


def _parse_season(text: str) -> float | None:
    return dates.season_start(text) or numerals.parse_alone(text)


def _week_or_month(texts: list[str], name: str, weeks: str | None) -> str | None:
    """Return "week" or "month" if most cells are a year and such a part of it, as 2020-11 is, or else None."""
    found = [match for text in set(texts) if (match := dates.YEAR_AND_PART.fullmatch(text))]
    if 2 * len(found) <= len(set(texts)):
        return None
    if weeks or any(match[2] for match in found) or NAMES_WEEKS.search(name):
        return "week"
    if NAMES_MONTHS.search(name):
        return "month"
    parts, years = {int(match[3]) for match in found}, {match[1] for match in found}
    if all(text.isdigit() for text in texts) and (len(years) == 1 or not parts <= set(range(1, 54))):
        return None  # cells such as 202001 may just as well be plain numbers
    return "week" if max(parts) > 12 else "month"


def _parse_all(
    table: Table, column: int, texts: list[str], parse: Callable[[str], TimePoint | None], problem: str
) -> list[TimePoint]:
    """Parse every cell with `parse`, and report `problem` at the first one for which that returns None."""
    known = {text: parse(text) for text in set(texts)}
    table.reject([known[text] is None for text in texts], column, problem)
    return [parsed for text in texts if (parsed := known[text]) is not None]


def _parse_week(text: str, system: str) -> datetime | None:
    """Return the first day of a week such as 2020-W53, or None if the system has no such week."""
    from epiweeks import Week

    match = dates.YEAR_AND_PART.fullmatch(text)
    try:
        week = match and Week(int(match[1]), int(match[3]), "iso" if system == "iso" else "cdc")
    except ValueError:
        return None
    return datetime.combine(week.startdate(), time()) if week else None


def _read_weeks(table: Table, column: int, texts: list[str], given: str | None) -> Timeline:
    """Parse a column of weeks, in the `given` system or else in the one that fits better.

    ISO and MMWR weeks differ in which years have a 53rd week, so the wrong system gives invalid weeks or gaps. If both
    fit equally well, the column's name decides.
    """

    def flaws(system: str) -> tuple[int, int]:
        starts = [_parse_week(text, system) for text in set(texts)]
        known = sorted(filter(None, starts))
        return starts.count(None), sum((b - a).days != WEEK.amount for a, b in pairwise(known))

    american = re.search("epi|mmwr|cdc", normalised_name(table.header[column]))
    system = given or min(("mmwr", "iso") if american else ("iso", "mmwr"), key=flaws)
    other = "mmwr" if system == "iso" else "iso"
    problem = f"no week of its year in {WEEK_SYSTEMS[system]}. For {WEEK_SYSTEMS[other]}, set data.weeks={other}"
    return Timeline(
        _parse_all(table, column, texts, lambda text: _parse_week(text, system), problem),
        WEEK_SYSTEMS[system] + ("" if given else f" (a guess; else set data.weeks={other})"),
        lambda text: _parse_week(text, system) if dates.YEAR_AND_PART.fullmatch(text) else _unambiguous_date(text),
        WEEK,
    )


def _parse_month(text: str) -> datetime | None:
    """Return the first day of a month such as 2020-11, or None. A whole date is returned as it is."""
    match = dates.YEAR_AND_PART.fullmatch(text)
    return _unambiguous_date(f"{match[1]}-{match[3]}" if match else text)


def _unambiguous_date(text: str) -> datetime | None:
    """Return the date in `text` if it is the same whether the day or the month comes first, or else None."""
    date = dates.parse_date(text, True)
    return date if date == dates.parse_date(text, False) else None


def _serial_zero(cell: str) -> datetime:
    return cell.serial_zero if isinstance(cell, Cell) else SERIAL_ZERO


def serial_date(text: str, zero: datetime | None = None) -> datetime | None:
    """Return the date for a spreadsheet's serial number, such as 43831, or None if it is no plausible one.

    The days count from `zero`, which by default is that of the cell's workbook.
    """
    days = numerals.parse_alone(text)
    if days is None or not _SERIAL_RANGE[0] <= days <= _SERIAL_RANGE[1]:
        return None
    return (zero or _serial_zero(text)) + timedelta(minutes=round(timedelta(days) / timedelta(minutes=1)))


def _dates_or_numbers(table: Table, column: int, texts: list[str], day_first: bool | None) -> list[TimePoint]:
    """Parse a column of dates or numbers. Reject it if the order of day and month is open and matters."""
    orders = (True, False) if day_first is None else (day_first,)
    known: list[dict[str, TimePoint | None]] = [
        {text: dates.parse_date(text, order) or numerals.parse_alone(text) for text in set(texts)} for order in orders
    ]
    # The name of a weekday beside a date may rule out one order of day and month.
    known = [k for k in known if not any(map(dates.wrong_weekday, k, k.values())) and None not in k.values()] or known
    readings = [[reading[text] for text in texts] for reading in known]
    best = min(readings, key=lambda reading: reading.count(None))
    table.reject([m is None for m in best], column, "not a date or a number. Write dates as 2024-01-31")
    table.reject([type(m) is not type(best[0]) for m in best], column, "dates and numbers are mixed here")
    if all(None not in reading for reading in readings):
        differ = [a != b for a, b in zip(readings[0], readings[-1], strict=True)]
        table.reject(differ, column, "day or month first? Set data.day_first to true or false, or write 2024-01-31")
    times = [parsed for parsed in best if parsed is not None]
    if any(wrong := list(map(dates.wrong_weekday, texts, times))):
        row = wrong.index(True)
        warn(
            f"{table.path}, row {table.line(row, column)}: {texts[row]!r} is read as {format_time(times[row])}, "
            "which is another day of the week. Check the dates, and data.day_first."
        )
    return times
