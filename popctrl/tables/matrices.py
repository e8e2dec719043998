"""Matrices and group sizes, given inline or as tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError, SettingError, note, under
from popctrl.tables import numerals
from popctrl.tables.grid import Grid, read_grids
from popctrl.tables.table import Table


def _numeric_block(path: str | Path) -> Table:
    """The rows that hold numbers, under whatever title and header stand above them."""

    def share_of_numbers(grid: Grid) -> float:
        cells = [cell for _, row in grid.rows for cell in row if cell]
        return sum(map(numerals.is_number, cells)) / len(cells)

    grids = read_grids(path)
    if len(grids) > 1 and grids[0].sheet:
        raise PopctrlError(f"{path} has several sheets with data. Keep one.")
    # A tab or a semicolon in most rows is the separator, even where commas would split finer.
    firm = [g for g in grids if g.delimiter in ("\t", ";") and 2 * sum(len(r) > 1 for _, r in g.rows) > len(g.rows)]
    grid = max(firm or grids, key=share_of_numbers)
    rows = [(line, cells[: max(i for i, cell in enumerate(cells) if cell) + 1]) for line, cells in grid.rows]
    numeric = [k for k, (_, cells) in enumerate(rows) if any(map(numerals.is_number, cells[1:] or cells))]
    if not numeric:
        raise PopctrlError(f"{path} holds no numbers.")
    kept = rows[numeric[0] : numeric[-1] + 1]
    if len(kept) < len(rows):
        note(f"{path}: rows {kept[0][0]} to {kept[-1][0]} are read; the others hold no numbers.")
    return Table(str(path), [""] * max(len(cells) for _, cells in kept), kept, grid.delimiter)


def _read_matrix(path: str | Path) -> Float[np.ndarray, "rows columns"]:
    table = _numeric_block(path)
    columns = [index for index in range(len(table.header)) if any(table.texts(index))]
    corner, *below = table.texts(columns[0])
    counting = [str(k) for k in range(len(columns))]
    if below and not corner:
        note(f"{path}: the first row and column are taken as labels.")
        table.rows, columns = table.rows[1:], columns[1:]
    elif not any(map(numerals.is_number, table.texts(columns[0]))):
        note(f"{path}: the first column is taken as labels.")
        columns = columns[1:]
    elif len(below) == len(columns) > 1 and table.rows[0][1] == counting:
        note(f"{path}: the first row, which numbers the columns, is taken as a header.")
        table.rows = table.rows[1:]
    return table.numbers(columns)


def load_matrix(key: str, source: Any) -> Float[Tensor, "rows columns"]:
    """A matrix from a list of rows, or from the path of a table."""
    if isinstance(source, str | Path):
        with under(key):
            source = _read_matrix(source)
    matrix = tensors.array(key, source, [None, None])
    if max(matrix.shape) > validate.MAX_DIMENSION:
        raise SettingError(key, f"is {list(matrix.shape)}; the limit is {validate.MAX_DIMENSION:,} a side.")
    return matrix


def load_group_sizes(source: Any, count: int, width: int | None) -> tuple[list[str], Float[Tensor, " groups"]]:
    """The labels, if any, and sizes of `count` groups. A table has labels first and sizes last.

    With `width`, the labels are ages, gathered into bands of that many years; the last band is open.
    """
    labels: list[str] = []
    if isinstance(source, str | Path):
        with under("group_sizes"):
            table = _numeric_block(source)
            last = len(table.header) - 1
            source = table.numbers([last], counts=True)[:, 0]
            table.refuse(source < 0, last, "a size cannot be negative")
            labels = table.texts(last - 1) if last else []
            if width is not None and labels:
                starts = [re.match(r"\d+", label) for label in labels]
                table.refuse([start is None for start in starts], last - 1, "not an age")
                ages = [int(start[0]) for start in starts if start]
                table.refuse([age in ages[:k] for k, age in enumerate(ages)], last - 1, "this age appears twice")
    sizes = tensors.array("group_sizes", source, [None])
    if width is not None:
        validate.integer("group_width", width)
        bands = torch.tensor(ages if labels else range(len(sizes))).div(width, rounding_mode="floor")
        sizes = sizes.new_zeros(count).index_add(0, bands.clamp(max=count - 1), sizes)
        labels = [f"{k * width}-{(k + 1) * width - 1}" for k in range(count - 1)] + [f"{(count - 1) * width}+"]
    if len(sizes) != count:
        raise SettingError(
            "group_sizes",
            f"has {len(sizes)} sizes for the contact matrix's {count} groups. "
            "For sizes by year of age, set dynamics.group_width to the years in a band.",
        )
    if sizes.min() <= 0:
        raise SettingError("group_sizes", f"group {int(sizes.argmin()) + 1} has nobody in it; sizes must be above 0.")
    return list(validate.names("group_sizes", labels, 0)), sizes
