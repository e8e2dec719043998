"""Finding the columns that hold the time, if the user has not named them."""

import re
from collections.abc import Collection

from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.parsing import NAMES_DATES, NAMES_WEEKS, serial_date

_NAMES_TIME = re.compile(r"t|time|step|day|month|(iso|mmwr|epi)?(year|week|yearweek|wk)|yearmonth|date")
_NAMES_YEAR = re.compile(r"(iso|mmwr|epi)?year")
_LONGEST_SPACING = 31  # numbers that lie more days apart, on average, are not taken for serial dates


def find_time_columns(table: Table, used: Collection[int]) -> list[int]:
    """Return the indices of the time columns, which are none of those `used` for values.

    The first column of dates is preferred. Next comes a year with its week or month, then a column that is named like
    a time, and last one of seasons. The list is empty if there is none of these.
    """
    spare = [index for index in range(len(table.header)) if index not in used]
    first_rows = table.take(range(min(3, len(table.rows))))
    seasons = [i for i in spare if dates.season_start(first_rows.texts(i)[0]) and _holds_seasons(table, i)]
    spare = [index for index in spare if index not in seasons]
    likely = [i for i in spare if any(map(dates.is_date, first_rows.texts(i)))]
    dated = [i for i in likely if any(dates.is_date(t) and not t.isdigit() for t in first_rows.texts(i))]
    dated += [i for i in likely if all(map(dates.is_date, set(table.texts(i))))]
    dated += [i for i in spare if _holds_weeks_or_serial_dates(table, i)]
    if dated:
        return [next(index for index in dated if not _is_coarser(table, index, dated))]
    named = {
        i: normalised_name(table.header[i]) for i in spare if _NAMES_TIME.fullmatch(normalised_name(table.header[i]))
    }
    years = [i for i, name in named.items() if _NAMES_YEAR.fullmatch(name)]
    parts = [i for i, name in named.items() if NAMES_WEEKS.search(name) or name == "month"]
    if years and parts and all(len(text.removesuffix(".0")) <= 2 for text in first_rows.texts(parts[0])):
        days = [i for i, name in named.items() if name == "day" and named[parts[0]] == "month"]
        if years[0] < parts[0] or len(set(table.texts(parts[0]))) < len(table.rows) or days:
            return [years[0], parts[0], *days[:1]]
    return (parts if years and parts else [*named, *seasons])[:1]


def _holds_seasons(table: Table, column: int) -> bool:
    """Return whether a column holds seasons such as 2010/11, which could be mistaken for months."""
    return all(map(dates.season_start, set(table.texts(column))))


def _is_coarser(table: Table, column: int, dated: Collection[int]) -> bool:
    """Return whether a column holds months, or one date throughout, while another of `dated` has more times."""
    cells = set(table.texts(column))
    if len(cells) > 1 and not all(map(dates.YEAR_AND_PART.fullmatch, cells)):
        return False
    return any(len(set(table.texts(other))) > len(cells) for other in dated)


def _holds_weeks_or_serial_dates(table: Table, column: int) -> bool:
    """Return whether a column holds weeks or a spreadsheet's serial dates."""
    name, first = normalised_name(table.header[column]), table.rows[0][1][column : column + 1] or [""]
    if dates.is_week(first[0]) or (NAMES_WEEKS.search(name) and dates.YEAR_AND_PART.fullmatch(first[0])):
        return all(map(dates.YEAR_AND_PART.fullmatch, set(table.texts(column))))
    if not (NAMES_DATES.search(name) and serial_date(first[0])):
        return False
    parsed = {serial_date(text) for text in set(table.texts(column))}
    known = sorted(filter(None, parsed))
    return None not in parsed and (known[-1] - known[0]).days <= _LONGEST_SPACING * len(known)
