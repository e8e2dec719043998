"""Long tables, and tables with dates as their columns, turned into a row for each time and a column for each series."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import note, warn
from popctrl.tables import numerals, times
from popctrl.tables.grid import Grid
from popctrl.tables.labels import bare, plain, telling_columns, way_to_choose
from popctrl.tables.stamps import serial_date
from popctrl.tables.table import Table, folded

_FEWEST_DATES = 3  # in a header of dates
DATE_COLUMN = "date"  # of a table whose dates were its columns


@dataclass(frozen=True)
class Pivot:
    """Each label in the column `names` becomes a column of the cells in `values`.

    `absent` says what a label's missing row means at a time that has other rows: "zero" or "missing".
    """

    names: str | None = None
    values: str | None = None
    absent: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "Pivot":
        entries = validate.mapping("pivot", given)
        for key in entries:
            validate.choice(f"pivot.{key}", key, ("names", "values", "absent"))
        if entries.get("absent") is not None:
            validate.choice("pivot.absent", entries["absent"], ("zero", "missing"))
        return cls(**{key: None if value is None else str(value) for key, value in entries.items()})

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.names, self.values) if name is not None]


def spread(
    table: Table, pivot: Pivot, clock: Sequence[int], wanted: Sequence[str], omits_zeros: bool
) -> tuple[Table, str]:
    """The wide table, which begins with the `clock` columns, and what was done, in words.

    Only the `wanted` labels get a column. A wanted column of the long table is kept if it has one value for each time.
    """
    import pandas as pd

    if pivot.names is None or pivot.values is None:
        raise SettingError("pivot", "needs the column of the labels and that of the numbers: {names:A,values:B}.")
    if not clock:
        raise SettingError("time", f"a long table needs a column of times, and {table.path} shows none. Name it.")
    names, values = table.column(pivot.names), table.column(pivot.values)
    moments = pd.DataFrame({k: table.texts(k) for k in clock}).groupby(list(clock), sort=False).ngroup()
    long = _in_one_spelling(pd.DataFrame({"time": moments, "label": table.texts(names), "row": range(len(table.rows))}))
    labels = replace(table, header=long["label"].unique().tolist())
    chosen, first_rows = _chosen_labels(labels, wanted), long.groupby("time")["row"].first().tolist()
    beside = [table.column(name) for name in wanted if not labels.matches(name) and table.matches(name)]
    for index in beside:
        cells = pd.Series(table.texts(index))
        differs = cells != cells.groupby(moments).transform("first")
        table.refuse(differs.to_numpy(), index, f"it differs between the rows of one time, by {table.title(names)}")
    long = long[long["label"].isin(chosen)]
    _refuse_twins(table, long, names, [*clock, names, values])
    source = long.pivot(index="time", columns="label", values="row").reindex(range(len(first_rows)), columns=chosen)
    sources = source.fillna(-1).astype(int).to_numpy().tolist()
    cells_of = table.texts(values)
    filler, remark = _absence(pivot, cells_of, omits_zeros, int(source.isna().to_numpy().sum()))
    kept = [*clock, *beside]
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
    wide = replace(table, header=header, rows=rows, origin=origin)
    return wide, f"{table.title(values)} is spread into a column for each {table.title(names)}{remark}"


def _chosen_labels(labels: Table, wanted: Sequence[str]) -> list[str]:
    chosen = list(dict.fromkeys(labels.header[k] for name in wanted for k in labels.matches(name)))
    for other in labels.header:
        if other not in chosen and bare(other) in map(bare, chosen):
            warn(f"{labels.path}: rows labelled {other!r} are left out. If they belong, add that column too.")
    return chosen


def _in_one_spelling(long: Any) -> Any:
    """Labels that differ in case or spacing are one, unless two of them meet at one time."""
    spellings = long["label"].unique().tolist()
    first = {plain(label): label for label in reversed(spellings)}
    if len(first) == len(spellings):
        return long
    merged = long.assign(label=long["label"].map({label: first[plain(label)] for label in spellings}))
    return long if merged.duplicated(["time", "label"]).sum() > long.duplicated(["time", "label"]).sum() else merged


def _refuse_twins(table: Table, long: Any, names: int, known: Collection[int]) -> None:
    again = long[long.duplicated(["time", "label"])]
    if len(again):
        twins = long[(long["time"] == again["time"].iloc[0]) & (long["label"] == again["label"].iloc[0])]["row"]
        sharing = replace(table, rows=[table.rows[row] for row in twins])
        labels = telling_columns(sharing, known)
        advice = way_to_choose(sharing, labels, pivot=False) if labels else "Keep one of the two"
        sharing.fail(1, names, f"row {sharing.rows[0][0]} has this time and label too. {advice}")


def _absence(pivot: Pivot, cells: list[str], omits_zeros: bool, count: int) -> tuple[str, str]:
    """What stands for a row that is not there. A table that writes some zeros is taken to write them all."""
    guess = "zero" if omits_zeros and not any(numerals.parse(cell, ".") == 0 for cell in set(cells)) else "missing"
    meaning = pivot.absent or guess
    other = "" if pivot.absent else f" (a guess; else set data.pivot.absent={'missing' if guess == 'zero' else 'zero'})"
    return "0" if meaning == "zero" else "", f"; {count} absent row(s) count as {meaning}{other}" if count else ""


def _dates_in(cells: Sequence[str]) -> list[int]:
    """Serial dates count if they are evenly spaced, by a day or a week."""
    serial = {index: date for index, cell in enumerate(cells) if cell.isdigit() and (date := serial_date(cell))}
    if {abs((b - a).days) for a, b in pairwise(serial.values())} in ({1}, {7}):
        return list(serial)
    return [index for index, cell in enumerate(cells) if times.is_date(cell) or times.is_week(cell)]


def dated_header(grid: Grid) -> int | None:
    """The place in the grid's head of a header that is mostly dates, if the rows under it are not."""
    for place, (_, cells) in enumerate(grid.head[:-1]):
        last = [cell for cell in cells if cell][-_FEWEST_DATES - 1 :]
        if len(_dates_in(last)) >= _FEWEST_DATES - 1 and len(dates := _dates_in(cells)) >= _FEWEST_DATES:
            below = grid.head[place + 1][1]
            has_dates_below = 2 * len(_dates_in([below[k] for k in dates if k < len(below)])) >= len(dates)
            return None if has_dates_below else place
    return None


