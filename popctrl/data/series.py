"""The series that a user asks for, each worked out from the columns of one table or of several."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from jaxtyping import Bool, Float

from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import note, taking_notes
from popctrl.data.column_spec import CONTROL, CUMULATIVE, NEW, ColumnSpec
from popctrl.data.sources import Source
from popctrl.formulas.formula import Formula, Names
from popctrl.formulas.tokens import Mistake
from popctrl.tables.periods import Periods, periods_of
from popctrl.tables.reader import Reading, read_table
from popctrl.tables.table import Table

Values = Float[np.ndarray, " rows"]
Numbers = Mapping[tuple[int, str], Values]  # by the table and the name of the column
_SHOWN_ROWS = 8
_SIGNS = re.compile(r"[+*/^`]|\s-\s|\w\(")  # which suggest a formula


@dataclass(frozen=True)
class Series:
    """A value for each row of the table that holds its first column. `parts` are the columns as they stand."""

    request: ColumnSpec
    source: Source
    reading: Reading
    values: Values
    parts: Mapping[str, Values]
    is_formula: bool
    earlier: float = np.nan  # of a total: its value in the row before the range

    @cached_property
    def periods(self) -> Periods:
        return periods_of(self.reading.timeline, self.source.period)

    def in_its_own_rhythm(self) -> "Series":
        """Without its empty rows, if the others come at a slower pace, as weekly cases do in a daily table."""
        rows, timeline = np.flatnonzero(np.isfinite(self.values)), self.reading.timeline
        gaps = np.diff(rows)
        is_slower = len(gaps) > 1 and gaps.min() > 1 and 2 * (gaps == gaps.min()).sum() > len(gaps)
        if not is_slower or self.periods.are_named:
            return self
        table = replace(self.reading.table, rows=[self.reading.table.rows[row] for row in rows])
        timeline = replace(timeline, moments=[timeline.moments[row] for row in rows], before=None)
        return replace(
            self,
            reading=replace(self.reading, table=table, timeline=timeline),
            values=self.values[rows],
            parts={name: values[rows] for name, values in self.parts.items()},
        )

    @property
    def column(self) -> str:
        return next(iter(self.parts))

    @property
    def title(self) -> str:
        return f"{self.reading.table.path}: {self.request.text!r}"

    def fail(self, row: int, problem: str) -> NoReturn:
        worked_out = f"{self.request.text} is {self.values[row]:,.10g}; " * (self.is_formula or len(self.parts) > 1)
        self.reading.table.fail(row, self.column, self.source.worded(worked_out + problem))

    def refuse(self, wrong: Bool[np.ndarray, " rows"], problem: str) -> None:
        if wrong.any():
            self.fail(int(wrong.argmax()), problem)


def _formula_names(text: str) -> list[str]:
    """Empty if the text is no formula."""
    try:
        return Formula(text).names
    except Mistake:
        return []


def _columns(requests: Sequence[ColumnSpec]) -> tuple[list[str], list[str]]:
    """The columns that are most likely meant, and all that may be: `new-cases` is a name, or a difference."""
    texts = [text for request in requests for text in request.terms]
    likely = [name for text in texts for name in (_SIGNS.search(text) and _formula_names(text)) or [text]]
    return list(dict.fromkeys(likely)), [*texts, *(name for text in texts for name in _formula_names(text))]


@dataclass(frozen=True)
class _Asked:
    """A request's terms, each a column's name or a formula, and the table that holds each column."""

    request: ColumnSpec
    terms: Sequence[Formula | str]
    holders: Mapping[str, int]


class Tables:
    """The main table, and those joined to it. A name is sought in the table that asks for it, then in the others."""

    def __init__(self, sources: Sequence[Source], omits_zeros: bool) -> None:
        self.sources, self.readings = sources, list[Reading]()
        shared = _columns(sources[0].requests)
        for source in sources:
            counted = [request for request in source.requests if request.role != CONTROL]
            expected = _columns(counted or source.requests)[0]
            unfound = [name for name in shared[0] if not self._holders(name)]
            if not (expected or unfound):
                raise SettingError(source.key, "nothing is read from this table. Use its columns, or drop it.")
            possible = [*_columns(source.requests)[1], *shared[1]]
            with source.speaking():
                self.readings.append(read_table(source.layout, expected or unfound, possible, omits_zeros=omits_zeros))
                self._require_same_kind_of_time(self.readings[-1])

    def _require_same_kind_of_time(self, reading: Reading) -> None:
        main, other = self.readings[0].timeline, reading.timeline
        if reading is self.readings[0]:
            return
        for table, timeline in ((self.readings[0].table, main), (reading.table, other)):
            if timeline.column is None:
                raise SettingError("time", f"tables are joined by time, and {table.path} shows no column of times.")
        if main.is_dated != other.is_dated or (main.unit and other.unit and not main.unit.equals(other.unit)):
            raise SettingError(
                "time", f"cannot match its times ({other.meaning}) with the main table's ({main.meaning})."
            )

    def _holders(self, name: str, home: int = 0) -> list[int]:
        order = sorted(range(len(self.readings)), key=lambda index: index != home)
        return [index for index in order if self.readings[index].table.matches(name)]

    def series(self) -> list[Series]:
        asked = []
        for home, source in enumerate(self.sources):
            for request in source.requests:
                terms = self._formulas(request, home)
                holders = {name: self._holders(name, home)[0] for term in terms for name in _names(term)}
                asked.append(_Asked(request, terms, holders))
        counts = self._numbers([each for each in asked if each.request.role != CONTROL], are_controls=False)
        controls = self._numbers([each for each in asked if each.request.role == CONTROL], are_controls=True)
        return [self._series(each, controls if each.request.role == CONTROL else counts) for each in asked]

    def _formulas(self, request: ColumnSpec, home: int) -> list[Formula | str]:
        """Each term as a column's name, or else as a formula."""
        headers = [name for reading in self.readings for name in reading.table.header if name]
        terms: list[Formula | str] = []
        for text in request.terms:
            names = _formula_names(text)
            is_whole = bool(names) and all(self._holders(name) for name in names if name != "pi")
            if text in headers or (self._holders(text) and (names == [text] or not is_whole)):
                terms.append(text)
            elif is_whole or _SIGNS.search(text):
                terms.append(Formula.of(request.key, text, Names([*headers, *filter(self._holders, names)])))
            else:
                paths = " or ".join(reading.table.path for reading in self.readings[home:] or self.readings)
                raise PopctrlError(f"{paths} has no column {text!r}. {suggest(text, dict.fromkeys(headers))}")
        return terms

    def _numbers(self, asked: Sequence[_Asked], are_controls: bool) -> Numbers:
        """The columns of a table are read together, so that one may settle the decimal mark for all."""
        found = {}
        for index, (source, reading) in enumerate(zip(self.sources, self.readings, strict=True)):
            names = list(dict.fromkeys(name for each in asked for name, k in each.holders.items() if k == index))
            table, are_counts = reading.table, not are_controls and source.unit in (None, "counts")
            with source.speaking():
                columns = list(table.numbers(names, counts=are_counts, gaps=True).T) if names else []
                for name, values in zip(names, columns, strict=True):
                    table.refuse([np.isnan(values).all()], name, "this column has no numbers in the rows that are used")
                    if not are_controls:
                        _note_missing(table, name, values)
                    found[index, name] = values
        return found

    def _series(self, asked: _Asked, numbers: Numbers) -> Series:
        request, terms, places = asked.request, asked.terms, asked.holders
        if not places:
            raise SettingError(request.key, f"got {request.text!r}; name a column, or give a formula of columns.")
        first = next(iter(places.values()))
        parts = {name: self._aligned(numbers[index, name], index, first) for name, index in places.items()}
        is_formula = any(isinstance(term, Formula) for term in terms)
        series = Series(request, self.sources[first], self.readings[first], _sum(terms, parts), parts, is_formula)
        series.refuse(np.isinf(series.values), "a number is needed. Is something divided by 0?")
        series.refuse(np.isnan(series.values).all(keepdims=True), "no row has all the columns that it needs")
        if request.role == CUMULATIVE:
            return replace(series, earlier=_earlier(series, terms))
        return series.in_its_own_rhythm() if request.role == NEW else series

    def _aligned(self, values: Values, holder: int, onto: int) -> Values:
        """At the times of another table."""
        if holder == onto:
            return values
        import pandas as pd

        times, wanted = (self.readings[index].timeline.moments for index in (holder, onto))
        return pd.Series(values, pd.Index(times)).reindex(pd.Index(wanted)).to_numpy(copy=True)


