"""A table with a header. It finds columns by name, parses cells as numbers, and locates a cell for a message."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import PopctrlError, suggest
from popctrl.core.notes import note
from popctrl.tables import numerals
from popctrl.tables.cells import UNCOMPUTED, is_uncomputed
from popctrl.tables.formats.grid import Row

TOTALS = frozenset({"total", "totals", "sum", "grandtotal"})


@lru_cache(maxsize=2**16)
def normalised_name(name: str) -> str:
    """Return a column's name in the form in which names are compared: without case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'#")


@dataclass
class Table:
    """Rows of cells under a header. Every cell can be traced to its row and column in the file.

    Attributes:
        decimal: the decimal mark, if the user gave it.
        missing: the user's own words for a missing value, in lower case.
        origin: for a reshaped table, a function from a cell's row number and column index to its row number and column
            name in the file.
        units: what a row under the header says of a column, such as "%", by the column's name.
        is_counted: whether the rows are the counts of a line list, which have no place in the file.
    """

    path: str
    header: list[str]
    rows: list[Row]
    delimiter: str | None
    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    origin: Callable[[int, int], tuple[int, str]] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    is_counted: bool = False

    def matches(self, name: str) -> list[int]:
        """Return the indices of the columns called `name`: the exact matches, or else those of normalised names."""
        exact = [index for index, cell in enumerate(self.header) if cell == name]
        wanted = normalised_name(name)
        return exact or [index for index, cell in enumerate(self.header) if normalised_name(cell) == wanted]

    def column(self, name: str | int) -> int:
        """Return the index of the one column called `name`, or raise an error. An index is returned as it is."""
        if isinstance(name, int):
            return name
        found = self.matches(name)
        if len(found) != 1:
            problem = f"has {len(found)} columns named {name!r}. Rename all but one."
            missing = f"has no column {name!r}. {suggest(name, filter(None, self.header))}"
            raise PopctrlError(f"{self.path} {problem if found else missing}")
        return found[0]

    def title(self, name: str | int) -> str:
        """Return a column as messages name it: by its header, or by its number if the header is empty."""
        index = self.column(name)
        return repr(self.header[index]) if self.header[index] else str(index + 1)

    def texts(self, name: str | int) -> list[str]:
        """Return the cells of a column."""
        index = self.column(name)
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def take(self, rows: Iterable[int]) -> "Table":
        """Return a copy of the table that has only the rows with these indices."""
        return replace(self, rows=[self.rows[row] for row in rows])

    def line(self, row: int, name: str | int) -> int:
        """Return the number of the file's row that holds a cell."""
        number = self.rows[row][0]
        return number if self.origin is None else self.origin(number, self.column(name))[0]

    def fail(self, row: int, name: str | int, problem: str) -> NoReturn:
        """Raise an error that names the file, the row, the column and the text of a cell, and then `problem`."""
        index = self.column(name)
        title = self.title(index) if self.origin is None else repr(self.origin(self.rows[row][0], index)[1])
        cell = self.texts(index)[row]
        cell, problem = cell[:40], UNCOMPUTED if is_uncomputed(cell) else problem
        place = f"the count of {self.texts(0)[row]}" if self.is_counted else f"row {self.line(row, index)}"
        raise PopctrlError(f"{self.path}, {place}, column {title}, {cell!r}: {problem}.")

    def reject(self, wrong: Bool[np.ndarray, " rows"] | Sequence[bool], name: str | int, problem: str) -> None:
        """Call `fail` for the first row that the mask `wrong` marks, if there is one."""
        if np.any(wrong):
            self.fail(int(np.argmax(wrong)), name, problem)

    def reject_totals(self, column: int) -> None:
        """Raise an error if a cell of the column is a word such as "Total"."""
        words = [normalised_name(text).rstrip(":") for text in self.texts(column)]
        self.reject([word in TOTALS for word in words], column, "a row of totals is not data. Remove it")

    def numbers(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows columns"]:
        """Parse the columns as numbers, all with one decimal mark.

        Args:
            counts: whether the cells are probably whole numbers, so that 1.234 may mean 1234.
            gaps: whether a missing cell gives NaN. Otherwise it is an error.
        """
        decimal = self.decimal or self.decimal_mark(names, counts)
        advice = ". If it stands for no value, list it in data.missing" * gaps
        columns = []
        for name in names:
            texts = ["" if text.casefold() in self.missing else text for text in self.texts(name)]
            values = [numerals.parse(text, decimal) for text in texts]
            self.reject([v is None for v in values], name, f"not a number (the decimal mark is {decimal!r}){advice}")
            columns.append(np.array(values, dtype=float))
            self.reject(np.isnan(columns[-1]) & (not gaps), name, "a number is needed here")
        return np.stack(columns, 1)

    def numbers_by_group(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows groups columns"]:
        """Return the terms whose sums are the `numbers`. There is one group, unless `data.sum_over` is set."""
        return self.numbers(names, counts=counts, gaps=gaps)[:, None]

    def has_percent_signs(self, name: str | int) -> bool:
        """Return whether the column has a cell such as 30%, which is parsed as 0.3."""
        return any(text.endswith("%") and numerals.is_number(text) for text in self.texts(name))

    def shared_numbers(
        self, names: Sequence[str | int], labels: Sequence[str] = ()
    ) -> Float[np.ndarray, "rows columns"]:
        """Parse columns that hold for a whole time and are never added up, such as controls. A gap gives NaN.

        With `labels`, each cell must be one of them, and gives its place among them.
        """
        if not labels:
            return self.numbers(names, gaps=True)
        return np.array(
            [[self._place(*cell, name, labels) for cell in enumerate(self.texts(name))] for name in names]
        ).T

    def _place(self, row: int, text: str, name: str | int, labels: Sequence[str]) -> float:
        """Return the place of a cell's text among the labels, which are compared as the names of columns are."""
        alike = [label for label in labels if normalised_name(label) == normalised_name(text)]
        if text in labels or len(alike) == 1:
            return float(labels.index(text if text in labels else alike[0]))
        number = numerals.parse("" if text.casefold() in self.missing else text, ".")
        if number is None or not np.isnan(number):
            hint = suggest(text, labels) if number is None else "Numbers need a mapping, as in {control: column}"
            self.fail(row, name, f"not the name of a control. {hint.rstrip('.')}")
        return np.nan

    def decimal_mark(self, names: Sequence[str | int], counts: bool) -> str:
        """Infer the decimal mark from the cells and the delimiter, or raise an error if it is ambiguous."""
        cells = [(text, row, name) for name in names for row, text in enumerate(self.texts(name))]
        mark = numerals.likely_decimal_mark(text for text, _, _ in cells)
        ambiguous = None if mark else next((cell for cell in cells if numerals.has_ambiguous_mark(cell[0])), None)
        if ambiguous is None:
            return mark or "."
        text, row, name = ambiguous
        seen, other = (".", ",") if "." in text else (",", ".")
        whole = any(cell.isdigit() for cell, _, _ in cells)
        # Where the decimal mark is a comma, files are not comma-separated.
        if self.delimiter == "," and seen == "." and not (counts and whole):
            return "."
        if counts and (seen == "," if self.delimiter == "," else whole):
            note(f"{self.path}: counts such as {text} are read as thousands. If not so, set data.decimal='{seen}'.")
            return other
        if not counts and seen == "." and self.delimiter != ";":
            return "."
        fix = "Set data.decimal to '.' or ','" if counts else "Write one such number with more or fewer decimals"
        self.fail(row, name, f"the {seen!r} could mark decimals or thousands. {fix}")
