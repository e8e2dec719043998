"""What the cells of a table's time column mean: dates, weeks, months, a spreadsheet's serial dates, or numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from itertools import pairwise

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.tables import numerals, times
from popctrl.tables.durations import Duration, Moment, label, unit_named
from popctrl.tables.table import Table, folded

WEEK_SYSTEMS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}
WEEK, MONTH = Duration(7, "days"), Duration(1, "months")
NAMES_WEEKS = re.compile(r"week|woche|semaine|semana|settimana|mmwr|wk$|^kw$")
NAMES_MONTHS = re.compile(r"month|monat|mois|^mese?$")
NAMES_DATES = re.compile(r"^date|date$|datum|^data$|fecha|^day$|^time$|^(week|period)(end|start|begin)")

_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIAL_RANGE = (20_000, 70_000)  # 1954 to 2091


@dataclass(frozen=True)
class Stamps:
    """A moment for each row.

    Attributes:
        read: a further text, such as a bound, in the way of the cells. None if it cannot be.
        period: the week or month that begins at each moment, if the cells name one.
        unit: what the moments count, if they are numbers and the column's name says so.
        meaning: in words.
    """

    moments: list[Moment]
    read: Callable[[str], Moment | None]
    meaning: str
    period: Duration | None = None
    unit: Duration | None = None


def read_stamps(table: Table, columns: Sequence[int], day_first: bool | None, weeks: str | None) -> Stamps:
    """Several columns are the year, then the week, or the month and perhaps the day."""
    name = folded(table.header[columns[-1]])
    parts = [[cell.removesuffix(".0") for cell in table.texts(column)] for column in columns]
    texts = ["-".join(cells) for cells in zip(*parts, strict=True)] if len(columns) > 1 else table.texts(columns[0])
    kind = _kind_of_part(texts, name, weeks)
    if kind is None and len(columns) == 2:
        raise SettingError(
            "time", "two columns must be the year, then the week or the month. For weeks, set data.weeks=iso or mmwr."
        )
    if kind == "week":
        return _weeks(table, columns[-1], texts, weeks)
    if weeks is not None:
        table.refuse([True], columns[-1], "not a year and a week, such as 2020-W53. Drop data.weeks, or set data.time")
    if kind == "month":
        return Stamps(_required(table, columns[-1], texts, _month, "not a month"), _month, "months", MONTH)
    moments = _dates_or_numbers(table, columns[-1], texts, day_first)
    if isinstance(moments[0], datetime):
        return Stamps(times.coarsened(moments), _plain_date, "dates")
    if NAMES_DATES.search(name) and all(serial_date(text) for text in set(texts)):
        return Stamps(
            times.coarsened(_required(table, columns[-1], texts, serial_date, "not a date")),
            lambda text: _plain_date(text) or serial_date(text),
            "a spreadsheet's serial dates, in which 43831 is 2020-01-01",
        )
    unit = unit_named(re.sub(r"(number|num|no|nr)\.?$", "", name))
    return Stamps(moments, numerals.parse_alone, "numbers", unit=unit)


def _kind_of_part(texts: list[str], name: str, weeks: str | None) -> str | None:
    """Whether the cells are a year and a "week" of it, a year and a "month", or neither."""
    found = [match for text in set(texts) if (match := times.YEAR_AND_PART.fullmatch(text))]
    if 2 * len(found) <= len(set(texts)):
        return None
    if weeks or any(match[2] for match in found) or NAMES_WEEKS.search(name):
        return "week"
    if NAMES_MONTHS.search(name):
        return "month"
    parts, years = {int(match[3]) for match in found}, {match[1] for match in found}
    if all(text.isdigit() for text in texts) and (len(years) == 1 or not parts <= set(range(1, 54))):
        return None  # as good as any numbers
    return "week" if max(parts) > 12 else "month"


def _required(
    table: Table, column: int, texts: list[str], read: Callable[[str], Moment | None], problem: str
) -> list[Moment]:
    known = {text: read(text) for text in set(texts)}
    table.refuse([known[text] is None for text in texts], column, problem)
    return [moment for text in texts if (moment := known[text]) is not None]


def _week(text: str, system: str) -> datetime | None:
    from epiweeks import Week

    match = times.YEAR_AND_PART.fullmatch(text)
    try:
        week = match and Week(int(match[1]), int(match[3]), "iso" if system == "iso" else "cdc")
    except ValueError:
        return None
    return datetime.combine(week.startdate(), time()) if week else None


def _weeks(table: Table, column: int, texts: list[str], given: str | None) -> Stamps:
    """The years that have a 53rd week tell the two systems apart. Failing that, the column's name does."""

    def flaws(system: str) -> tuple[int, int]:
        starts = [_week(text, system) for text in set(texts)]
        known = sorted(filter(None, starts))
        return starts.count(None), sum((b - a).days != WEEK.amount for a, b in pairwise(known))

    american = re.search("epi|mmwr|cdc", folded(table.header[column]))
    system = given or min(("mmwr", "iso") if american else ("iso", "mmwr"), key=flaws)
    other = "mmwr" if system == "iso" else "iso"
    problem = f"no week of its year in {WEEK_SYSTEMS[system]}. For {WEEK_SYSTEMS[other]}, set data.weeks={other}"
    return Stamps(
        _required(table, column, texts, lambda text: _week(text, system), problem),
        lambda text: _week(text, system) if times.YEAR_AND_PART.fullmatch(text) else _plain_date(text),
        WEEK_SYSTEMS[system] + ("" if given else f" (a guess; else set data.weeks={other})"),
        WEEK,
    )


def _month(text: str) -> datetime | None:
    match = times.YEAR_AND_PART.fullmatch(text)
    return _plain_date(f"{match[1]}-{match[3]}" if match else text)


def _plain_date(text: str) -> datetime | None:
    """One that reads the same whether the day or the month comes first."""
    date = times.parse_date(text, True)
    return date if date == times.parse_date(text, False) else None


def serial_date(text: str) -> datetime | None:
    days = numerals.parse_alone(text)
    if days is None or not _SERIAL_RANGE[0] <= days <= _SERIAL_RANGE[1]:
        return None
    return _SERIAL_ZERO + timedelta(minutes=round(timedelta(days) / timedelta(minutes=1)))


def _dates_or_numbers(table: Table, column: int, texts: list[str], day_first: bool | None) -> list[Moment]:
    orders = (True, False) if day_first is None else (day_first,)
    known = [{text: times.parse_moment(text, order) for text in set(texts)} for order in orders]
    if len(known) > 1:  # weekdays may rule out one order
        known = [
            k for k in known if not any(map(times.wrong_weekday, k, k.values())) and None not in k.values()
        ] or known
    readings = [[reading[text] for text in texts] for reading in known]
    best = min(readings, key=lambda reading: reading.count(None))
    table.refuse([m is None for m in best], column, "not a date or a number. Write dates as 2024-01-31")
    table.refuse([type(m) is not type(best[0]) for m in best], column, "dates and numbers are mixed here")
    if all(None not in reading for reading in readings):
        differ = [a != b for a, b in zip(readings[0], readings[-1], strict=True)]
        table.refuse(differ, column, "day or month first? Set data.day_first to true or false, or write 2024-01-31")
    moments = [moment for moment in best if moment is not None]
    for text, moment in dict(zip(texts, moments, strict=True)).items():
        if times.wrong_weekday(text, moment):
            warn(
                f"{table.path}, row {table.line(texts.index(text), column)}: {text!r} is read as "
                f"{label(moment)}, which is another day of the week. Check the dates, and data.day_first."
            )
            break
    return moments
