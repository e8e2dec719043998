"""Finding a table's header among the first rows of a file, and the rows of units that may stand under it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest

from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import note
from popctrl.tables import numerals
from popctrl.tables.cells import is_merged, is_uncomputed
from popctrl.tables.formats.grid import Grid, read_grids, source_name
from popctrl.tables.shapes.transpose import dated_header
from popctrl.tables.table import Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.time_columns import find_time_columns

_MOST_UNIT_ROWS = 3
_MARKED_UNIT = re.compile(r"[(\[].*[)\]]|%|per .*")  # without a time column, a lone word is a unit only in this form


def find_header(
    source: object, sheet: str | None, wanted: Sequence[str], values: Sequence[str], may_be_dates: bool = True
) -> tuple[Grid, int, bool]:
    """Return the grid to read, the index of the header in `grid.head`, and whether that header consists of dates.

    The header is the row that names most of the `wanted` columns. Failing that, it is the first row with most words.
    `values` are further words that the file should contain.
    """
    path, grids = source_name(source), read_grids(source, [*wanted, *values])
    if sheet is not None:
        titles = [grid.sheet for grid in grids if grid.sheet]
        grids = [grid for grid in grids if grid.sheet == str(sheet)]
        if not grids:
            raise SettingError("sheet", f"{path} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    names = {normalised_name(name) for name in wanted}

    def score(cells: list[str], grid: Grid) -> tuple[int, bool, int]:
        found = len({normalised_name(cell) for cell in cells} & names)
        return found, grid.delimiter != " ", sum(bool(c) and not numerals.is_number(c) for c in cells)

    candidates = [(score(cells, g), g, k) for g in grids for k, (_, cells) in enumerate(g.head)]
    plain = max(points[0] for points, _, _ in candidates)
    joined = [(g, k, cells) for g in grids for k in range(1, len(g.head)) if (cells := _joined_names(g, k))]
    better = [(score(cells, g), _with_row(g, k, cells), k) for g, k, cells in joined if score(cells, g)[0] > plain]
    candidates += better
    best, grid, header_index = max(candidates, key=lambda candidate: candidate[0])
    if len({g.sheet for points, g, _ in candidates if points[0] == best[0] > 0}) > 1:
        raise PopctrlError(f"{path} has these columns on several sheets. Keep one, or set data.sheet.")
    if better:
        note(f"{path}: the header has two rows, ending with row {grid.head[header_index][0]}. Their names are joined.")
        return grid, header_index, False
    for other, lower, cells in joined:
        if other is grid and header_index in (lower - 1, lower):
            _reject_shared_names(path, grid.head[header_index][1], cells, names)
    dated = dated_header(grid) if may_be_dates else None
    has_dates = dated is not None and (dated <= header_index or not best[0])
    header_index = dated if dated is not None and has_dates else header_index
    if header_index and (best[0] or has_dates):
        note(f"{path}: the header is row {grid.head[header_index][0]}; the row(s) above it are not data.")
    return grid, header_index, has_dates


def _joined_names(grid: Grid, lower: int) -> list[str]:
    """Return the names of a header whose row `lower` divides the names above it, or [] if it does not.

    A name above reaches over the empty cells after it, which is how a text file shows a merged cell.
    """
    above, below = grid.head[lower - 1][1], grid.head[lower][1]
    if any(map(_is_data, [*above, *below])):
        return []
    pairs = list(zip_longest(above, below, fillvalue=""))
    for index in range(1, len(pairs)):
        if not pairs[index][0] and pairs[index][1] and pairs[index - 1][1]:
            pairs[index] = pairs[index - 1][0], pairs[index][1]
    if not any(a[0] and a[0] == b[0] and a[1] != b[1] for a, b in pairwise(pairs)) or len(set(above) - {""}) < 2:
        return []
    return [" ".join(dict.fromkeys(filter(None, pair))) for pair in pairs]


def _with_row(grid: Grid, index: int, cells: list[str]) -> Grid:
    """Return the grid with other cells in the row `index` of its head."""
    line = grid.head[index][0]
    return replace(grid, read=lambda: ((number, cells if number == line else raw) for number, raw in grid.read()))


def _reject_shared_names(path: str, header: list[str], joined: list[str], wanted: Collection[str]) -> None:
    """Raise an error if a wanted name stands for several columns of a header of two rows, and offer their names."""
    for name in header:
        meant = [whole for part, whole in zip(header, joined, strict=False) if part == name]
        if normalised_name(name) in wanted and len(set(meant)) > 1:
            choices = " or ".join(map(repr, meant))
            raise PopctrlError(f"{path} has a header of two rows, and {name!r} is in several columns. Write {choices}.")


def take_units(head: Table, used: Collection[int], time_names: Sequence[str]) -> tuple[list[str], int]:
    """Return what the rows of words directly under the header say of each column, and the number of those rows.

    Args:
        head: a table of the first rows under the header.
        used: the indices of the columns that hold values.
        time_names: the names of the time columns, if the user gave them.
    """
    count = next((row for row, (_, cells) in enumerate(head.rows) if any(map(_is_data, cells))), 0)
    if not 0 < count <= _MOST_UNIT_ROWS:
        return [], 0
    above, below = head.take(range(count)), replace(head, rows=head.rows[count:])
    times = [head.column(name) for name in time_names] or find_time_columns(below, used)
    words = [[_word(head, cell) for cell in above.texts(index)] for index in range(len(head.header))]
    if times:
        are_units = not any(re.search(r"\d", cell) for index in times for cell in above.texts(index))
    else:
        cells = [cell for index in used for cell in words[index]]
        are_words = all(re.search(r"[^\W\d]", cell) for cell in cells)
        are_units = (are_words and len(used) > 1) or any(map(_MARKED_UNIT.fullmatch, cells))
    if not are_units or all(cells[0].startswith("# ") for _, cells in above.rows):
        return [], 0
    for index in used:
        if head.header[index + 1 : index + 2] == [""] and any(words[index]) and any(words[index + 1]):
            whole = f"{head.header[index]} {words[index][0]}"
            above.fail(0, index, f"the header has a second row, which divides this column. Name both, as in {whole!r}")
    units = [" ".join(filter(None, column)) for column in words]
    lines, shown = ", ".join(str(line) for line, _ in above.rows), ", ".join(repr(unit) for unit in units if unit)
    note(f"{head.path}: row(s) {lines} under the header hold words{f' ({shown[:80]})' * bool(shown)}, not data.")
    return units, count


def _is_data(cell: str) -> bool:
    return numerals.is_number(cell) or dates.is_date(cell) or dates.is_week(cell) or is_uncomputed(cell)


def _word(table: Table, cell: str) -> str:
    """Return the text of a cell under the header, unless it stands for no value or is merged with the header."""
    return "" if is_merged(cell) or cell.casefold() in numerals.MISSING | table.missing else cell
