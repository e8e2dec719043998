"""Transposing a table that has dates as its columns, to one with a row for each date."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from popctrl.core.errors import PopctrlError, suggest
from popctrl.core.notes import note
from popctrl.tables.formats.grid import Grid, Row
from popctrl.tables.label_hints import distinguishing_columns, selection_hint, sum_hint, versions_hint
from popctrl.tables.shapes.pivot import Pivot
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.parsing import serial_date

_FEWEST_DATES = 3  # a header with fewer dates is an ordinary header


def _dates_in(cells: Sequence[str]) -> list[int]:
    """Return the indices of the cells that are dates. Serial dates count only if they are a day or a week apart."""
    serial = {index: date for index, cell in enumerate(cells) if cell.isdigit() and (date := serial_date(cell))}
    if {abs((b - a).days) for a, b in pairwise(serial.values())} in ({1}, {7}):
        return list(serial)
    return [index for index, cell in enumerate(cells) if dates.is_date(cell) or dates.is_week(cell)]


def dated_header(grid: Grid) -> int | None:
    """Return the index in `grid.head` of a row of dates with no dates under it, or None if there is none."""
    for place, (_, cells) in enumerate(grid.head[:-1]):
        last = [cell for cell in cells if cell][-_FEWEST_DATES - 1 :]
        if len(_dates_in(last)) >= _FEWEST_DATES - 1 and len(columns := _dates_in(cells)) >= _FEWEST_DATES:
            below = grid.head[place + 1][1]
            has_dates_below = 2 * len(_dates_in([below[k] for k in columns if k < len(below)])) >= len(columns)
            return None if has_dates_below else place
    return None


def transpose(table: Table, pivot: Pivot, wanted: Sequence[str], expected: Sequence[str]) -> tuple[Table, str]:
    """Turn a table whose columns are dates into one with a row for each date. Also return what was done.

    A row is found by any of its labels. If the table has a single row, that row also answers to `pivot.values`, or else
    to the one `expected` name. A `wanted` name that is not found may belong to another table.
    """
    import pandas as pd

    date_columns = _dates_in(table.header)
    spare = [index for index in range(len(table.header)) if index not in date_columns]
    labels = spare if pivot.names is None else [table.column(pivot.names)]
    cells = pd.DataFrame({index: table.texts(index) for index in labels}, range(len(table.rows))).map(normalised_name)
    found = {name: cells.index[(cells == normalised_name(name)).any(axis=1)].tolist() for name in wanted}
    if len(table.rows) == 1 and pivot.values:
        found[pivot.values] = [0]
    elif len(table.rows) == len(expected) == 1 and not any(found.values()):
        found[expected[0]] = [0]
    for name, rows in found.items():
        if len(rows) > 1 or not any(found.values()):
            _reject_name(table.take(rows) if rows else table, name, bool(rows), date_columns)
    series = {name: rows[0] for name, rows in found.items() if rows}
    by_date = [(index, table.take(series.values()).texts(index)) for index in date_columns]
    lines = [table.rows[row][0] for row in series.values()]

    def origin(date: int, column: int) -> tuple[int, str]:
        return lines[max(0, column - 1)], table.header[date]

    if len(table.header) - 1 not in date_columns and table.header[-1]:
        note(f"{table.path}: the last column, {table.title(len(table.header) - 1)}, is no date, and is left out.")
    dated = [(index, [table.header[index], *row]) for index, row in by_date]
    named = ", ".join(f"row {line} is {name!r}" for name, line in zip(series, lines, strict=True))
    result = replace(table, header=["date", *series], rows=dated, origin=origin)
    return result, f"its {len(date_columns):,} columns of dates are the times; {named}"


def transpose_groups(
    table: Table, pivot: Pivot, wanted: Sequence[str], expected: Sequence[str], over: Sequence[int]
) -> tuple[Table, str]:
    """Transpose each group of rows that share their labels in the columns `over`, and stack the results.

    The stacked table has a row for each date and group. Its columns are the date, those labels, and the series.
    """
    groups = defaultdict(list)
    for row, labels in enumerate(zip(*map(table.texts, over), strict=True)):
        groups[labels].append(row)
    parts = [transpose(table.take(rows), pivot, wanted, expected)[0] for rows in groups.values()]
    names = list(dict.fromkeys(name for part in parts for name in part.header[1:]))
    rows: list[Row] = []
    places = []
    for labels, part in zip(groups, parts, strict=True):
        for number, (date, *values) in part.rows:
            cells = dict(zip(part.header[1:], values, strict=True))
            rows.append((len(rows), [date, *labels, *(cells.get(name, "") for name in names)]))
            places.append((part, number))
    header = ["date", *(table.header[index] for index in over), *names]

    def origin(row: int, column: int) -> tuple[int, str]:
        part, date = places[row]
        line = part.line(0, header[column] if header[column] in part.header[1:] else 0)
        return line, header[column] if 0 < column <= len(over) else table.header[date]

    stacked = replace(table, header=header, rows=rows, origin=origin)
    return stacked, f"its {len(parts[0].rows):,} columns of dates are the times"


def _reject_name(table: Table, name: str, is_shared: bool, date_columns: Collection[int]) -> None:
    """Raise an error because several rows have the label `name`, or none has. `table` holds the candidate rows."""
    labels = distinguishing_columns(table, date_columns)
    if not labels:
        hint = "Name it with data.pivot={values:NAME}." if len(table.rows) == 1 else "Keep one of them."
        raise PopctrlError(f"{table.path} has dates as columns, and {len(table.rows)} row(s) for {name!r}. {hint}")
    advice = f"{selection_hint(table, labels, pivot=False)}."
    if not is_shared:
        advice += f" Or use a label as the name. {suggest(name, filter(None, dict.fromkeys(table.texts(labels[0]))))}"
    advice = advice if advice.endswith((".", "?")) else f"{advice.rstrip()}."
    advice += f" {sum_hint(table, labels)}."
    advice = f"{of_versions}." if is_shared and (of_versions := versions_hint(table, labels)) else advice
    subject = f"{len(table.rows)} rows are" if is_shared else "no row is"
    raise PopctrlError(f"{table.path} has dates as columns, and {subject} labelled {name!r}. {advice}")
