"""A table with a header: its columns by name, its cells as numbers, and where each cell stands in the file."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import PopctrlError, suggest
from popctrl.core.notes import note
from popctrl.tables import numerals
from popctrl.tables.grid import Row

_TOTALS = frozenset({"total", "totals", "sum", "grandtotal"})


@lru_cache(maxsize=2**16)
def folded(name: str) -> str:
    """Without the case and spacing that people vary."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'#")


@dataclass
class Table:
    """Rows of text, with what it takes to point at any cell in a message.

    Attributes:
        missing: further words that stand for no value, in lower case.
        origin: for a table that was reshaped, the file's row and column of a cell, from its row's number and column.
    """

    path: str
    header: list[str]
    rows: list[Row]
    delimiter: str | None
    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    origin: Callable[[int, int], tuple[int, str]] | None = None

    def matches(self, name: str) -> list[int]:
        """Where `name` stands: to the letter if anywhere, else whatever the case and spacing."""
        exact = [index for index, cell in enumerate(self.header) if cell == name]
        return exact or [index for index, cell in enumerate(self.header) if folded(cell) == folded(name)]

    def column(self, name: str | int) -> int:
        if isinstance(name, int):
            return name
        found = self.matches(name)
        if len(found) != 1:
            problem = f"has {len(found)} columns named {name!r}. Rename all but one."
            missing = f"has no column {name!r}. {suggest(name, filter(None, self.header))}"
            raise PopctrlError(f"{self.path} {problem if found else missing}")
        return found[0]

    def title(self, name: str | int) -> str:
        """The column, as a message names it."""
        index = self.column(name)
        return repr(self.header[index]) if self.header[index] else str(index + 1)

    def texts(self, name: str | int) -> list[str]:
        index = self.column(name)
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def line(self, row: int, name: str | int) -> int:
        """The file's row that holds this cell."""
        number = self.rows[row][0]
        return number if self.origin is None else self.origin(number, self.column(name))[0]

    def fail(self, row: int, name: str | int, problem: str) -> NoReturn:
        index = self.column(name)
        title = self.title(index) if self.origin is None else repr(self.origin(self.rows[row][0], index)[1])
        cell = self.texts(index)[row][:40]
        raise PopctrlError(f"{self.path}, row {self.line(row, index)}, column {title}, {cell!r}: {problem}.")

    def refuse(self, wrong: Bool[np.ndarray, " rows"] | Sequence[bool], name: str | int, problem: str) -> None:
        """Fail at the first row that is wrong, if there is one."""
        if np.any(wrong):
            self.fail(int(np.argmax(wrong)), name, problem)

    def refuse_totals(self, column: int) -> None:
        words = [folded(text).rstrip(":") for text in self.texts(column)]
        self.refuse([word in _TOTALS for word in words], column, "a row of totals is not data. Remove it")

    def numbers(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows columns"]:
        """The columns as numbers. With `gaps`, a missing cell is NaN. `counts` helps to read 1.234."""
        decimal = self.decimal or self._decimal_mark(names, counts)
        way_out = ". If it stands for no value, list it in data.missing" * gaps
        columns = []
        for name in names:
            texts = ["" if text.casefold() in self.missing else text for text in self.texts(name)]
            values = [numerals.parse(text, decimal) for text in texts]
            self.refuse([v is None for v in values], name, f"not a number (the decimal mark is {decimal!r}){way_out}")
            columns.append(np.array(values, dtype=float))
            self.refuse(np.isnan(columns[-1]) & (not gaps), name, "a number is needed here")
        return np.stack(columns, 1)

    def _decimal_mark(self, names: Sequence[str | int], counts: bool) -> str:
        cells = [(text, row, name) for name in names for row, text in enumerate(self.texts(name))]
        mark = numerals.evident_mark(text for text, _, _ in cells)
        doubtful = None if mark else next((cell for cell in cells if numerals.reads_two_ways(cell[0])), None)
        if doubtful is None:
            return mark or "."
        text, row, name = doubtful
        seen, other = (".", ",") if "." in text else (",", ".")
        whole = any(cell.isdigit() for cell, _, _ in cells)
        # A file split by commas comes from a place with a decimal point.
        if self.delimiter == "," and seen == "." and not (counts and whole):
            return "."
        if counts and (seen == "," if self.delimiter == "," else whole):
            note(f"{self.path}: counts such as {text} are read as thousands. If not so, set data.decimal='{seen}'.")
            return other
        if not counts and seen == "." and self.delimiter != ";":
            return "."
        fix = "Set data.decimal to '.' or ','" if counts else "Write one such number with more or fewer decimals"
        self.fail(row, name, f"the {seen!r} could mark decimals or thousands. {fix}")
