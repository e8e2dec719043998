"""Reads the main table and the joined ones, and computes from their columns each series that the user asks for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import note
from popctrl.data.columns.formulas import Cells, ColumnFormula
from popctrl.data.columns.joined_rows import read_joined, warn_of_other_labels
from popctrl.data.columns.series import Series, Values, preceding_total
from popctrl.data.columns.sources import Source
from popctrl.data.columns.specs import APPLIED, CUMULATIVE, LEVEL, NEW, ColumnSpec
from popctrl.formulas.formula import Formula, Names
from popctrl.formulas.tokens import FormulaError
from popctrl.tables.reader import read_table
from popctrl.tables.sorting import SortedTable
from popctrl.tables.table import Table

Numbers = Mapping[tuple[int, str], Cells]  # parsed columns, by the index of their table and their name
_SHOWN_ROWS = 8
_OPERATORS = re.compile(r"[+*/^`]|\s-\s|\w\(")  # text with one of these is probably a formula, not a column's name
_NOT_A_COUNT = (
    "is computed for each row, and is a ratio or holds a constant, so data.sum_over cannot add it up. Give a count, "
    "and the groups' sizes as data.population."
)
_NOT_LINEAR = (
    "uses several tables, so it can only be computed after data.sum_over, and it is not linear in the columns that are "
    "added up. Put its columns in one table."
)


def _formula_names(text: str) -> list[str]:
    """Return the names in a formula, or an empty list if `text` is not a valid formula."""
    try:
        return Formula(text).names
    except FormulaError:
        return []


def _require_backticks(key: str, text: str, headers: Sequence[str]) -> None:
    """Raise an error that shows the cure, if `text` would be a formula with backticks around its columns' names."""
    odd = [name for name in headers if _formula_names(name) != [name] and re.search(r"[^\W\d]", name)]
    patterns = [rf"(?<!\w){re.escape(name)}(?!\w)" for name in sorted(odd, key=len, reverse=True)]
    quoted = re.sub("|".join(["`[^`]*`", *patterns]), lambda match: f"`{match[0].strip('`')}`", text)
    if quoted != text and _formula_names(quoted):
        problem = "in a formula, a column's name with spaces or signs goes in backticks."
        raise SettingError(key, f'{problem} In a YAML file, write "{quoted}" with the quotes.') from None


def _column_names(specs: Sequence[ColumnSpec]) -> tuple[list[str], list[str]]:
    """Return the names of the columns that the specs probably mean, and all names that they could mean.

    The two differ because text such as `new-cases` may be one column's name, or the difference of two columns.
    """
    texts = [text for spec in specs for text in spec.terms]
    likely = [name for text in texts for name in (_OPERATORS.search(text) and _formula_names(text)) or [text]]
    return list(dict.fromkeys(likely)), [*texts, *(name for text in texts for name in _formula_names(text))]


@dataclass(frozen=True)
class _ParsedSpec:
    """A spec whose terms are parsed as names of columns or as formulas.

    `holders` gives the index of the table that holds each column.
    """

    spec: ColumnSpec
    terms: Sequence[Formula | str]
    holders: Mapping[str, int]


