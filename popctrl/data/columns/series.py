"""`Series`: the values of one quantity at the times of its table, with the cells that they come from."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import taking_notes
from popctrl.data.columns.formulas import ColumnFormula
from popctrl.data.columns.sources import COUNTS, Source, Unit
from popctrl.data.columns.specs import ColumnSpec
from popctrl.formulas.formula import Formula
from popctrl.tables.durations import format_time
from popctrl.tables.table import Table
from popctrl.tables.times.periods import Periods, periods_of
from popctrl.tables.times.timeline import Timeline

Values = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class Series:
    """The values of one column spec, with one value for each row of the table that holds its first column.

    Attributes:
        parts: the values of each column that the spec mentions.
        formula: how the values were computed, with the cells as the table has them.
        column_notes: what the row of units says under each column, or an empty string.
        percent_columns: the columns whose cells have percent signs.
        holders: the index of the table that holds each of those columns.
        preceding_total: for a cumulative series, its value in the row before `data.start`, or NaN.
        unit: the unit of the values, once `with_units` has settled it.
        absent_zeros: how many of the values are a 0 for a time without a row.
    """

    spec: ColumnSpec
    source: Source
    table: Table
    timeline: Timeline
    values: Values
    parts: Mapping[str, Values]
    formula: ColumnFormula
    column_notes: Mapping[str, str]
    percent_columns: Collection[str]
    holders: Mapping[str, int]
    preceding_total: float = np.nan
    unit: Unit = COUNTS
    absent_zeros: int = 0

    @property
    def is_formula(self) -> bool:
        """Whether the spec is more than a column, or a list of columns."""
        return any(isinstance(term, Formula) for term in self.formula.terms)

    @cached_property
    def periods(self) -> Periods:
        return periods_of(self.timeline, self.source.period)

    def without_regular_blanks(self) -> "Series":
        """Drop the empty rows if the others are regular and less frequent, as weekly cases in a daily table are."""
        rows = np.flatnonzero(np.isfinite(self.values))
        gaps = np.diff(rows)
        is_less_frequent = len(gaps) > 1 and gaps.min() > 1 and 2 * (gaps == gaps.min()).sum() > len(gaps)
        if not is_less_frequent or self.periods.are_explicit:
            return self
        timeline = replace(self.timeline, times=[self.timeline.times[row] for row in rows], preceding=None)
        parts = {name: values[rows] for name, values in self.parts.items()}
        return replace(self, table=self.table.take(rows), timeline=timeline, values=self.values[rows], parts=parts)

    def time_label(self, row: int) -> str:
        return format_time(self.timeline.times[row])

    @property
    def column(self) -> str:
        """The name of the first column that the spec mentions. Errors point at its cells."""
        return next(iter(self.parts))

    @property
    def headings(self) -> list[str]:
        """The name of each column that the spec mentions, with the unit under it if the table has a row of units."""
        return [f"{name} {self.column_notes[name]}".rstrip() for name in self.parts]

    @property
    def title(self) -> str:
        """The file and the spec, as messages name the series."""
        return f"{self.table.path}: {self.spec.text!r}"

    def fail(self, row: int, problem: str) -> NoReturn:
        """Raise an error that points at the series' cell in `row`."""
        worked_out = f"{self.spec.text} is {self.values[row]:,.10g}; " * (self.is_formula or len(self.parts) > 1)
        self.table.fail(row, self.column, self.source.with_own_keys(worked_out + problem))

    def reject(self, wrong: Bool[np.ndarray, " rows"], problem: str) -> None:
        """Call `fail` for the first row that the mask `wrong` marks, if there is one."""
        if wrong.any():
            self.fail(int(wrong.argmax()), problem)


def preceding_total(series: Series) -> float:
    """Return the series' value in the row before `data.start`. A bad cell there gives NaN, as it is out of range."""
    if series.timeline.preceding is None:
        return np.nan
    table = replace(series.table, rows=[*series.timeline.preceding[1].rows, *series.table.rows])
    try:
        with taking_notes([]):
            cells = table.numbers_by_group(list(series.parts), counts=True, gaps=True)
    except PopctrlError:
        return np.nan
    first_row = dict(zip(series.parts, np.moveaxis(cells[:1], -1, 0), strict=True))
    return float(replace(series.formula, cells=first_row).total()[0])
