"""Which columns hold the time, where the user has not said."""

import re
from collections.abc import Collection
from dataclasses import replace

from popctrl.tables import times
from popctrl.tables.stamps import NAMES_DATES, NAMES_WEEKS, serial_date
from popctrl.tables.table import Table, folded

_NAMES_TIME = re.compile(r"t|time|step|day|month|(iso|mmwr|epi)?(year|week|yearweek|wk)|yearmonth|date")
_NAMES_YEAR = re.compile(r"(iso|mmwr|epi)?year")
_LONGEST_SPACING = 31  # days, on average, between serial dates that are found by themselves


def find_time_columns(table: Table, used: Collection[int]) -> list[int]:
    """The first column of dates, or else one that is named like a time, or a year with its week or month."""
    spare = [index for index in range(len(table.header)) if index not in used]
    first_rows = replace(table, rows=table.rows[:3])
    likely = [i for i in spare if any(map(times.is_date, first_rows.texts(i)))]
    dated = [i for i in likely if any(times.is_date(t) and not t.isdigit() for t in first_rows.texts(i))]
    dated += [i for i in likely if all(map(times.is_date, set(table.texts(i))))]
    dated = dated or [i for i in spare if _holds_times(table, i)]
    if dated:
        return dated[:1]
    named = {i: folded(table.header[i]) for i in spare if _NAMES_TIME.fullmatch(folded(table.header[i]))}
    years = [i for i, name in named.items() if _NAMES_YEAR.fullmatch(name)]
    parts = [i for i, name in named.items() if NAMES_WEEKS.search(name) or name == "month"]
    if years and parts and all(len(text.removesuffix(".0")) <= 2 for text in first_rows.texts(parts[0])):
        days = [i for i, name in named.items() if name == "day" and named[parts[0]] == "month"]
        if years[0] < parts[0] or len(set(table.texts(parts[0]))) < len(table.rows) or days:
            return [years[0], parts[0], *days[:1]]
    return (parts if years and parts else list(named))[:1]


def _holds_times(table: Table, column: int) -> bool:
    """Whether a column without plain dates holds weeks or serial dates."""
    name, first = folded(table.header[column]), table.rows[0][1][column : column + 1] or [""]
    if times.is_week(first[0]) or (NAMES_WEEKS.search(name) and times.YEAR_AND_PART.fullmatch(first[0])):
        return all(map(times.YEAR_AND_PART.fullmatch, set(table.texts(column))))
    if not (NAMES_DATES.search(name) and serial_date(first[0])):
        return False
    dates = {serial_date(text) for text in set(table.texts(column))}
    known = sorted(filter(None, dates))
    return None not in dates and (known[-1] - known[0]).days <= _LONGEST_SPACING * len(known)