class Tables:
    """The main table and those joined to it, all read.

    A column is looked for first in the table whose settings mention it, and then in the others.
    `population_source` says in words where a population comes from that was looked up in yet another table.
    """

    population_source = ""

    def __init__(self, sources: Sequence[Source], omits_zeros: bool) -> None:
        self.sources, self.readings, self.omits_zeros = sources, list[SortedTable](), omits_zeros
        shared = _column_names(sources[0].specs)
        for source in sources:
            counted = [spec for spec in source.specs if spec.role not in APPLIED]
            expected = _column_names(counted or source.specs)[0]
            unfound = [name for name in shared[0] if not self._holders(name)]
            if not (expected or unfound):
                raise SettingError(source.key, "nothing is read from this table. Use its columns, or drop it.")
            possible = [*_column_names(source.specs)[1], *shared[1]]
            names, period = expected or unfound, source.period
            read = partial(read_table, expected=names, possible=possible, omits_zeros=omits_zeros, period=period)
            with source.using_own_keys():
                self.readings.append(read_joined(source, sources[0], read) if source.key else read(source.layout))
                self._require_same_kind_of_time(self.readings[-1])
            if source.key:
                warn_of_other_labels(source, self.readings[-1], sources[0], self.readings[0])
        main = self.readings[0].timeline
        self.readings = [replace(each, timeline=each.timeline.on_clock_of(main)) for each in self.readings]

    def _require_same_kind_of_time(self, reading: SortedTable) -> None:
        """Raise an error unless the times of a table can be matched with the main table's."""
        main, other = self.readings[0].timeline, reading.timeline
        if reading is self.readings[0]:
            return
        for table, timeline in ((self.readings[0].table, main), (reading.table, other)):
            if timeline.column is None:
                advice = " A table of populations goes in data.population={path:FILE,column:NAME}."
                problem = f"tables are joined by time, and {table.path} shows no column of times."
                raise SettingError("time", problem + advice * (timeline is other))
        if main.is_dated != other.is_dated or (main.unit and other.unit and not main.unit.equals(other.unit)):
            problem = f"cannot match its times ({other.description}) with the main table's ({main.description})."
            raise SettingError("time", problem)

    def _holders(self, name: str, home: int = 0) -> list[int]:
        """Return the indices of the tables that have a column `name`, with the table `home` first."""
        order = sorted(range(len(self.readings)), key=lambda index: index != home)
        return [index for index in order if self.readings[index].table.matches(name)]

    def series(self) -> list[Series]:
        """Return the series of every column spec of every table."""
        parsed = []
        for home, source in enumerate(self.sources):
            for spec in source.specs:
                terms = self._parse_terms(spec, home)
                holders = {name: self._holders(name, home)[0] for term in terms for name in _names(term)}
                parsed.append(_ParsedSpec(spec, terms, holders))
        measured = [each for each in parsed if each.spec.role not in APPLIED]
        counts = self._numbers([each for each in measured if each.spec.is_count], are_controls=False)
        others = self._numbers([each for each in measured if not each.spec.is_count], False, may_be_counts=False)
        applied = [each for each in parsed if each.spec.role in APPLIED and not each.spec.labels]
        controls = self._numbers(applied, are_controls=True)
        by_role = [
            controls if each.spec.role in APPLIED else counts if each.spec.is_count else others for each in parsed
        ]
        by_role = [self._named(each) if each.spec.labels else own for each, own in zip(parsed, by_role, strict=True)]
        return list(map(self._series, parsed, by_role))

    def _named(self, parsed: _ParsedSpec) -> Numbers:
        """Parse a column of controls' names. A cell gives 1 if it has the spec's own, and 0 if it has another."""
        spec = parsed.spec
        if isinstance(parsed.terms[0], Formula):
            raise SettingError(spec.role, f"got {spec.text!r}; give a column of names, or {{control: formula}}.")
        ((name, index),) = parsed.holders.items()
        with self.sources[index].using_own_keys():
            places = (table := self.readings[index].table).shared_numbers([name], spec.labels)
            table.reject([np.isnan(places).all()], name, "this column names no control in the rows that are used")
        return {(index, name): np.where(np.isnan(places), np.nan, places == spec.labels.index(spec.name))}

    def _parse_terms(self, spec: ColumnSpec, home: int) -> list[Formula | str]:
        """Return each term of a spec as the name of a column if there is such a column, or else as a formula."""
        headers = [name for reading in self.readings for name in reading.table.header if name]
        terms: list[Formula | str] = []
        for text in spec.terms:
            names = _formula_names(text)
            has_all_columns = bool(names) and all(self._holders(name) for name in names if name != "pi")
            if text in headers or (self._holders(text) and (names == [text] or not has_all_columns)):
                terms.append(text)
            elif has_all_columns or _OPERATORS.search(text):
                try:
                    terms.append(Formula.of(spec.key, text, Names([*headers, *filter(self._holders, names)])))
                except SettingError:
                    _require_backticks(spec.key, text, headers)
                    raise
            else:
                paths = " or ".join(reading.table.path for reading in self.readings[home:] or self.readings)
                raise PopctrlError(f"{paths} has no column {text!r}. {suggest(text, dict.fromkeys(headers))}")
        return terms

    def _numbers(self, parsed: Sequence[_ParsedSpec], are_controls: bool, may_be_counts: bool = True) -> Numbers:
        """Parse the columns that the specs use. Those of one table are parsed together, with one decimal mark."""
        found = {}
        for index, (source, reading) in enumerate(zip(self.sources, self.readings, strict=True)):
            names = list(dict.fromkeys(name for each in parsed for name, k in each.holders.items() if k == index))
            if not names:
                continue
            table, are_counts = reading.table, may_be_counts and source.unit in (None, "counts")
            with source.using_own_keys():
                if are_controls:
                    numbers = table.shared_numbers(names)[:, None]
                else:
                    numbers = table.numbers_by_group(names, counts=are_counts, gaps=True)
                for name, cells in zip(names, np.moveaxis(numbers, -1, 0), strict=True):
                    values = cells.sum(1)
                    table.reject([np.isnan(values).all()], name, "this column has no numbers in the rows that are used")
                    if not are_controls:
                        _note_missing(table, name, values)
                    found[index, name] = cells
        return found

    def _series(self, parsed: _ParsedSpec, numbers: Numbers) -> Series:
        """Compute one series from the parsed columns, at the times of the table that holds its first column."""
        spec, terms, holders = parsed.spec, parsed.terms, parsed.holders
        if not holders:
            raise SettingError(spec.key, f"got {spec.text!r}; name a column, or give a formula of columns.")
        first = next(iter(holders.values()))
        parts = {name: self._reindexed(numbers[index, name].sum(1), index, first) for name, index in holders.items()}
        formula = ColumnFormula(terms, {name: numbers[index, name] for name, index in holders.items()})
        if len(set(holders.values())) > 1:  # the groups of two tables cannot be matched, so each is added up first
            summed = [name for name, cells in formula.cells.items() if cells.shape[1] > 1]
            formula = ColumnFormula(terms, {name: values[:, None] for name, values in parts.items()})
            if summed and not formula.is_linear_in(summed):
                raise SettingError(spec.key, f"{spec.text!r} {_NOT_LINEAR}")
        elif not formula.can_be_added_up():
            raise SettingError(spec.key, f"{spec.text!r} {_NOT_A_COUNT}")
        tables = {name: self.readings[index].table for name, index in holders.items()}
        notes = {name: table.units.get(table.header[table.column(name)], "") for name, table in tables.items()}
        percent = [name for name, table in tables.items() if table.has_percent_signs(name)]
        source, reading = self.sources[first], self.readings[first]
        if spec.role not in (NEW, LEVEL) and any(table.is_counted for table in tables.values()):
            problem = "cannot come from a line list, whose rows are counted. Use data.new, a number, or a joined table."
            raise SettingError(spec.key, problem)
        values = formula.total()
        series = Series(spec, source, reading.table, reading.timeline, values, parts, formula, notes, percent, holders)
        series.reject(np.isinf(series.values), "a number is needed. Is something divided by 0?")
        series.reject(np.isnan(series.values).all(keepdims=True), "no row has all the columns that it needs")
        if spec.role == CUMULATIVE:
            return replace(series, preceding_total=preceding_total(series))
        return series.without_regular_blanks() if spec.role == NEW and source.layout.absent != "zero" else series

    def _reindexed(self, values: Values, holder: int, onto: int) -> Values:
        """Reindex a column of the table `holder` to the times of the table `onto`, with NaN where it has none."""
        if holder == onto:
            return values
        import pandas as pd

        times, wanted = (self.readings[index].timeline.times for index in (holder, onto))
        return pd.Series(values, pd.Index(times)).reindex(pd.Index(wanted)).to_numpy(copy=True)


def _note_missing(table: Table, name: str, values: Values) -> None:
    rows = np.flatnonzero(np.isnan(values)).tolist()
    lines = sorted({table.line(row, name) for row in rows})
    if rows:
        shown = ", ".join(map(str, lines[:_SHOWN_ROWS])) + " and others" * (len(lines) > _SHOWN_ROWS)
        note(f"{table.path}: column {name!r} has {len(rows)} missing cell(s), in row {shown}.")


def _names(term: Formula | str) -> list[str]:
    return term.names if isinstance(term, Formula) else [term]
