"""The way from a file to a table with one row for each time: find the header, filter, reshape, and put in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, so_many, suggest
from popctrl.core.notes import note
from popctrl.core.shell import as_override
from popctrl.tables import numerals, times
from popctrl.tables.filters import RowFilter
from popctrl.tables.grid import Grid, name_of, read_grids
from popctrl.tables.reshape import Pivot, dated_header, spread, transposed
from popctrl.tables.stamps import WEEK_SYSTEMS, read_stamps
from popctrl.tables.table import Table, folded
from popctrl.tables.time_columns import find_time_columns
from popctrl.tables.timeline import Timeline, note_mixed_series, order_by_time, require_even


@dataclass(frozen=True)
class Layout:
    """Where a table is, and what the file leaves open. The fields are the keys of `data` with these names."""

    path: Any
    time: str | Sequence[str] | None = None
    start: object = None
    end: object = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    where: Mapping[str, Any] | None = None
    pivot: Mapping[str, str] | None = None
    weeks: str | None = None
    until: str | None = None
    missing: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.path is None:
            raise SettingError("path", "is missing. Give the table of counts, as in data.path=counts.csv.")
        if self.day_first is not None:
            validate.flag("day_first", self.day_first)
        for key, choices in (("decimal", (".", ",")), ("weeks", WEEK_SYSTEMS)):
            if getattr(self, key) is not None:
                validate.choice(key, getattr(self, key), choices)
        if len(self.clock) > 3:
            raise SettingError("time", f"got {self.time}; give one column, [year,week], or [year,month,day].")

    @property
    def clock(self) -> list[str]:
        """The columns that hold the time, if they are named."""
        return _listed("time", self.time)


LAYOUT_KEYS = tuple(entry.name for entry in fields(Layout))


@dataclass(frozen=True)
class Reading:
    """`account` says in words which rows were kept, and how they were reshaped."""

    table: Table
    timeline: Timeline
    account: str


def _listed(key: str, given: object) -> list[str]:
    if given is None or isinstance(given, str | int | float):
        return [] if given is None else [str(given)]
    return [str(entry) for entry in validate.sequence(key, given)]


def read_table(
    layout: Layout, expected: Sequence[str], possible: Sequence[str] = (), *, omits_zeros: bool = False
) -> Reading:
    """The table that should have the `expected` columns, and may have the `possible` ones. It has one at least.

    With `omits_zeros`, a long table may have no row for a count of 0.
    """
    rows, pivot = RowFilter(layout.where), Pivot.of(layout.pivot)
    wanted, until = list(dict.fromkeys([*expected, *possible])), _listed("until", layout.until)
    structure = [*layout.clock, *until, *rows.wanted, *pivot.columns]
    grid, place, has_dated_header = _locate(layout, [*wanted, *structure], rows.words)
    line, header = grid.head[place]
    missing = frozenset(word.casefold() for word in _listed("missing", layout.missing))
    table = Table(name_of(layout.path), header, [], grid.delimiter, layout.decimal, missing)
    used = {index for name in wanted for index in table.matches(name)}
    if not (used or has_dated_header or pivot.columns):
        _refuse_absent(table, grid, place, expected[0])
    used |= {table.column(name) for name in (rows.wanted if has_dated_header else structure)}
    count = rows.fill(table, grid, line)
    _trim(table, used, count > 0 and bool(rows.wanted))
    rows.apply(table)
    rows.require_found(table, grid, line)
    if not (rows.wanted or pivot.columns or has_dated_header):  # there, "total" may be a label
        table.refuse_totals(0)
    account = [f"{len(table.rows):,} of {count:,} rows, where {rows}"] if rows.wanted else []
    if has_dated_header:
        table, done = transposed(table, pivot, wanted, expected)
        return _in_order(table, layout, [0], wanted, [*account, done])
    clock = [table.column(name) for name in layout.clock] or find_time_columns(table, used)
    if pivot.columns:
        edges = [*clock, *map(table.column, until)] if clock else []
        table, done = spread(table, pivot, edges, wanted, omits_zeros)
        return _in_order(table, layout, list(range(len(clock))), wanted, [*account, done])
    return _in_order(table, layout, clock, wanted, account)


def read_steps(layout: Layout, columns: Sequence[str]) -> Table:
    """A table in which each row is the step after the row before."""
    reading = read_table(layout, columns)
    if len({reading.table.column(name) for name in columns}) < len(set(columns)):
        raise PopctrlError(f"{reading.table.path}: two of {list(columns)} name the same column.")
    if layout.time is None and reading.timeline.column is not None:
        note(f"{reading.table.path}: column {reading.table.title(reading.timeline.column)} is taken as the time.")
    require_even(reading.table, reading.timeline)
    return reading.table


def _refuse_absent(table: Table, grid: Grid, place: int, name: str) -> None:
    """The name may be a label of a long table."""
    head = replace(table, rows=grid.head[place + 1 :])
    for index, title in enumerate(table.header):
        if folded(name) in map(folded, head.texts(index)):
            pivot = as_override("data.pivot", {"names": title, "values": "COLUMN"})
            raise PopctrlError(
                f"{table.path} has no column {name!r}, but has it as a label in {table.title(index)}. Spread the "
                f"table with {pivot}, where COLUMN holds the numbers."
            )
    table.column(name)


def _in_order(table: Table, layout: Layout, clock: list[int], wanted: Sequence[str], account: list[str]) -> Reading:
    count, used = len(table.rows), [index for name in wanted for index in table.matches(name)]
    if clock:
        if set(clock) & set(used):
            raise SettingError("time", f"{table.title(min(set(clock) & set(used)))} is also read as values.")
        stamps = read_stamps(table, clock, layout.day_first, layout.weeks)
        until = None if layout.until is None else str(layout.until)
        timeline = order_by_time(table, clock, stamps, (layout.start, layout.end), used, until, layout.day_first)
    else:
        for key in ("start", "end", "weeks", "until"):
            if getattr(layout, key) is not None:
                raise SettingError("time", f"data.{key} needs a column of times, and {table.path} shows none. Name it.")
        timeline = Timeline([float(row) for row in range(1, count + 1)], "no column, so the rows are numbered")
    note_mixed_series(table, timeline, [*clock, *used])
    kept = (
        so_many(count, "row") if count == len(table.rows) else f"{len(table.rows):,} of {count:,} rows lie in the range"
    )
    return Reading(table, timeline, "; ".join([*account, kept] if len(table.rows) < count else account or [kept]))


def _locate(layout: Layout, wanted: Sequence[str], values: Sequence[str]) -> tuple[Grid, int, bool]:
    """The grid, the header's place in its head, and whether that header is of dates.

    The header is the row that names most of the columns; failing that, the first of the widest.
    """
    path, grids = name_of(layout.path), read_grids(layout.path, [*wanted, *values])
    if layout.sheet is not None:
        titles = [grid.sheet for grid in grids if grid.sheet]
        grids = [grid for grid in grids if grid.sheet == str(layout.sheet)]
        if not grids:
            raise SettingError("sheet", f"{path} has no sheet {layout.sheet!r}. {suggest(layout.sheet, titles)}")
    names = {folded(name) for name in wanted}

    def score(cells: list[str], grid: Grid) -> tuple[int, bool, int]:
        found = len({folded(cell) for cell in cells} & names)
        return found, grid.delimiter != " ", sum(bool(c) and not numerals.is_number(c) for c in cells)

    candidates = [(score(cells, g), g, k) for g in grids for k, (_, cells) in enumerate(g.head)]
    best, grid, place = max(candidates, key=lambda candidate: candidate[0])
    if len({g.sheet for points, g, _ in candidates if points[0] == best[0] > 0}) > 1:
        raise PopctrlError(f"{path} has these columns on several sheets. Keep one, or set data.sheet.")
    dated = dated_header(grid)
    has_dates = dated is not None and (dated <= place or not best[0])
    place = dated if dated is not None and has_dates else place
    if place and (best[0] or has_dates):
        note(f"{path}: the header is row {grid.head[place][0]}; the {place} row(s) above it are not data.")
    return grid, place, has_dates


def _trim(table: Table, used: set[int], may_be_empty: bool) -> None:
    """Pass over remarks, saying so, and refuse rows whose cells cannot be told apart."""

    def is_remark(cells: list[str]) -> bool:
        alone = len(table.header) > 1 and not any(cells[1:])
        return alone and not numerals.is_number(cells[0]) and not times.is_date(cells[0])

    end = len(table.rows)
    while end and is_remark(table.rows[end - 1][1]):
        end -= 1
    remarks = {n for k, (n, cells) in enumerate(table.rows) if k >= end or cells[0].startswith("# ")}
    if remarks:
        note(f"{table.path}: row(s) {', '.join(map(str, sorted(remarks)))} hold a remark, not data.")
        table.rows = [row for row in table.rows if row[0] not in remarks]
    if not table.rows and not may_be_empty:
        raise PopctrlError(f"{table.path} has no rows under its header.")
    if table.delimiter is None:
        return
    width, last_used = len(table.header), max(used, default=0)
    for line, cells in table.rows:
        # An open quote swallows the rows that follow into one cell.
        swallowed = "\n" in "".join(cells) and any("\n" in c and c.count(table.delimiter) >= width - 1 for c in cells)
        if len(cells) <= last_used or any(cells[width:]) or swallowed:
            raise PopctrlError(
                f"{table.path}, row {line}: has {len(cells)} cells, but the header has {len(table.header)}. "
                "Look for a missing or extra separator, or a quote left open."
            )