def transposed(table: Table, pivot: Pivot, wanted: Sequence[str], expected: Sequence[str]) -> tuple[Table, str]:
    """A table whose columns are dates, with a row for each date instead, and what was done, in words.

    A row goes by any of its labels. If there is only one, it also goes by `pivot.values`, or else by the one
    `expected` name. The other `wanted` names may belong to other tables.
    """
    import pandas as pd

    dates = _dates_in(table.header)
    spare = [index for index in range(len(table.header)) if index not in dates]
    labels = spare if pivot.names is None else [table.column(pivot.names)]
    cells = pd.DataFrame({index: table.texts(index) for index in labels}, range(len(table.rows))).map(folded)
    found = {name: cells.index[(cells == folded(name)).any(axis=1)].tolist() for name in wanted}
    if len(table.rows) == 1 and pivot.values:
        found[pivot.values] = [0]
    elif len(table.rows) == len(expected) == 1 and not any(found.values()):
        found[expected[0]] = [0]
    for name, rows in found.items():
        if len(rows) > 1 or not any(found.values()):
            _refuse_name(replace(table, rows=[table.rows[row] for row in rows] or table.rows), name, bool(rows), dates)
    series = {name: rows[0] for name, rows in found.items() if rows}
    values = pd.DataFrame([table.rows[row][1] for row in series.values()]).reindex(columns=dates).fillna("").T
    by_date = zip(dates, values.to_numpy().tolist(), strict=True)
    lines = [table.rows[row][0] for row in series.values()]

    def origin(date: int, column: int) -> tuple[int, str]:
        return lines[max(0, column - 1)], table.header[date]

    if len(table.header) - 1 not in dates and table.header[-1]:
        note(f"{table.path}: the last column, {table.title(len(table.header) - 1)}, is no date, and is left out.")
    dated = [(index, [table.header[index], *row]) for index, row in by_date]
    named = ", ".join(f"row {line} is {name!r}" for name, line in zip(series, lines, strict=True))
    turned = replace(table, header=[DATE_COLUMN, *series], rows=dated, origin=origin)
    return turned, f"its {len(dates):,} columns of dates are the times; {named}"


def _refuse_name(table: Table, name: str, is_shared: bool, dates: Collection[int]) -> None:
    labels = telling_columns(table, dates)
    if not labels:
        hint = "Name it with data.pivot={values:NAME}." if len(table.rows) == 1 else "Keep one of them."
        raise PopctrlError(f"{table.path} has dates as columns, and {len(table.rows)} row(s) for {name!r}. {hint}")
    problem = f"{len(table.rows)} rows are labelled {name!r}." if is_shared else f"no row is labelled {name!r}."
    hint = (
        ""
        if is_shared
        else f" Or use a label as the name. {suggest(name, filter(None, dict.fromkeys(table.texts(labels[0]))))}"
    )
    advice = way_to_choose(table, labels, pivot=False)
    raise PopctrlError(f"{table.path} has dates as columns, and {problem} {advice}.{hint}")
