"""Cells that keep what a workbook, a Parquet file or a data frame knows about them.

Every cell of a table is a string, by which it is compared as a label and shown in messages. A plain `str` is text, and
is parsed by guessing. A `Cell` also carries the value that its file stores, which is used as it is.
"""

import math
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

SERIAL_ZERO = datetime(1899, 12, 30)  # a spreadsheet usually stores a date as the number of days since this one
UNCOMPUTED = (
    "the workbook stores no value for this formula. Open the workbook in a spreadsheet program and save it again, or "
    "write values in the place of formulas"
)


class Cell(str):
    """The text of a cell, with what its file knows about it.

    Attributes:
        value: the stored number, truth value, date or length of time. It is None for text. A date keeps its time zone.
        serial_zero: the date from which a number counts days, if it turns out to be a date.
        is_merged: whether the cell only repeats the first cell of a merged range.
        is_uncomputed: whether the cell is a formula whose result the workbook does not store.
    """

    value: float | datetime | timedelta | None = None
    serial_zero: datetime = SERIAL_ZERO
    is_merged: bool = False
    is_uncomputed: bool = False


def typed(text: str, value: float | datetime | timedelta) -> Cell:
    """Return a cell that shows `text` and holds `value`."""
    cell = Cell(text)
    cell.value = value
    return cell


def cell_of(value: object) -> str:
    """Return a value of a workbook or a data frame as a cell. Text, and what has no known type, stays plain text."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | np.bool_):
        return typed(str(value), bool(value))
    if isinstance(value, float | int | Decimal | Real) and math.isfinite(number := float(value)):
        text = str(value) if isinstance(value, Integral) else str(int(number)) if number.is_integer() else repr(number)
        return typed(text, number)
    if isinstance(value, datetime):
        return typed(value.isoformat(), datetime.combine(value.date(), value.timetz()))
    if isinstance(value, date):
        return typed(value.isoformat(), datetime.combine(value, time()))
    if isinstance(value, timedelta):
        return typed(str(value), value)
    return "" if value is None else str(value).strip()


def stored_value(cell: str) -> float | datetime | timedelta | None:
    """Return the value that the file stores for a cell, or None if the cell is text."""
    return cell.value if isinstance(cell, Cell) else None


def is_merged(cell: str) -> bool:
    return isinstance(cell, Cell) and cell.is_merged


def is_uncomputed(cell: str) -> bool:
    return isinstance(cell, Cell) and cell.is_uncomputed
