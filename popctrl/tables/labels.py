"""The labels that tell a table's series apart: how they are compared, and advice on choosing among them."""

import string
import unicodedata
from collections.abc import Collection, Sequence

from popctrl.core.shell import as_override
from popctrl.tables import numerals
from popctrl.tables.table import Table

_SHOWN_VALUES = 4


def plain(text: str) -> str:
    """A label, without the case, spacing and width of letters that people vary."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def bare(text: str) -> str:
    """Nor the punctuation around it, which may be a slip, and may matter."""
    return plain(text).strip(string.punctuation + " ")


def telling_columns(table: Table, ignored: Collection[int]) -> list[int]:
    """As few columns as tell the rows apart, words before numbers. Empty if none does."""
    cells = {index: table.texts(index) for index in range(len(table.header)) if index not in ignored}
    words = [index for index, texts in cells.items() if not any(map(numerals.is_number, set(texts)))]
    codes = [index for index, texts in cells.items() if all(text.isdigit() for text in texts)]
    chosen: list[int] = []
    kinds = 1
    for index in [*sorted(words, key=lambda index: "" in cells[index]), *codes]:
        is_needed = index in words or not chosen
        count = len(set(zip(*(cells[k] for k in (*chosen, index)), strict=True)))
        if count > kinds and is_needed and table.header[index]:
            chosen, kinds = [*chosen, index], count
    return chosen


def way_to_choose(table: Table, labels: Sequence[int], pivot: bool = True) -> str:
    """Advice on rows that differ in these columns."""

    def some(index: int) -> str:
        values = list(dict.fromkeys(table.texts(index)))
        return f"{table.title(index)} ({', '.join(values[:_SHOWN_VALUES])}{', ...' * (len(values) > _SHOWN_VALUES)})"

    where = as_override("data.where", {table.header[index]: table.texts(index)[0] for index in labels})
    spreading = as_override("data.pivot", {"names": table.header[labels[-1]], "values": "COLUMN"})
    advice = f"The rows differ in {' and '.join(map(some, labels))}. Choose among them, as in {where}"
    return advice + f", or give each a column of its own with {spreading}" * pivot
