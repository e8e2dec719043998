"""Reading a file as a table with one row for each time: find the header, filter, reshape, and sort by time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, so_many
from popctrl.core.notes import note
from popctrl.core.shell import as_override
from popctrl.tables import dates, numerals, zones
from popctrl.tables.cells import is_uncomputed
from popctrl.tables.filters import RowFilter
from popctrl.tables.grid import Grid, source_name
from popctrl.tables.header import find_header, take_units
from popctrl.tables.reshape import ABSENT, Pivot, pivot_wider, transpose, transpose_groups
from popctrl.tables.row_order import note_mixed_series, note_period_ends, order_by_time, require_even, with_period_ends
from popctrl.tables.sums import sum_by_time
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.time_columns import find_time_columns
from popctrl.tables.timeline import WEEK_SYSTEMS, Timeline, read_timeline


@dataclass(frozen=True)
class Layout:
    """Where a table is, and how to read it. Each field is the config key of that name under `data`."""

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
    sum_over: str | Sequence[str] | None = None
    absent: str | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        if self.path is None:
            raise SettingError("path", "is missing. Give the table of counts, as in data.path=counts.csv.")
        if self.day_first is not None:
            validate.flag("day_first", self.day_first)
        for key, choices in (("decimal", (".", ",")), ("weeks", WEEK_SYSTEMS), ("absent", ABSENT)):
            if getattr(self, key) is not None:
                validate.choice(key, getattr(self, key), choices)
        if self.time_zone is not None:
            zones.zone_named(self.time_zone)
        if len(self.time_columns) > 3:
            raise SettingError("time", f"got {self.time}; give one column, [year,week], or [year,month,day].")

    @property
    def time_columns(self) -> list[str]:
        """The names of the columns that hold the time, or an empty list if the user named none."""
        return _listed("time", self.time)

    @property
    def summed_columns(self) -> list[str]:
        """The names of the columns of labels over which rows are added up."""
        return _listed("sum_over", self.sum_over)


LAYOUT_KEYS = tuple(entry.name for entry in fields(Layout))


@dataclass(frozen=True)
class SortedTable:
    """A table in order of time. `summary` tells the user which rows were kept, and how they were reshaped."""

    table: Table
    timeline: Timeline
    summary: str


def _listed(key: str, given: object) -> list[str]:
    """Return a setting that may be one value, a list or None as a list of strings."""
    if given is None or isinstance(given, str | int | float):
        return [] if given is None else [str(given)]
    return [str(entry) for entry in validate.sequence(key, given)]


def read_table(
    layout: Layout, expected: Sequence[str], possible: Sequence[str] = (), *, omits_zeros: bool = False
) -> SortedTable:
    """Read a table, and return it with one row for each time, oldest first.

    Args:
        expected: the columns that the table should have. They help to find its header.
        possible: further columns that it may have. It must have at least one column of the two lists.
        omits_zeros: whether a long table may have no row for a count of 0, as is usual for samples.
    """
    row_filter, pivot = RowFilter(layout.where), Pivot.of(layout.pivot)
    pivot = replace(pivot, absent=pivot.absent or layout.absent)
    wanted, until = list(dict.fromkeys([*expected, *possible])), _listed("until", layout.until)
    structure = [*layout.time_columns, *until, *row_filter.wanted, *pivot.columns, *layout.summed_columns]
    names = [*wanted, *structure]
    grid, header_index, has_dated_header = find_header(layout.path, layout.sheet, names, row_filter.words)
    line, header = grid.head[header_index]
    missing = frozenset(word.casefold() for word in _listed("missing", layout.missing))
    table = Table(source_name(layout.path), header, [], grid.delimiter, layout.decimal, missing)
    used = {index for name in wanted for index in table.matches(name)}
    if not (used or has_dated_header or pivot.columns):
        _reject_missing_column(table, grid, header_index, expected[0])
    if not has_dated_header:
        values = used.union(table.matches(pivot.values) if pivot.values else ())
        units, unit_rows = take_units(replace(table, rows=grid.head[header_index + 1 :]), values, layout.time_columns)
        table.units, line = dict(zip(header, units, strict=False)), grid.head[header_index + unit_rows][0]
    over = _summed_columns(table, layout, [*wanted, *layout.time_columns, *pivot.columns])
    used |= {*over, *map(table.column, row_filter.wanted if has_dated_header else structure)}
    count = row_filter.fill(table, grid, line)
    _clean_rows(table, used, may_be_empty=count > 0 and bool(row_filter.wanted))
    row_filter.apply(table)
    row_filter.require_found(table, grid, line)
    if not (row_filter.wanted or pivot.columns or has_dated_header or over):  # there, "total" may be a label
        table.reject_totals(0)
    summary = [f"{len(table.rows):,} of {count:,} rows, where {row_filter}"] if row_filter.wanted else []
    if has_dated_header:
        arguments = table, pivot, wanted, expected
        table, done = transpose_groups(*arguments, over) if over else transpose(*arguments)
        return _sort_by_time(table, layout, [0], wanted, [*summary, done])
    time_columns = [table.column(name) for name in layout.time_columns] or find_time_columns(table, used)
    if pivot.columns:
        keys = [*time_columns, *map(table.column, until), *over] if time_columns else []
        table, done = pivot_wider(table, pivot, keys, wanted, omits_zeros)
        return _sort_by_time(table, layout, list(range(len(time_columns))), wanted, [*summary, done])
    return _sort_by_time(table, layout, time_columns, wanted, summary)


def read_steps(layout: Layout, columns: Sequence[str]) -> Table:
    """Read a table that has one row for each step of a model, such as one of shocks or inputs."""
    reading = read_table(layout, columns)
    if len({reading.table.column(name) for name in columns}) < len(set(columns)):
        raise PopctrlError(f"{reading.table.path}: two of {list(columns)} name the same column.")
    if layout.time is None and reading.timeline.column is not None:
        note(f"{reading.table.path}: column {reading.table.title(reading.timeline.column)} is taken as the time.")
    require_even(reading.table, reading.timeline)
    return reading.table


def _summed_columns(table: Table, layout: Layout, taken: Sequence[str]) -> list[int]:
    """Return the indices of the columns of `data.sum_over`, which must be none of those `taken` for another use."""
    over = [table.column(name) for name in layout.summed_columns]
    if both := set(over) & {index for name in taken for index in table.matches(name)}:
        problem = f"the column {table.title(min(both))} is read already. Name a column of labels, such as one of ages."
        raise SettingError("sum_over", problem)
    return over


def _reject_missing_column(table: Table, grid: Grid, header_index: int, name: str) -> None:
    """Raise an error for the missing column `name`. If it is a label of a long table, suggest `data.pivot`."""
    head = replace(table, rows=grid.head[header_index + 1 :])
    for index, title in enumerate(table.header):
        if normalised_name(name) in map(normalised_name, head.texts(index)):
            pivot = as_override("data.pivot", {"names": title, "values": "COLUMN"})
            raise PopctrlError(
                f"{table.path} has no column {name!r}, but has it as a label in {table.title(index)}. Pivot the "
                f"table with {pivot}, where COLUMN holds the numbers."
            )
    table.column(name)


def _sort_by_time(
    table: Table, layout: Layout, time_columns: list[int], wanted: Sequence[str], summary: list[str]
) -> SortedTable:
    """Sort the rows by the time columns, or number them if there are none. `summary` lists what was done before."""
    count, used = len(table.rows), [index for name in wanted for index in table.matches(name)]
    if time_columns:
        if both := set(time_columns) & set(used):
            raise SettingError("time", f"the column {table.title(min(both))} is also read as values.")
        timeline = read_timeline(table, time_columns, layout.day_first, layout.weeks, layout.time_zone)
        if over := [table.column(name) for name in layout.summed_columns]:
            table, timeline = sum_by_time(table, timeline, over, layout.absent)
            titles = " and ".join(map(table.title, over))
            summary = [*summary, f"{so_many(count, 'row')} are added up over {titles}, to {len(table.rows):,}"]
            count, used = len(table.rows), [*used, *over]
        timeline = order_by_time(table, timeline, time_columns, used, layout.start, layout.end)
        if layout.until is not None:
            timeline = with_period_ends(table, timeline, str(layout.until), layout.day_first, layout.time_zone)
        elif timeline.is_dated and timeline.period is None:
            note_period_ends(table, timeline, [*time_columns, *used])
    else:
        for key in ("start", "end", "weeks", "until", "sum_over", "absent", "time_zone"):
            if getattr(layout, key) is not None:
                raise SettingError("time", f"data.{key} needs a column of times, and {table.path} shows none. Name it.")
        timeline = Timeline([float(row) for row in range(1, count + 1)], "no column, so the rows are numbered")
    note_mixed_series(table, timeline, [*time_columns, *used])
    if len(table.rows) < count:
        summary = [*summary, f"{len(table.rows):,} of {count:,} rows lie in the range"]
    return SortedTable(table, timeline, "; ".join(summary) or so_many(count, "row"))


def _clean_rows(table: Table, used: set[int], may_be_empty: bool) -> None:
    """Drop the rows that are remarks, with a note, and reject a row with too few or too many cells."""

    def is_remark(cells: list[str]) -> bool:
        alone = len(table.header) > 1 and not any(cells[1:])
        return alone and not (numerals.is_number(cells[0]) or dates.is_date(cells[0]) or is_uncomputed(cells[0]))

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
