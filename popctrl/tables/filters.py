"""Keeping the rows whose labels are the wanted ones."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError, suggest
from popctrl.core.notes import warn
from popctrl.tables import numerals
from popctrl.tables.grid import Grid
from popctrl.tables.labels import bare, plain
from popctrl.tables.table import Table

# YAML reads Norway's NO as false.
_TRUTHS = {True: ("true", "yes", "on", "1"), False: ("false", "no", "off", "0")}


class RowFilter:
    """`where` gives each column a value, or a list of which any will do. Case does not matter."""

    def __init__(self, where: Mapping[str, Any] | None) -> None:
        self.wanted = {
            name: list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
            for name, value in validate.mapping("where", where).items()
        }
        for name, values in self.wanted.items():
            if not values or any(isinstance(value, Mapping | list) for value in values):
                raise SettingError(f"where.{name}", f"got {values!r}; give a value, or a list of values.")

    def __str__(self) -> str:
        return " and ".join(f"{name} is {' or '.join(map(_spelt, values))}" for name, values in self.wanted.items())

    @property
    def words(self) -> list[str]:
        return [_spelt(value) for values in self.wanted.values() for value in values]

    def fill(self, table: Table, grid: Grid, header_line: int) -> int:
        """Give the table the grid's rows that match, or are too odd to judge. Returns how many there were in all."""
        tests, width, count = self._tests(table), len(table.header), 0

        def keep(line: int, cells: Sequence[Any], text: Callable[[Any], str]) -> bool:
            nonlocal count
            if line <= header_line or not any(cells):
                return line > header_line
            count += 1
            if len(cells) == width:
                for index, test in tests:
                    if not test(text(cells[index])):
                        return False
            return True

        table.rows = grid.rows(keep)
        return count

    def apply(self, table: Table) -> None:
        for index, test in self._tests(table):
            table.rows = [row for row, text in zip(table.rows, table.texts(index), strict=True) if test(text)]

    def require_found(self, table: Table, grid: Grid, header_line: int) -> None:
        """Refuse a value that no row has, with those that the rows do have."""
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
                    raise SettingError(f"where.{name}", f"no row of {table.path} has {_spelt(value)!r} there. {hint}")
        if not table.rows and self.wanted:
            raise SettingError("where", f"{table.path} has no row where {self}, though it has each. Drop one of them.")

    def _tests(self, table: Table) -> list[tuple[int, Callable[[str], bool]]]:
        return [(table.column(name), _noting_near_misses(table, name, v)) for name, v in self.wanted.items()]


def _noting_near_misses(table: Table, name: str, values: Sequence[object]) -> Callable[[str], bool]:
    matches, wanted = _matcher(values), {bare(value) for value in values if isinstance(value, str)} - {""}

    @cache
    def test(text: str) -> bool:
        if not matches(text) and bare(text) in wanted:
            warn(f"{table.path}: rows where {name} is {text!r} are left out. data.where can list it too.")
        return matches(text)

    return test


def _spelt(value: object) -> str:
    return "" if value is None else str(value)


def _matcher(values: Sequence[object]) -> Callable[[str], bool]:
    words = {word for v in values for word in (_TRUTHS[v] if isinstance(v, bool) else [plain(_spelt(v))])}
    numbers = {value for value in values if isinstance(value, int | float) and not isinstance(value, bool)}
    return lambda text: plain(text) in words or bool(numbers and numerals.parse(text, ".") in numbers)
