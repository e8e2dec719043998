"""A table with a header: its columns by name, and its rows in order of time."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import PopctrlError, SettingError, note, suggest
from popctrl.tables import numerals, times
from popctrl.tables.grid import Grid, read_grids

_TOTALS = frozenset({"total", "totals", "sum", "grandtotal"})
_TIME_NAMES = frozenset({"t", "time", "step", "day", "week", "month", "year", "date"})


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'#")


def _matches(header: Sequence[str], name: str) -> list[int]:
    """Where `name` stands: to the letter if anywhere, else whatever the case and spacing."""
    exact = [index for index, cell in enumerate(header) if cell == name]
    return exact or [index for index, cell in enumerate(header) if _folded(cell) == _folded(name)]


@dataclass
class Table:
    """Rows of text, with what it takes to point at any cell in a message."""

    path: str
    header: list[str]
    rows: list[tuple[int, list[str]]]
    delimiter: str | None
    decimal: str | None = None
    labels: list[str] = field(default_factory=list)

    def column(self, name: str | int) -> int:
        if isinstance(name, int):
            return name
        found = _matches(self.header, name)
        if len(found) != 1:
            problem = f"has {len(found)} columns named {name!r}. Rename all but one."
            missing = f"has no column {name!r}. {suggest(name, filter(None, self.header))}"
            raise PopctrlError(f"{self.path} {problem if found else missing}")
        return found[0]

    def texts(self, name: str | int) -> list[str]:
        index = self.column(name)
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def fail(self, row: int, name: str | int, problem: str) -> NoReturn:
        index = self.column(name)
        title = repr(self.header[index]) if self.header[index] else index + 1
        cell = self.texts(index)[row][:40]
        raise PopctrlError(f"{self.path}, row {self.rows[row][0]}, column {title}, {cell!r}: {problem}.")

    def refuse(self, wrong: Bool[np.ndarray, " rows"] | Sequence[bool], name: str | int, problem: str) -> None:
        """Fail at the first row that is wrong, if there is one."""
        if np.any(wrong):
            self.fail(int(np.argmax(wrong)), name, problem)

    def refuse_totals(self, column: int) -> None:
        words = [_folded(text).rstrip(":") for text in self.texts(column)]
        self.refuse([word in _TOTALS for word in words], column, "a row of totals is not data. Remove it")

    def numbers(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows columns"]:
        """The columns as numbers. With `gaps`, a missing cell is NaN. `counts` helps to read 1.234."""
        decimal = self.decimal or self._decimal_mark(names, counts)
        columns = []
        for name in names:
            values = [numerals.parse(text, decimal) for text in self.texts(name)]
            self.refuse([v is None for v in values], name, f"not a number (the decimal mark is {decimal!r})")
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

    def order_by_time(self, name: str | int, day_first: bool | None, start: object = None, end: object = None) -> None:
        """Keep the rows from `start` to `end`, oldest first, and require an even spacing."""
        moments = times.coarsened(self._moments(name, day_first))
        low, high = self._bound("start", start, moments[0]), self._bound("end", end, moments[0])
        if isinstance(high, datetime) and high.time() == datetime.min.time():
            high += timedelta(days=1, microseconds=-1)
        kept = [
            row
            for row, moment in enumerate(moments)
            if (low is None or moment >= low) and (high is None or moment <= high)  # type: ignore[operator]
        ]
        if not kept:
            span = f"{times.label(min(moments))} to {times.label(max(moments))}"
            raise SettingError("start", f"no row lies from {start} to {end}; {self.path} runs from {span}.")
        order = sorted(kept, key=moments.__getitem__)
        if order != kept:
            note(f"{self.path}: the rows were put in order of time, oldest first.")
        self.rows, moments = [self.rows[row] for row in order], [moments[row] for row in order]
        for row, (before, moment) in enumerate(pairwise(moments), 1):
            if before == moment:
                self.fail(row, name, f"a duplicate of the time in row {self.rows[row - 1][0]}. Keep one of the two")
        gaps = times.gaps(moments)
        usual = Counter(sorted(gaps)).most_common(1)[0][0] if gaps else 0
        for row, gap in enumerate(gaps, 1):
            if not math.isclose(gap, usual, rel_tol=1e-3):
                self.fail(
                    row,
                    name,
                    f"uneven spacing: {gap:g} after {times.label(moments[row - 1])}, where most rows are "
                    f"{usual:g} apart. Add a row for each time that is missing, or choose a range without the gap",
                )
        self.labels = [times.label(moment) for moment in moments]

    def _moments(self, name: str | int, day_first: bool | None) -> list[times.Moment]:
        texts = self.texts(name)
        orders = (True, False) if day_first is None else (day_first,)
        readings = [[times.parse_moment(text, order) for text in texts] for order in orders]
        if len(readings) > 1:  # weekdays may rule out one order
            readings = [
                r for r in readings if not any(map(times.wrong_weekday, texts, r)) and None not in r
            ] or readings
        best = min(readings, key=lambda reading: reading.count(None))
        self.refuse([m is None for m in best], name, "not a date or a number. Write dates as 2024-01-31")
        self.refuse([type(m) is not type(best[0]) for m in best], name, "dates and numbers are mixed here")
        if all(None not in reading for reading in readings):
            differ = [a != b for a, b in zip(readings[0], readings[-1], strict=True)]
            self.refuse(differ, name, "day or month first? Set data.day_first to true or false, or write 2024-01-31")
        for row, (text, moment) in enumerate(zip(texts, best, strict=True)):
            if moment is not None and times.wrong_weekday(text, moment):
                note(
                    f"Warning: {self.path}, row {self.rows[row][0]}: {text!r} is read as {times.label(moment)}, which "
                    "is another day of the week. Check the dates, and data.day_first."
                )
                break
        return [moment for moment in best if moment is not None]

    def _bound(self, key: str, value: object, like: times.Moment) -> times.Moment | None:
        if value is None:
            return None
        moment = times.parse_moment(str(value), True)
        if type(moment) is not type(like) or moment != times.parse_moment(str(value), False):
            raise SettingError(key, f"got {value!r}; write it like the table's first time, {times.label(like)}.")
        return moment


def read_table(
    path: object,
    columns: Sequence[str],
    *,
    time: str | None = None,
    start: object = None,
    end: object = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The table whose header names `columns`, in order of time if it has a column of times."""
    wanted = [*columns, *([time] if time else [])]
    grids = read_grids(path, wanted)
    if sheet is not None:
        titles = [grid.sheet for grid in grids if grid.sheet]
        grids = [grid for grid in grids if grid.sheet == sheet]
        if not grids:
            raise SettingError("sheet", f"{path} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    table = _locate(str(path), grids, wanted)
    table.decimal = decimal
    used = {table.column(name) for name in wanted}
    if len(used) < len(set(wanted)):
        raise PopctrlError(f"{path}: two of {wanted} name the same column.")
    _trim(table, used)
    clock: str | int | None = time or _time_column(table, used)
    if clock is not None:
        table.order_by_time(clock, day_first, start, end)
    elif start is not None or end is not None:
        raise SettingError("time", f"a range needs a column of times, and none was found in {path}. Name it.")
    return table


def _locate(path: str, grids: list[Grid], wanted: Sequence[str]) -> Table:
    """The header is the row that names most of the columns; failing that, the first of the widest."""

    def score(cells: list[str], grid: Grid) -> tuple[int, bool, int]:
        found = len({_folded(cell) for cell in cells} & {_folded(name) for name in wanted})
        return found, grid.delimiter != " ", sum(bool(c) and not numerals.is_number(c) for c in cells)

    candidates = [(score(cells, g), g, k) for g in grids for k, (_, cells) in enumerate(g.rows[:100])]
    best, grid, position = max(candidates, key=lambda candidate: candidate[0])
    sheets = {g.sheet for points, g, _ in candidates if points[0] == best[0] > 0}
    if len(sheets) > 1:
        raise PopctrlError(f"{path} has these columns on several sheets. Keep one, or set data.sheet.")
    if position and best[0]:
        note(f"{path}: the header is row {grid.rows[position][0]}; the {position} row(s) above it are not data.")
    return Table(path, grid.rows[position][1], grid.rows[position + 1 :], grid.delimiter)


def _trim(table: Table, used: set[int]) -> None:
    """Pass over remarks, saying so, and refuse rows whose cells cannot be told apart."""

    def is_remark(cells: list[str]) -> bool:
        alone = len(table.header) > 1 and not any(cells[1:])
        return alone and not numerals.is_number(cells[0]) and not times.is_date(cells[0])

    end = len(table.rows)
    while end and is_remark(table.rows[end - 1][1]):
        end -= 1
    remarks = {n for k, (n, cells) in enumerate(table.rows) if k >= end or cells[0].startswith("# ")}
    if remarks:
        note(f"{table.path}: row(s) {', '.join(map(str, sorted(remarks)))} hold a remark, not data.")
        table.rows = [row for row in table.rows if row[0] not in remarks]
    if not table.rows:
        raise PopctrlError(f"{table.path} has no rows under its header.")
    width = len(table.header)
    for line, cells in table.rows:
        # An open quote swallows the rows that follow into one cell.
        swallowed = any("\n" in cell and cell.count(table.delimiter or "\0") >= width - 1 for cell in cells)
        if table.delimiter is not None and (len(cells) <= max(used) or any(cells[width:]) or swallowed):
            raise PopctrlError(
                f"{table.path}, row {line}: has {len(cells)} cells, but the header has {len(table.header)}. "
                "Look for a missing or extra separator, or a quote left open."
            )
    table.refuse_totals(0)


def _time_column(table: Table, used: set[int]) -> int | None:
    """The first column of dates, or else one that is named like a time."""
    spare = [index for index in range(len(table.header)) if index not in used]
    dated = [i for i in spare if any(times.is_date(t) and not t.isdigit() for t in table.texts(i)[:3])]
    dated += [i for i in spare if all(times.is_date(text) for text in table.texts(i))]
    named = [i for i in spare if _folded(table.header[i]) in _TIME_NAMES]
    found = next(iter(dated + named), None)
    if found is not None:
        note(f"{table.path}: column {table.header[found] or found + 1!r} is taken as the time.")
    return found
