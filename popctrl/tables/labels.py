"""Labels are the cells, such as a region's name, that tell apart the several series within one table."""

import string
import unicodedata
from collections.abc import Collection, Sequence

from popctrl.core.shell import as_override
from popctrl.tables import numerals
from popctrl.tables.table import Table

_SHOWN_VALUES = 4


def normalised_label(text: str) -> str:
    """Return a label in the form in which labels are compared: regardless of case, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def stripped_label(text: str) -> str:
    """Return a normalised label without the punctuation around it, to detect labels that nearly match."""
    return normalised_label(text).strip(string.punctuation + " ")


def distinguishing_columns(table: Table, ignored: Collection[int]) -> list[int]:
    """Return a few columns whose labels tell the rows apart, or an empty list if no column does.

    Columns of words are preferred to columns of numeric codes.
    """
    cells = {index: table.texts(index) for index in range(len(table.header)) if index not in ignored}
    words = [index for index, texts in cells.items() if not any(map(numerals.is_number, set(texts)))]
    codes = [index for index, texts in cells.items() if all(text.isdigit() for text in texts)]
    chosen: list[int] = []
    distinct = 1
    for index in [*sorted(words, key=lambda index: "" in cells[index]), *codes]:
        is_needed = index in words or not chosen
        count = len(set(zip(*(cells[k] for k in (*chosen, index)), strict=True)))
        if count > distinct and is_needed and table.header[index]:
            chosen, distinct = [*chosen, index], count
    return chosen


def selection_advice(table: Table, labels: Sequence[int], pivot: bool = True) -> str:
    """Return advice on how to select one series, where the rows differ in the columns `labels`."""

    def describe(index: int) -> str:
        values = list(dict.fromkeys(table.texts(index)))
        return f"{table.title(index)} ({', '.join(values[:_SHOWN_VALUES])}{', ...' * (len(values) > _SHOWN_VALUES)})"

    where = as_override("data.where", {table.header[index]: table.texts(index)[0] for index in labels})
    pivoting = as_override("data.pivot", {"names": table.header[labels[-1]], "values": "COLUMN"})
    advice = f"The rows differ in {' and '.join(map(describe, labels))}. Choose among them, as in {where}"
    return advice + f", or give each a column of its own with {pivoting}" * pivot
