"""The row filter of `data.where`, which keeps the rows that have given values in given columns."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import warn
from popctrl.tables import numerals
from popctrl.tables.cells import UNCOMPUTED, is_uncomputed
from popctrl.tables.formats.grid import Grid
from popctrl.tables.labels import nearly_matches, normalised_label
from popctrl.tables.table import Table

# The cells that a boolean in `where` matches. YAML reads words as booleans, such as Norway's code NO as false.
_BOOLEAN_WORDS = {True: ("true", "yes", "on", "1"), False: ("false", "no", "off", "0")}


class RowFilter:
    """A filter on rows. `where` maps each column to a value, or to a list of values. Case does not matter."""

    def __init__(self, where: Mapping[str, Any] | None) -> None:
        self.wanted = {
            name: list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
            for name, value in validate.mapping("where", where).items()
        }
        for name, values in self.wanted.items():
            if not values or any(isinstance(value, Mapping | list) for value in values):
                raise SettingError(f"where.{name}", f"got {values!r}; give a value, or a list of values.")
        self._with_blanks: set[str] = set()  # the columns in which an empty cell has made a row drop out

    def __str__(self) -> str:
        return " and ".join(f"{name} is {' or '.join(map(_as_text, values))}" for name, values in self.wanted.items())

    @property
    def words(self) -> list[str]:
        """The wanted values as text, from which the reader can tell a file's encoding."""
        return [_as_text(value) for values in self.wanted.values() for value in values]

    def fill(self, table: Table, grid: Grid, header_line: int) -> int:
        """Load the grid's matching rows into `table`, and return the number of rows before filtering.

        Rows are filtered as they are read, to save memory. A line with the wrong number of cells is kept, so that the
        reader can report it. `apply` filters such rows afterwards.
        """
        tests, width, count = self._tests(table), len(table.header), 0

        def keep(line: int, cells: Sequence[Any], text: Callable[[Any], str]) -> bool:
            nonlocal count
            if line <= header_line or not any(cells):
                return line > header_line
            count += 1
            if len(cells) == width or grid.delimiter is None:
                for index, test in tests:
                    if not test(text(cells[index]) if index < len(cells) else ""):
                        return False
            return True

        table.rows = list(grid.rows(keep))
        for name in sorted(self._with_blanks):
            _warn_if_labelled_once(table, name, grid, header_line)
        return count

    def apply(self, table: Table) -> None:
        """Remove the rows of `table` that do not match."""
        for index, test in self._tests(table):
            table.rows = [row for row, text in zip(table.rows, table.texts(index), strict=True) if test(text)]

    def require_found(self, table: Table, grid: Grid, header_line: int) -> None:
        """Raise an error if no row has one of the wanted values. The message lists those that occur."""
        for name, values in self.wanted.items():
            index = table.column(name)
            kept = set(table.texts(index))
            if all(any(map(_matcher([value]), kept)) for value in values):
                continue
            rows = ((line, cells) for line, cells in grid.read() if line > header_line and index < len(cells))
            present = list(dict.fromkeys(map(grid.as_text, dict.fromkeys(cells[index] for _, cells in rows))))
            for value in values:
                if not any(map(_matcher([value]), present)):
                    hint = suggest(value, filter(None, present))
                    raise SettingError(f"where.{name}", f"no row of {table.path} has {_as_text(value)!r} there. {hint}")
        if not table.rows and self.wanted:
            raise SettingError("where", f"{table.path} has no row where {self} at once. Drop one condition.")

    def _tests(self, table: Table) -> list[tuple[int, Callable[[str], bool]]]:
        return [(table.column(name), self._cell_test(table, name)) for name in self.wanted]

    def _cell_test(self, table: Table, name: str) -> Callable[[str], bool]:
        """Return a test for the cells of one column. It warns of a cell that nearly matches."""
        matches = _matcher(self.wanted[name])
        wanted = list(map(_as_text, self.wanted[name]))

        @cache
        def test(text: str) -> bool:
            if is_uncomputed(text):
                raise PopctrlError(f"{table.path}, column {table.title(name)}, {text[:40]!r}: {UNCOMPUTED}.")
            if matches(text):
                return True
            if not text:
                self._with_blanks.add(name)
            elif nearly_matches(text, wanted) and not numerals.is_number(text):
                advice = "If they belong, correct those cells, or list that label in data.where too."
                warn(f"{table.path}: rows where {name} is {text!r} are left out. {advice}")
            return False

        return test


def _warn_if_labelled_once(table: Table, name: str, grid: Grid, header_line: int) -> None:
    """Warn if a column names each group of rows only in its first row, as merged cells do when saved as CSV."""
    index = table.column(name)
    labelled = [any(cells[index : index + 1]) for line, cells in grid.rows() if line > header_line]
    before_blanks = sum(above and not below for above, below in pairwise(labelled))
    if any(labelled[:1]) and 2 * before_blanks > sum(labelled):
        warn(
            f"{table.path}: {labelled.count(False)} row(s) where {name} is empty are left out. If an empty cell stands "
            "for the label above it, write the label in every row."
        )


def _as_text(value: object) -> str:
    return "" if value is None else str(value)


def _matcher(values: Sequence[object]) -> Callable[[str], bool]:
    """Return a test for whether a cell equals one of `values`, as text or as a number."""
    words = {
        word for v in values for word in (_BOOLEAN_WORDS[v] if isinstance(v, bool) else [normalised_label(_as_text(v))])
    }
    numbers = {value for value in values if isinstance(value, int | float) and not isinstance(value, bool)}
    return lambda text: normalised_label(text) in words or bool(numbers and numerals.parse(text, ".") in numbers)
