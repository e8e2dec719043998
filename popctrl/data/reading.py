"""From published tables to records: find the series, lay the model's steps over them, and settle their unit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.data import units
from popctrl.data.column_spec import (
    ARRIVING,
    CONTROL,
    CUMULATIVE,
    LEVEL,
    NEW,
    POPULATION,
    ColumnSpec,
    column_specs,
    require_distinct,
)
from popctrl.data.controls import applied_controls, place_control
from popctrl.data.incidence import counts_of, first_place
from popctrl.data.plausibility import note_doubts
from popctrl.data.read_summary import account_of
from popctrl.data.records import Arrivals, Records
from popctrl.data.series import Series, Tables
from popctrl.data.sources import Source, joined_sources
from popctrl.data.steps import Steps, choose_step
from popctrl.data.time_alignment import Placed, place_arrivals, place_levels
from popctrl.dynamics.base import Dynamics
from popctrl.tables.periods import periods_of
from popctrl.tables.reader import Layout

Columns = Mapping[str, str | Sequence[str]]
Rows = Float[np.ndarray, " rows"]


def read_records(
    dynamics: Dynamics,
    path: str | Path | Any,
    columns: Columns | None = None,
    *,
    population: float | str | None = None,
    controls: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    new: Columns | None = None,
    cumulative: Columns | None = None,
    where: Mapping[str, Any] | None = None,
    pivot: Mapping[str, str] | None = None,
    weeks: str | None = None,
    until: str | None = None,
    period: str | None = None,
    step: str | float | None = None,
    unit: str | None = None,
    missing: Sequence[str] | None = None,
    join: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
    pool_corrections: bool = True,
) -> Records:
    """Read a CSV, TSV, xlsx or Parquet file, perhaps gzipped, or a DataFrame.

    The result's `account` says what was read. Each further assumption is raised as a `PopctrlWarning`. Wherever a
    state or control is given a column, a formula of columns or a list to add up will do too.

    Args:
        path: the file, or the DataFrame itself.
        columns: for each state whose level is observed, its column. With no counts of any kind, every
            state has a column of its own name.
        population: the whole, as a number or a column. States without a column hold the remainder.
        controls: the column of each control. Where the strength is fixed, the last control left out takes the rest.
        time: the column of times, or those of the year and the week; by default the first that looks like one.
        start: the first time to keep.
        end: the last time to keep.
        day_first: whether 01/02/2024 is in February, where the dates leave that open.
        decimal: "." or ",", where the numbers leave that open.
        sheet: of a workbook, where several have the columns.
        new: for each state whose arrivals are counted, the column of those in the row's period.
        cumulative: likewise, the column of all arrivals so far.
        where: the value, or the values, that a column must have for its row to be kept.
        pivot: `names` and `values`, the columns of a long table's labels and numbers.
        weeks: "iso" or "mmwr".
        until: the column of the last day of each row's period.
        period: whether a row's new cases are those "ending" or "starting" at its time, or all "since_last" row.
        step: the model's, such as "1d" or "1w". By default it is a fitted model's own, or else the rows' spacing.
        unit: "counts", "shares", "percent" or "per_100k".
        missing: further words that stand for no value in a cell.
        join: further tables, each a mapping with a `path` and its own settings. They are merged by time.
        pool_corrections: False leaves each negative count out, so that no row depends on a later one.
    """
    requests = column_specs(dynamics, {LEVEL: columns, NEW: new, CUMULATIVE: cumulative, CONTROL: controls})
    joined = joined_sources(dynamics, join)
    everything = [*requests, *(request for source in joined for request in source.requests)]
    if all(request.role == CONTROL for request in everything):
        requests = [ColumnSpec(LEVEL, name, (name,)) for name in dynamics.state_names] + requests
    require_distinct(everything)
    validate.names(LEVEL, [term for request in requests if request.role == LEVEL for term in request.terms], 0)
    requests += _population_column(dynamics, population)
    layout = Layout(path, time, start, end, day_first, decimal, sheet, where, pivot, weeks, until, missing)
    is_a_sample = population is None and not any(request.role in ARRIVING for request in everything)
    tables = Tables([Source(layout, requests, unit, period), *joined], omits_zeros=is_a_sample)
    return _Assembly(dynamics, tables, step).records(population, validate.flag("pool_corrections", pool_corrections))


def _population_column(dynamics: Dynamics, population: float | str | None) -> list[ColumnSpec]:
    if population is not None and not dynamics.on_simplex:
        raise SettingError("population", "this model's states are no shares, so each column is read as it is. Drop it.")
    if population is not None and not isinstance(population, str):
        validate.positive("population", population)
    return [ColumnSpec(POPULATION, POPULATION, (population,))] if isinstance(population, str) else []


class _Assembly:
    def __init__(self, dynamics: Dynamics, tables: Tables, step: object) -> None:
        self.dynamics, self.tables, self.series = dynamics, tables, tables.series()
        self.levels, self.arriving = self._in_role(LEVEL), self._in_role(*ARRIVING)
        self._require_distinct_columns()
        timeline = tables.readings[0].timeline
        periods = periods_of(timeline, tables.sources[0].period)
        own = [series for series in self.arriving if not series.source.key]
        self.starts_at_a_level = any(not series.source.key for series in self.levels) or not own
        begin = min((first_place(series) for series in own), default=0.0)
        chosen = choose_step(dynamics, step, timeline, periods, bool(own))
        self.steps = Steps.over(chosen, timeline, periods, self.starts_at_a_level, begin)

    def _in_role(self, *roles: str) -> list[Series]:
        return [series for series in self.series if series.request.role in roles]

    def _require_distinct_columns(self) -> None:
        plain = [series for series in self.levels if not series.is_formula and len(series.parts) == 1]
        places = [(series.source.key, series.reading.table.column(series.column)) for series in plain]
        if len(set(places)) < len(places):
            names = [series.column for series in plain]
            raise PopctrlError(f"{plain[0].reading.table.path}: two of {names} name the same column.")

    def records(self, population: float | str | None, pools: bool) -> Records:
        counted, size = [*self.levels, *self.arriving], self._size(population)
        for series in self.levels:
            advice = "If it counts new cases, with corrections, use data.new"
            series.refuse((series.values < 0) & self.dynamics.on_simplex, f"a count cannot be negative. {advice}")
        found = self._units(counted, size is not None)
        for series in counted:
            note_doubts(self.dynamics, series, self.steps.rows)
        levels = [place_levels(series, self.steps) for series in self.levels]
        arriving = [place_arrivals(series, counts_of(series, pools), self.steps) for series in self.arriving]
        for column, unit in zip(arriving, found[len(levels) :], strict=True):
            if self.dynamics.on_simplex:
                units.require_possible(column, unit, size)
        values, totals = self._table_of_levels(levels, found[: len(levels)], size)
        spans = self._by_state(levels, [column.spans for column in levels], 1).astype(int)
        are_counts = (size is not None or found[0].whole is None) and not (values < 0).any()
        controls = [self._control(series) for series in self._in_role(CONTROL)]
        records = Records(
            self.steps.labels,
            torch.from_numpy(values),
            torch.from_numpy(totals),
            applied_controls(self.dynamics, controls, self.steps.rows),
            are_counts,
            self.dynamics.on_simplex,
            _arrivals(arriving, found[len(levels) :], size),
            torch.from_numpy(spans) if (spans > 1).any() else None,
            None if self.steps.step.duration is None else str(self.steps.step.duration),
        )
        described = dict(zip([*levels, *arriving], found, strict=True))
        account = account_of(self.dynamics, self.tables, self.steps, described, controls, population)
        return replace(records, account=account)

    def _size(self, population: float | str | None) -> Rows | None:
        """The population at each step. One without a row has that of the row before."""
        if not isinstance(population, str):
            return None if population is None else np.full(self.steps.rows, float(population))
        (series,) = self._in_role(POPULATION)
        series.refuse(~(series.values > 0), "the population must be a number above 0")
        periods = series.periods
        at = self.steps.of_stamps(periods.stamps) if self.starts_at_a_level else self.steps.of_edges(periods.ends)
        latest = np.searchsorted(at, np.arange(self.steps.rows) + self.steps.tolerance) - 1
        return series.values[np.maximum(latest, 0)]

    def _units(self, counted: Sequence[Series], has_population: bool) -> list[units.Unit]:
        if not self.dynamics.on_simplex:
            if any(series.source.unit not in (None, "counts") for series in counted):
                raise SettingError("unit", "this model's states are no shares. Convert the column with a formula.")
            return [units.Unit("the model's own unit", None)] * len(counted)
        found = units.units_of(counted, len(self.dynamics.state_names), has_population)
        in_counts = [series for series, unit in zip(counted, found, strict=True) if unit.whole is None]
        is_a_sample = len(in_counts) == len(self.levels) == len(self.dynamics.state_names) and not self.arriving
        if in_counts and not (has_population or is_a_sample):
            names = ", ".join(dict.fromkeys(series.request.name for series in counted))
            raise SettingError(
                "population",
                f"is needed, because only {names} have columns. Give its size, as in data.population=50000, "
                "or set data.unit if the cells are no counts.",
            )
        return found

    def _by_state(self, levels: Sequence[Placed], columns: Sequence[Rows], fill: float) -> Float[np.ndarray, "rows d"]:
        table = np.full((self.steps.rows, len(self.dynamics.state_names)), fill, dtype=float)
        for level, column in zip(levels, columns, strict=True):
            table[:, self.dynamics.state_names.index(level.series.request.name)] = column
        return table

    def _table_of_levels(
        self, levels: Sequence[Placed], found: Sequence[units.Unit], size: Rows | None
    ) -> tuple[Float[np.ndarray, "rows d"], Rows]:
        """The levels, and each row's whole."""
        whole = np.ones(self.steps.rows) if size is None else size
        if levels and all(unit.whole is not None for unit in found):
            shares = self._by_state(levels, [*map(units.in_one_unit, levels, found, [None] * len(levels))], np.nan)
            return shares * (whole / units.totals_of_shares(levels, shares))[:, None], whole
        values = self._by_state(levels, [*map(units.in_one_unit, levels, found, [size] * len(levels))], np.nan)
        if size is not None:
            units.require_within(levels, values, size)
        elif levels and self.dynamics.on_simplex:  # samples, each of its own size
            sums = values.sum(1)
            whole = np.where(sums > 0, sums, np.nan)
        return values, whole

    def _control(self, series: Series) -> Placed:
        """Beside new cases alone, a row's control is in force in the row's period. Otherwise it is from then on."""
        periods = series.periods
        has_period = not self.starts_at_a_level and any(other.source is series.source for other in self.arriving)
        is_monthly = self.steps.step.by_month and periods.are_months
        begins = periods.begins if has_period else periods.first_days if is_monthly else periods.stamps
        return place_control(series, begins, self.steps, leading=not self.starts_at_a_level)


def _arrivals(columns: Sequence[Placed], found: Sequence[units.Unit], size: Rows | None) -> Arrivals | None:
    if not columns:
        return None
    values = [units.in_one_unit(column, unit, size) for column, unit in zip(columns, found, strict=True)]
    return Arrivals(
        tuple(column.series.request.name for column in columns),
        torch.from_numpy(np.stack(values, 1)),
        torch.from_numpy(np.stack([column.spans for column in columns], 1)),
    )
