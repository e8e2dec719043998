"""Matrices, given inline or as tables."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import note
from popctrl.tables import numerals
from popctrl.tables.cells import UNCOMPUTED, is_uncomputed
from popctrl.tables.formats.grid import Grid, read_grids
from popctrl.tables.table import Table


def numeric_block(path: str | Path) -> Table:
    """Read the rows of a file that hold numbers, and skip any title or header above them and remarks below."""

    def share_of_numbers(grid: Grid) -> float:
        cells = [cell for _, row in grid.head for cell in row if cell]
        return sum(numerals.is_number(cell) and not cell.endswith(",") for cell in cells) / len(cells)

    grids = read_grids(path)
    if len(grids) > 1 and grids[0].sheet:
        raise PopctrlError(f"{path} has several sheets with data. Keep one.")
    # A tab or a semicolon in most rows is the separator, even where commas would split finer.
    split = [grid for grid in grids if 2 * sum(len(cells) > 1 for _, cells in grid.head) > len(grid.head)]
    preferred = [grid for grid in split if grid.delimiter in ("\t", ";")]
    grid = max(preferred or grids, key=share_of_numbers)
    rows = [(line, cells[: max(i for i, cell in enumerate(cells) if cell) + 1]) for line, cells in grid.rows()]
    if uncomputed := [(line, cell) for line, cells in rows for cell in cells if is_uncomputed(cell)]:
        raise PopctrlError(f"{path}, row {uncomputed[0][0]}, {uncomputed[0][1][:40]!r}: {UNCOMPUTED}.")
    numeric = [k for k, (_, cells) in enumerate(rows) if any(map(numerals.is_number, cells))]
    if not numeric:
        raise PopctrlError(f"{path} holds no numbers.")
    # Below the numbers, a row of one cell is a remark. A wider row is data, so a bad cell in it is reported.
    last = max(k for k, (_, cells) in enumerate(rows) if len(cells) > 1 or k == numeric[-1])
    kept = rows[numeric[0] : last + 1]
    if numeric[0] > 1 or last < len(rows) - 1:
        note(f"{path}: rows {kept[0][0]} to {kept[-1][0]} are read; the others hold no numbers.")
    return Table(str(path), [""] * max(len(cells) for _, cells in kept), kept, grid.delimiter)


def is_numbering(cells: list[str]) -> bool:
    """Return whether the cells only number the rows or columns: 0, 1, 2, ... or 1, 2, 3, and so on."""
    return any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _read_matrix(path: str | Path) -> Float[np.ndarray, "rows columns"]:
    """Read a matrix from a file, without its row and column labels."""
    table = numeric_block(path)
    columns = [index for index in range(len(table.header)) if any(table.texts(index))]
    corner, *below = table.texts(columns[0])
    top = table.rows[0][1]
    if below and not corner and (is_numbering(below) or not any(map(numerals.is_number, below)) or below == top[1:]):
        note(f"{path}: the first row and column are taken as labels.")
        table.rows, columns = table.rows[1:], columns[1:]
    elif not any(map(numerals.is_number, table.texts(columns[0]))):
        note(f"{path}: the first column is taken as labels.")
        columns = columns[1:]
    elif len(below) == len(columns) > 1 and is_numbering(top):
        note(f"{path}: the first row, which numbers the columns, is taken as a header.")
        table.rows = table.rows[1:]
    return table.numbers(columns)


def load_matrix(key: str, source: Any) -> Float[Tensor, "rows columns"]:
    """Return a matrix from a list of rows, or from the path of a table. An error names the config key `key`."""
    if isinstance(source, str | Path):
        with under(key):
            source = _read_matrix(source)
    matrix = tensors.array(key, source, [None, None])
    if max(matrix.shape) > validate.MAX_DIMENSION:
        raise SettingError(key, f"is {list(matrix.shape)}; the limit is {validate.MAX_DIMENSION:,} a side.")
    return matrix
