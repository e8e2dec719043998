"""Reshaping a table to one row for each time and one column for each series.

`pivot_wider` does that for a long table, and `transpose` for a table that has dates as its columns.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import note, warn
from popctrl.tables import numerals
from popctrl.tables.formats.grid import Grid, Row
from popctrl.tables.labels import (
    distinguishing_columns,
    nearly_matches,
    normalised_label,
    selection_advice,
    sum_advice,
    versions_advice,
)
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.timeline import serial_date

ABSENT = ("zero", "missing")  # what it can mean that a table has no row for something
_FEWEST_DATES = 3  # a header with fewer dates is an ordinary header


@dataclass(frozen=True)
class Pivot:
    """The setting `data.pivot`: each label in the column `names` becomes a column of the cells in `values`.

    `absent` says what it means if a label has no row at a time when others have one: "zero" or "missing".
    """

    names: str | None = None
    values: str | None = None
    absent: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "Pivot":
        """Check and convert the user's setting. None gives a pivot that does nothing."""
        entries = validate.mapping("pivot", given)
        for key in entries:
            validate.choice(f"pivot.{key}", key, ("names", "values", "absent"))
        if entries.get("absent") is not None:
            validate.choice("pivot.absent", entries["absent"], ABSENT)
        return cls(**{key: None if value is None else str(value) for key, value in entries.items()})

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.names, self.values) if name is not None]


def pivot_wider(
    table: Table, pivot: Pivot, time_columns: Sequence[int], wanted: Sequence[str], omits_zeros: bool
) -> tuple[Table, str]:
    """Pivot a long table to a wide one, which begins with the time columns. Also return what was done, in words.

    Only the `wanted` labels get a column. A wanted column of the long table is kept if it has one value for each time.
    """
    import pandas as pd

    if pivot.names is None or pivot.values is None:
        raise SettingError("pivot", "needs the column of the labels and that of the numbers: {names:A,values:B}.")
    if not time_columns:
        raise SettingError("time", f"a long table needs a column of times, and {table.path} shows none. Name it.")
    names, values = table.column(pivot.names), table.column(pivot.values)
    time_ids = pd.DataFrame({k: table.texts(k) for k in time_columns}).groupby(list(time_columns), sort=False).ngroup()
    long = pd.DataFrame({"time": time_ids, "label": table.texts(names), "row": range(len(table.rows))})
    long = _merge_spellings(long)
    labels = replace(table, header=long["label"].unique().tolist())
    chosen, first_rows = _chosen_labels(labels, wanted), long.groupby("time")["row"].first().tolist()
    extra_columns = [table.column(name) for name in wanted if not labels.matches(name) and table.matches(name)]
    for index in extra_columns:
        cells = pd.Series(table.texts(index))
        differs = cells != cells.groupby(time_ids).transform("first")
        table.reject(differs.to_numpy(), index, f"it differs between the rows of one time, by {table.title(names)}")
    long = long[long["label"].isin(chosen)]
    _reject_duplicates(table, long, names, [*time_columns, names, values])
    source = long.pivot(index="time", columns="label", values="row").reindex(range(len(first_rows)), columns=chosen)
    sources = source.fillna(-1).astype(int).to_numpy().tolist()
    cells_of = table.texts(values)
    filler, remark = _absent_cell(pivot, cells_of, omits_zeros, int(source.isna().to_numpy().sum()))
    kept = [*time_columns, *extra_columns]
    copied = [table.texts(index) for index in kept]
    rows = [
        (time, [*(column[first] for column in copied), *(cells_of[row] if row >= 0 else filler for row in found)])
        for time, (first, found) in enumerate(zip(first_rows, sources, strict=True))
    ]

    def origin(time: int, column: int) -> tuple[int, str]:
        row = sources[time][column - len(kept)] if column >= len(kept) else -1
        title = table.header[kept[column] if column < len(kept) else values]
        return table.rows[row if row >= 0 else first_rows[time]][0], title

    # The labels that are not wanted stay in the header, where a message can offer them.
    header = [*(table.header[index] for index in kept), *dict.fromkeys([*chosen, *labels.header])]
    units = {**dict.fromkeys(chosen, table.units.get(table.header[values], "")), **table.units}
    wide = replace(table, header=header, rows=rows, origin=origin, units=units)
    return wide, f"{table.title(values)} is spread into a column for each {table.title(names)}{remark}"


def _chosen_labels(labels: Table, wanted: Sequence[str]) -> list[str]:
    """Return the labels that are wanted, and warn of others that nearly match one."""
    chosen = list(dict.fromkeys(labels.header[k] for name in wanted for k in labels.matches(name)))
    for other in labels.header:
        if other not in chosen and nearly_matches(other, chosen):
            warn(f"{labels.path}: rows labelled {other!r} are left out. If they belong, add that column too.")
    return chosen


def _merge_spellings(long: Any) -> Any:
    """Merge labels that differ only in case or spacing, unless two of them occur at the same time."""
    spellings = long["label"].unique().tolist()
    first = {normalised_label(label): label for label in reversed(spellings)}
    if len(first) == len(spellings):
        return long
    merged = long.assign(label=long["label"].map({label: first[normalised_label(label)] for label in spellings}))
    return long if merged.duplicated(["time", "label"]).sum() > long.duplicated(["time", "label"]).sum() else merged


def _reject_duplicates(table: Table, long: Any, names: int, known: Collection[int]) -> None:
    """Raise an error if two rows of a long table have the same time and label."""
    again = long[long.duplicated(["time", "label"])]
    if len(again):
        duplicates = long[(long["time"] == again["time"].iloc[0]) & (long["label"] == again["label"].iloc[0])]["row"]
        sharing = table.take(duplicates)
        labels = distinguishing_columns(sharing, known)
        advice = "Keep one of the two"
        if labels:
            advice = f"{selection_advice(sharing, labels, pivot=False)}. {sum_advice(sharing, labels)}"
        advice = versions_advice(sharing, labels) or advice
        sharing.fail(1, names, f"row {sharing.rows[0][0]} has this time and label too. {advice}")


def _absent_cell(pivot: Pivot, cells: list[str], omits_zeros: bool, count: int) -> tuple[str, str]:
    """Return the cell that stands for a label's missing row, and a remark for the user.

    Unless the user says otherwise, a table that writes some zeros is taken to write them all.
    """
    guess = "zero" if omits_zeros and not any(numerals.parse(cell, ".") == 0 for cell in set(cells)) else "missing"
    meaning = pivot.absent or guess
    other = "" if pivot.absent else f" (a guess; else set data.pivot.absent={'missing' if guess == 'zero' else 'zero'})"
    return "0" if meaning == "zero" else "", f"; {count} absent row(s) count as {meaning}{other}" if count else ""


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
    advice = f"{selection_advice(table, labels, pivot=False)}."
    if not is_shared:
        advice += f" Or use a label as the name. {suggest(name, filter(None, dict.fromkeys(table.texts(labels[0]))))}"
    advice = advice if advice.endswith((".", "?")) else f"{advice.rstrip()}."
    advice += f" {sum_advice(table, labels)}."
    advice = f"{of_versions}." if is_shared and (of_versions := versions_advice(table, labels)) else advice
    subject = f"{len(table.rows)} rows are" if is_shared else "no row is"
    raise PopctrlError(f"{table.path} has dates as columns, and {subject} labelled {name!r}. {advice}")
