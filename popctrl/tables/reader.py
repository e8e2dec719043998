"""Reading a file as a table with one row for each time: find the header, filter, reshape, and sort by time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import muted, note
from popctrl.core.shell import as_override
from popctrl.tables import numerals
from popctrl.tables.cells import is_uncomputed
from popctrl.tables.filters import RowFilter
from popctrl.tables.formats.grid import Grid, source_name
from popctrl.tables.header import find_header, take_units
from popctrl.tables.layout import Layout, as_list
from popctrl.tables.line_lists.counting import count_rows
from popctrl.tables.shapes.pivot import Pivot
from popctrl.tables.shapes.row_order import require_even
from popctrl.tables.shapes.sums import require_no_versions
from popctrl.tables.shapes.transpose import transpose, transpose_groups
from popctrl.tables.sorting import SortedTable, Sorter
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.time_columns import find_time_columns
from popctrl.tables.versions.as_of import read_history
from popctrl.tables.versions.history import History
from popctrl.tables.versions.triangles import DelayColumn, delay_columns, find_triangles, triangle_history

_FIRST_DELAYS = ("0", "0w", "0d", "d0", "delay0")  # a triangle's header is found by a series' name and one of these


def read_table(
    layout: Layout,
    expected: Sequence[str],
    possible: Sequence[str] = (),
    *,
    omits_zeros: bool = False,
    period: str | None = None,
) -> SortedTable:
    """Read a table, and return it with one row for each time, oldest first.

    Args:
        expected: the columns that the table should have. They help to find its header.
        possible: further columns that it may have. It must have at least one column of the two lists.
        omits_zeros: whether a long table may have no row for a count of 0, as is usual for samples.
        period: the user's `data.period`, from which a triangle's delays are counted.
    """
    row_filter, pivot = RowFilter(layout.where), Pivot.of(layout.pivot)
    pivot = replace(pivot, absent=pivot.absent or layout.absent)
    wanted, is_wide_triangle = list(dict.fromkeys([*expected, *possible])), layout.triangle and layout.as_of is None
    valued = [*wanted, *as_list("pivot", pivot.values)]
    structure = [*layout.time_columns, *as_list("until", layout.until), *row_filter.wanted, *layout.summed_columns]
    structure += [*layout.as_of_columns, *(pivot.columns[:1] if is_wide_triangle else pivot.columns)]
    hints = [name + delay for name in valued for delay in _FIRST_DELAYS if is_wide_triangle]
    hints += ["date"] * bool(is_wide_triangle or layout.line_list)
    grid, header_index, has_dated_header = find_header(
        layout.path, layout.sheet, [*wanted, *structure, *hints], row_filter.words, may_be_dates=not hints
    )
    line, header = grid.head[header_index]
    missing = frozenset(word.casefold() for word in as_list("missing", layout.missing))
    table = Table(source_name(layout.path), header, [], grid.delimiter, layout.decimal, missing)
    triangles = find_triangles(table, pivot.columns[1:] or expected, valued) if is_wide_triangle else {}
    used = {index for name in wanted for index in table.matches(name)}
    used |= {column.index for columns in triangles.values() for column in columns}
    if not (used or has_dated_header or pivot.columns or layout.line_list):
        _reject_missing_column(table, grid, header_index, expected[0])
    if not (has_dated_header or layout.line_list):
        values = used.union(table.matches(pivot.values) if pivot.values else ())
        units, unit_rows = take_units(replace(table, rows=grid.head[header_index + 1 :]), values, layout.time_columns)
        table.units, line = dict(zip(header, units, strict=False)), grid.head[header_index + unit_rows][0]
    over = _summed_columns(table, layout, [*wanted, *layout.time_columns, *pivot.columns, *layout.as_of_columns])
    used |= {*over, *map(table.column, [*row_filter.wanted, *layout.as_of_columns] if has_dated_header else structure)}
    count = load_rows(table, grid, line, row_filter, used)
    if not (row_filter.wanted or pivot.columns or has_dated_header or over):  # there, "total" may be a label
        table.reject_totals(0)
    summary = [f"{len(table.rows):,} of {count:,} rows, where {row_filter}"] if row_filter.wanted else []
    sorter, kept = Sorter(layout, pivot, wanted, omits_zeros), replace(table)
    if layout.line_list:
        whole = replace(table)
        with muted():
            load_rows(whole, grid, line, RowFilter(None), used)
        history, done = count_rows(whole, table, layout, expected, wanted)
        sorter = replace(sorter, layout=replace(layout, sum_over=None), pivot=Pivot())
        return replace(sorter.newest(history, [*summary, done]), kept=kept)
    if layout.as_of is None:
        require_no_versions(table, over, [index for name in valued for index in table.matches(name)])
    if has_dated_header:
        table, done = _transposed(table, layout, pivot, wanted, expected)
        sorter, time_columns, summary = replace(sorter, pivot=Pivot()), [0], [*summary, done]
    else:
        time_columns = [table.column(name) for name in layout.time_columns] or find_time_columns(table, used)
    if not layout.has_versions:
        return replace(sorter.sort(table, time_columns, summary), kept=kept)
    return replace(sorter.newest(_history(table, sorter, time_columns, triangles, period), summary), kept=kept)


def _transposed(
    table: Table, layout: Layout, pivot: Pivot, wanted: Sequence[str], expected: Sequence[str]
) -> tuple[Table, str]:
    """Turn a table whose columns are dates into one with a row for each date, group and version."""
    groups = [table.column(name) for name in [*layout.summed_columns, *layout.as_of_columns]]
    if not groups:
        return transpose(table, pivot, wanted, expected)
    table, done = transpose_groups(table, pivot, wanted, expected, groups)
    if layout.has_versions:  # a version has no row yet for the dates that it leaves empty
        table.rows = [(line, cells) for line, cells in table.rows if any(cells[1 + len(groups) :])]
    return table, done


def _history(
    table: Table,
    sorter: Sorter,
    time_columns: Sequence[int],
    triangles: Mapping[str, Sequence[DelayColumn]],
    period: str | None,
) -> History:
    """Return the versions of a table: those of its `triangles` if it has any, or else those of `data.as_of`."""
    if not time_columns:
        raise SettingError("time", f"versions need a column of times, and {table.path} shows no other. Name it.")
    layout, pivot, timeline = sorter.layout, sorter.pivot, sorter.parse_times(table, time_columns)
    labels = [table.column(name) for name in [*layout.summed_columns, *as_list("pivot", pivot.names)]]
    if not triangles:
        return read_history(
            table, timeline, time_columns, labels, [*sorter.wanted, *as_list("pivot", pivot.values)], layout
        )
    is_cumulative = layout.triangle == "cumulative"
    return triangle_history(
        table, timeline, time_columns, triangles, labels, is_cumulative=is_cumulative, period=period
    )


def load_rows(table: Table, grid: Grid, line: int, row_filter: RowFilter, used: set[int]) -> int:
    """Fill the table with the rows after `line` that the filter keeps. Return the number of rows before filtering."""
    count = row_filter.fill(table, grid, line)
    _clean_rows(table, used, may_be_empty=count > 0 and bool(row_filter.wanted))
    row_filter.apply(table)
    row_filter.require_found(table, grid, line)
    return count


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
    if delays := delay_columns(table, name):
        span = f"{table.title(delays[0].index)} to {table.title(delays[-1].index)}"
        problem = f"{table.path} has no column {name!r}, but has {span}"
        raise PopctrlError(f"{problem}. If those are the delays of a reporting triangle, set data.triangle=true.")
    for index, title in enumerate(table.header):
        if normalised_name(name) in map(normalised_name, head.texts(index)):
            pivot = as_override("data.pivot", {"names": title, "values": "COLUMN"})
            raise PopctrlError(
                f"{table.path} has no column {name!r}, but has it as a label in {table.title(index)}. Pivot the "
                f"table with {pivot}, where COLUMN holds the numbers."
            )
    table.column(name)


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