def _note_missing(table: Table, name: str, values: Values) -> None:
    rows = np.flatnonzero(np.isnan(values)).tolist()
    lines = sorted({table.line(row, name) for row in rows})
    if rows:
        shown = ", ".join(map(str, lines[:_SHOWN_ROWS])) + " and others" * (len(lines) > _SHOWN_ROWS)
        note(f"{table.path}: column {name!r} has {len(rows)} missing cell(s), in row {shown}.")


def _names(term: Formula | str) -> list[str]:
    return term.names if isinstance(term, Formula) else [term]


def _sum(terms: Sequence[Formula | str], parts: Mapping[str, Values]) -> Values:
    """Missing wherever a column is."""
    columns = {name: torch.from_numpy(values) for name, values in parts.items()}
    total = sum(term(columns) if isinstance(term, Formula) else columns[term] for term in terms)
    return np.where(np.isnan(list(parts.values())).any(0), np.nan, torch.as_tensor(total).numpy())


def _earlier(series: Series, terms: Sequence[Formula | str]) -> float:
    """That row lies outside the range, so a cell of it that cannot be read is only missing."""
    table, before = series.reading.table, series.reading.timeline.before
    if before is None:
        return np.nan
    try:
        with taking_notes([]):
            cells = replace(table, rows=[*before[1].rows, *table.rows]).numbers(
                list(series.parts), counts=True, gaps=True
            )
    except PopctrlError:
        return np.nan
    return float(_sum(terms, dict(zip(series.parts, cells[:1].T, strict=True)))[0])
