"""Reading the sheets of an xlsx workbook, with each cell's type, number format and merged range."""

import io
import re
import zipfile
from datetime import datetime
from functools import lru_cache
from typing import Any
from xml.etree.ElementTree import iterparse

from popctrl.tables.cells import SERIAL_ZERO, Cell, cell_of, typed

Sheet = list[list[str]]  # the cells of every row, from the sheet's first row and column

_LITERALS = re.compile(r'"[^"]*"|\\.')  # the parts of a number format that are shown as they are
_NOT_SHOWN = re.compile(r"\[[^]]*\]|[_*].")  # a number format's colours, conditions and padding
_MERGE_OR_FORMULA = re.compile(rb"<(\w+:)?(mergeCell|f)\b")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def read_sheets(raw: bytes) -> dict[str, Sheet]:
    """Return the cells of each sheet, by its title."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    convert = lru_cache(2**16, typed=True)(_formatted_cell)  # equal cells share one object
    sheets = {}
    worksheets: list[Any] = book.worksheets
    for sheet in worksheets:
        sheet.reset_dimensions()
        rows = [[convert(cell.value, cell.number_format, book.epoch) for cell in row] for row in sheet.rows]
        # A sheet that openpyxl streams tells neither its merged ranges nor which values come from formulas.
        with sheet._get_source() as source:  # noqa: SLF001
            xml = source.read()
        if _MERGE_OR_FORMULA.search(xml):
            ranges, formulas = _ranges_and_formulas(xml)
            _mark_uncomputed(rows, formulas, bool(_NEVER_CALCULATED.search(settings)))
            _fill_merged(rows, ranges)
        sheets[sheet.title] = rows
    return sheets


def _formatted_cell(value: object, number_format: str | None, serial_zero: datetime) -> str:
    """Return a cell whose text has the percent sign or the leading zeros that its number format shows."""
    cell = cell_of(value)
    if not isinstance(cell, Cell) or type(cell.value) is not float:
        return cell
    shown = _NOT_SHOWN.sub("", number_format or "").partition(";")[0]
    if "%" in _LITERALS.sub("", shown):
        return typed(f"{100 * cell.value:.15g}%", cell.value)
    if re.search(r'(\\%|" ?%")\s*$', shown):  # a literal sign, behind a number that is in percent already
        return typed(f"{cell}%", cell.value / 100)
    if re.fullmatch("00+", shown) and cell.isdigit():
        cell = typed(cell.zfill(len(shown)), cell.value)
    if serial_zero != SERIAL_ZERO:
        cell.serial_zero = serial_zero
    return cell


def _ranges_and_formulas(xml: bytes) -> tuple[list[str], dict[tuple[int, int], tuple[str, str | None]]]:
    """Return a sheet's merged ranges, and the text and stored result of each formula by its row and column index."""
    from openpyxl.utils import coordinate_to_tuple

    ranges, formulas, row = [], {}, 0
    for _, element in iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            ranges.append(element.attrib["ref"])
        elif tag == "row":
            row, column = int(float(element.get("r", row + 1))), 0
            for cell in element:
                column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                if (formula := cell.findtext("{*}f")) is not None:
                    is_text = cell.get("t") in ("str", "inlineStr")  # only text can be an empty result
                    formulas[row - 1, column - 1] = formula, cell.findtext("{*}v") or ("" if is_text else None)
            element.clear()
    return ranges, formulas


def _mark_uncomputed(rows: Sheet, formulas: dict[tuple[int, int], tuple[str, str | None]], is_unopened: bool) -> None:
    """Put the formula itself in each cell for which the workbook stores no result.

    Some libraries store 0 for every formula, and ask for a calculation on opening, which `is_unopened` tells.
    """
    are_placeholders = is_unopened and all(result in ("0", "", None) for _, result in formulas.values())
    for (row, column), (formula, result) in formulas.items():
        if result is None or are_placeholders:
            rows[row][column] = cell = Cell(f"={formula}")
            cell.is_uncomputed = True


def _fill_merged(rows: Sheet, ranges: list[str]) -> None:
    """Repeat the first cell of each merged range in its other cells.

    A range that only makes room, as that of a title does, adds no row and no column to the table. So a cell is filled
    only if both its row and its column hold something else.
    """
    from openpyxl.worksheet.cell_range import CellRange

    filled = [[column for column, cell in enumerate(cells) if cell] for cells in rows]
    columns_in_use = sorted(set().union(*filled))
    for merged in map(CellRange, ranges):
        top, columns = merged.min_row - 1, range(merged.min_col - 1, merged.max_col)
        if top >= len(rows) or columns[0] not in filled[top]:
            continue
        first = rows[top][columns[0]]
        repeat = Cell(first)
        vars(repeat).update(getattr(first, "__dict__", {}), is_merged=True)
        for row in range(top, min(merged.max_row, len(rows))):
            if all(column in columns for column in filled[row]):
                continue
            for column in columns_in_use:
                if column in columns and (row, column) != (top, columns[0]):
                    rows[row] += [""] * (column + 1 - len(rows[row]))
                    rows[row][column] = repeat
