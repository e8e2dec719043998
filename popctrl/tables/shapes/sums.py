"""Adding up the rows of one time, such as those of several ages or provinces, for `data.sum_over`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import warn
from popctrl.core.shell import pasteable
from popctrl.tables.cells import is_merged
from popctrl.tables.formats.grid import Row
from popctrl.tables.label_hints import distinguishing_columns, is_named_as_versions, selection_hint, versions_hint
from popctrl.tables.labels import normalised_label
from popctrl.tables.table import TOTALS, Table, normalised_name
from popctrl.tables.times import dates
from popctrl.tables.times.timeline import Timeline

_WHOLES = TOTALS | {"all", "allages", "overall", "gesamt", "insgesamt", "totale", "00+"}
_FEWEST_TIMES = 3  # at fewer times, one group may equal the sum of the others by chance
_MOST_REPEATS = 0.25  # if a greater share of the rows repeat another under a new date, the dates are those of versions


@dataclass
class SummedTable(Table):
    """A table with one row for each time, whose numbers are sums over groups.

    Its `rows` are the first row of each time. Sums are taken on demand, so only the columns and times in use must be
    fit to be added up.

    Attributes:
        over: the indices of the columns whose labels name a row's group.
        summands: all the rows of each time, by the number of its first row.
        absent: "zero" or "missing" for a group that has no row at a time, if the user has said which.
    """

    over: Sequence[int] = ()
    summands: Mapping[int, list[Row]] = field(default_factory=dict)
    absent: str | None = None

    def numbers(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows columns"]:
        """Return the sums of the columns. A sum is missing if one of its terms is."""
        return self.numbers_by_group(names, counts=counts, gaps=gaps).sum(1)

    def numbers_by_group(
        self, names: Sequence[str | int], *, counts: bool = False, gaps: bool = False
    ) -> Float[np.ndarray, "rows groups columns"]:
        long, times = self._long()
        groups = self._groups(long, times, names)
        terms = np.full((len(self.rows), groups.max() + 1, len(names)), 0.0 if self.absent == "zero" else np.nan)
        terms[times, groups] = long.numbers(names, counts=counts, gaps=gaps)
        for name in names:
            merged = list(map(is_merged, long.texts(name)))
            long.reject(merged, name, "a merged cell would be added up once for each of its rows. Unmerge it")
        if self.absent != "zero" and (lacking := np.bincount(times) < terms.shape[1]).any():
            row = int(lacking.argmax())
            other = np.flatnonzero(~np.isin(groups, groups[times == row]))[0]
            problem = (
                f"{so_many(int(lacking.sum()), 'time')} cannot be added up for lack of a row. The first has none for "
                f"{self._label(long, other)!r}. If a group without a row had none, set data.absent=zero"
            )
            if lacking.all() or not gaps:
                self.fail(row, self.over[0], problem)
            if self.absent is None:
                warn(f"{self.path}, row {self.line(row, self.over[0])}: {problem}. Otherwise such a sum is missing.")
        self._warn_of_subtotal(long, groups, terms)
        return terms

    def shared_numbers(
        self, names: Sequence[str | int], labels: Sequence[str] = ()
    ) -> Float[np.ndarray, "rows columns"]:
        """Return the columns' values, which all the rows of a time must agree on where they have one."""
        long, times = self._long()
        values = long.shared_numbers(names, labels)
        shared = np.full((len(self.rows), len(names)), np.nan)
        np.fmax.at(shared, times, values)
        for name, differs in zip(names, (values < shared[times]).T, strict=True):
            long.reject(differs, name, f"it differs by {self._titles}, and cannot be added up. Give one value a time")
        return shared

    def repeats(self, name: str | int) -> bool:
        """Return whether several rows are added up, and all the rows of a time have the same cell in this column."""
        long, times = self._long()
        return len(times) > len(self.rows) == len(set(zip(times.tolist(), long.texts(name), strict=True)))

    @property
    def lacks_groups(self) -> Bool[np.ndarray, " rows"]:
        """A mask of the times at which a group has no row."""
        long, times = self._long()
        return np.bincount(times) <= self._groups(long, times, []).max()

    @property
    def _titles(self) -> str:
        return " and ".join(map(self.title, self.over))

    def _label(self, long: Table, row: int) -> str:
        return ", ".join(long.texts(index)[row] for index in self.over)

    def _long(self) -> tuple[Table, Int[np.ndarray, " summands"]]:
        """Return a table of all the rows that are added up, and for each the index of its time in `rows`."""
        parts = [self.summands[number] for number, _ in self.rows]
        long = replace(Table(**_table_fields(self)), rows=[row for rows in parts for row in rows])
        return long, np.repeat(range(len(parts)), list(map(len, parts)))

    def _groups(
        self, long: Table, times: Int[np.ndarray, " summands"], names: Sequence[str | int]
    ) -> Int[np.ndarray, " summands"]:
        """Return the index of each row's group. Raise an error for rows that would be counted twice."""
        for index in self.over:
            labels = [normalised_name(text) for text in long.texts(index)]
            are_totals = [label in _WHOLES for label in labels]
            if not all(are_totals):
                problem = "a total would be added to its own parts. Keep the total or the parts with data.where"
                long.reject(are_totals, index, problem)
        indices: dict[tuple[str, ...], int] = {}
        keys = zip(*(map(normalised_label, long.texts(index)) for index in self.over), strict=True)
        groups = [indices.setdefault(key, len(indices)) for key in keys]
        first_rows: dict[tuple[int, int], int] = {}
        for row, key in enumerate(zip(times.tolist(), groups, strict=True)):
            if (first := first_rows.setdefault(key, row)) != row:
                sharing = long.take(np.flatnonzero((times == key[0]) & (np.array(groups) == key[1])))
                others = distinguishing_columns(sharing, [*self.over, *map(self.column, names)])
                advice = "Keep one of the two"
                if others:
                    advice = f"{selection_hint(sharing, others, pivot=False)}, or list that in data.sum_over too"
                advice = versions_hint(sharing, others) or advice
                long.fail(row, self.over[0], f"row {long.line(first, self.over[0])} has this time and label. {advice}")
        return np.array(groups)

    def _warn_of_subtotal(
        self, long: Table, groups: Int[np.ndarray, " summands"], terms: Float[np.ndarray, "rows groups columns"]
    ) -> None:
        """Warn if one group always equals the sum of the others, as a country does among its provinces."""
        known = terms[np.isfinite(terms).all((1, 2)) & ((terms != 0).any(2).sum(1) > 2)]
        is_the_rest = np.isclose(2 * known, known.sum(1, keepdims=True)).all((0, 2))
        if len(known) >= _FEWEST_TIMES and is_the_rest.any():
            row = int((groups == is_the_rest.argmax()).argmax())
            label = self._label(long, row)
            warn(
                f"{self.path}: the rows of {label!r} equal the sum of the others, and are added to them. If they are "
                "the total, keep only them with data.where."
            )


def sum_by_time(
    table: Table, timeline: Timeline, over: Sequence[int], absent: str | None
) -> tuple[SummedTable, Timeline]:
    """Return the table and its timeline with one row for each time, in the order in which the times first occur."""
    by_time = defaultdict(list)
    for time, row in zip(timeline.times, table.rows, strict=True):
        by_time[time].append(row)
    summands = {rows[0][0]: rows for rows in by_time.values()}
    summed = SummedTable(**_table_fields(table), over=over, summands=summands, absent=absent)
    summed.rows = [rows[0] for rows in by_time.values()]
    return summed, replace(timeline, times=list(by_time))


def require_no_versions(table: Table, over: Sequence[int], values: Sequence[int]) -> None:
    """Raise an error if a column of `data.sum_over` dates versions, and warn of any other column of dates.

    Versions are told by a column's name, or by rows that repeat large numbers in the columns `values`.
    """
    for index in over:
        cells, is_named = set(table.texts(index)), is_named_as_versions(table, index)
        if len(cells) < 2 or not (is_named or all(map(dates.is_date, cells))):
            continue
        rows = [row for _, row in table.rows if any(len(cell) > 1 for k in values for cell in row[k : k + 1])]
        repeats = len(rows) - len({(*row[:index], *row[index + 1 :]) for row in rows})
        named = [k for k in range(len(table.header)) if is_named_as_versions(table, k) and len(set(table.texts(k))) > 1]
        as_of = pasteable([f"data.as_of={table.header[named[0] if named else index]}"])
        advice = f"set {as_of} instead, and data.triangle=true too if a cell is only what that report added."
        if named or repeats > _MOST_REPEATS * len(rows):
            raise SettingError("sum_over", f"would add up the versions of {table.path}. To read the newest, {advice}")
        warn(f"{table.path}: rows are added up over the dates in {table.title(index)}. If they are versions, {advice}")


def _table_fields(table: Table) -> dict[str, Any]:
    return {entry.name: getattr(table, entry.name) for entry in fields(Table)}
