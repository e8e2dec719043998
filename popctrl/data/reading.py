"""`read_records`, which turns published tables into `Records`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.data.alignment.aligned_series import AlignedSeries, align_incidence, align_levels
from popctrl.data.alignment.controls import align_control, applied_controls
from popctrl.data.alignment.incidence import counts_of, first_period_start
from popctrl.data.alignment.shock_strengths import gamma_specs, shock_strengths
from popctrl.data.alignment.time_grid import TimeGrid, choose_step
from popctrl.data.columns.absent_rows import with_absent_rows
from popctrl.data.columns.series import Series, Values
from popctrl.data.columns.shared_cells import counted_once
from popctrl.data.columns.sources import Source, joined_sources
from popctrl.data.columns.specs import CONTROL, GAMMA, INCIDENCE, LEVEL, POPULATION, column_specs, complete_specs
from popctrl.data.columns.tables import Tables
from popctrl.data.past_versions import versions_of
from popctrl.data.read_summary import read_summary
from popctrl.data.records import Records
from popctrl.data.table_columns import selection, table_columns
from popctrl.data.units.column_units import in_persons, warn_if_percent_is_misread
from popctrl.data.units.conversion import arrivals_of, levels_of
from popctrl.data.units.inference import with_units
from popctrl.data.units.observable_columns import read_as_it_is, with_observable_columns
from popctrl.data.units.plausibility import warn_if_implausible
from popctrl.data.units.population_table import looked_up_population
from popctrl.dynamics.base import Dynamics
from popctrl.tables.layout import Layout
from popctrl.tables.times.periods import periods_of
from popctrl.tables.times.timeline import Timeline, positions

Columns = Mapping[str, str | Sequence[str]]


def read_records(
    dynamics: Dynamics,
    path: str | Path | Any,
    columns: Columns | None = None,
    *,
    population: float | str | Mapping[str, Any] | None = None,
    controls: Mapping[str, str] | str | None = None,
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
    sum_over: str | Sequence[str] | None = None,
    absent: str | None = None,
    time_zone: str | None = None,
    gamma: float | str | None = None,
    as_of: str | None = None,
    known_on: str | float | None = None,
    triangle: bool | str = False,
    line_list: bool = False,
) -> Records:
    """Read a CSV, TSV, xlsx or Parquet file, perhaps gzipped, or a DataFrame.

    The result's `account` says what was read, and each further assumption is raised as a `PopctrlWarning`. In the
    place of a column, a state or control may be given a formula of columns, or a list of columns to add up.

    Args:
        path: the file, or the DataFrame itself.
        columns: the column of each state, group of states or observable whose level (prevalence) is observed. If no
            counts of any kind are named, every state has a column of its own name.
        population: the population's size, as a number or a column. States without a column hold the remainder.
            Or a mapping with the `path` and the `column` of a second table, in which the kept rows' labels are found.
        controls: the column of each control. If their sum is fixed, the last one left out takes the remainder.
            Or the one column whose cells name the control that is in force, such as a tier.
        time: the column of times, or those of the year and the week; by default the first that looks like one.
        start: the first time to keep.
        end: the last time to keep.
        day_first: whether 01/02/2024 is in February, where the dates leave that open.
        decimal: "." or ",", where the numbers leave that open.
        sheet: the sheet of a workbook, if several have the columns.
        new: for each state whose incidence is observed, the column of those who entered it in the row's period.
        cumulative: for such a state, the column of all who have entered it so far.
        where: the value, or the values, that a column must have for its row to be kept.
        pivot: `names` and `values`, the columns of a long table's labels and numbers.
        weeks: "iso" or "mmwr".
        until: the column of the last day of each row's period.
        period: whether a row's new cases are those "ending" or "starting" at its time, or all "since_last" row.
        step: the model's step, such as "1d" or "1w". By default it is a fitted model's, or the rows' spacing.
        unit: "counts", "daily_mean", "shares", "percent", "per_1000", "per_100k" or "per_million".
        missing: further words that stand for no value in a cell.
        join: further tables, each a mapping with a `path` and its own settings. They are merged by time.
        pool_corrections: False leaves each negative count out, so that no row depends on a later one.
        sum_over: the columns of labels, such as ages, over which the rows of one time are added up.
        absent: whether a count that has no row is "zero" or "missing".
        time_zone: the zone, such as "Europe/Berlin", to which times that have a zone are converted.
        gamma: the strength of the shock from a row to the next, as a number or a column. A one-step fit reads it.
        as_of: the column that dates each version of the table, or a line list's column of the dates of report.
        known_on: the date whose version is read. By default it is the newest. The result's `versions` has the others.
        triangle: True if each series has a column for each delay, with what came in then; "cumulative" for totals.
        line_list: whether each row is one case, so that the rows are counted.
    """
    specs = column_specs(dynamics, {"columns": columns, "new": new, "cumulative": cumulative, "controls": controls})
    joined = joined_sources(dynamics, join)
    joined_specs = [spec for source in joined for spec in source.specs]
    size = 1.0 if isinstance(population, Mapping) else population  # a second table gives a number, further down
    specs = complete_specs(dynamics, specs, joined_specs, size) + gamma_specs(dynamics, gamma)
    layout = Layout(path, time, start, end, day_first, decimal, sheet, where, pivot, weeks, until, missing)
    layout = replace(layout, sum_over=sum_over, absent=absent, time_zone=time_zone)
    layout = replace(layout, as_of=as_of, known_on=known_on, triangle=triangle, line_list=line_list)
    is_a_sample = population is None and not any(
        s.role in INCIDENCE or s.is_observable for s in [*specs, *joined_specs]
    )
    tables = Tables([Source(layout, specs, unit, period), *joined], omits_zeros=is_a_sample)
    pools = validate.flag("pool_corrections", pool_corrections)
    if isinstance(population, Mapping):
        size, tables.population_source = looked_up_population(population, tables)
    return _build_records(dynamics, tables, step, size, gamma, pools)


def _build_records(
    dynamics: Dynamics,
    tables: Tables,
    step: object,
    population: float | str | None,
    gamma: float | str | None,
    pool_corrections: bool,
) -> Records:
    """Put every series of the tables on the model's steps, in one unit."""
    every = [with_absent_rows(counted_once(series)) for series in tables.series()]
    _require_distinct_columns(_in_role(every, LEVEL))
    uncounted = [series for series in every if not series.spec.is_count]
    counts = [series for series in every if series.spec.is_count]
    for series in counts:
        warn_if_percent_is_misread(series)
    grid = _time_grid(dynamics, tables, every, step)
    sizes = _population_sizes(population, counts, grid)
    for series in _in_role(counts, LEVEL):
        advice = "If it counts new cases, with corrections, use data.new"
        series.reject((series.values < 0) & dynamics.on_simplex, f"a count cannot be negative. {advice}")
    counted = with_units(dynamics, _in_role(counts, LEVEL) + _in_role(counts, *INCIDENCE), sizes)
    for series in counted:
        warn_if_implausible(dynamics, series, grid.rows)
    uncounted = [read_as_it_is(series, counted) for series in uncounted]
    measured = _in_role(counted, LEVEL) + uncounted + _in_role(counted, *INCIDENCE)
    aligned = [_aligned(series, grid, pool_corrections) for series in measured]
    with_cases = [] if grid.has_levels else [series.source.key for series in _in_role(counted, *INCIDENCE)]
    controls = [align_control(series, grid, series.source.key in with_cases) for series in _in_role(every, CONTROL)]
    is_negative = any((own.values < 0).any() for own in aligned if own.series.spec.is_count)
    blank = Records(
        times=grid.labels,
        values=torch.empty(0),
        totals=torch.empty(0),
        controls=applied_controls(dynamics, controls, grid.rows),
        are_counts=(sizes is not None or (bool(counted) and counted[0].unit.whole is None)) and not is_negative,
        on_simplex=dynamics.on_simplex,
        step=None if grid.step.duration is None else str(grid.step.duration),
        account=read_summary(dynamics, tables, grid, aligned, controls, population, sizes),
        gamma=shock_strengths(gamma, _in_role(every, GAMMA), grid),
        population=None if sizes is None else float(sizes[-1]),
        columns=table_columns(aligned),
        selection=selection(tables),
        later_change=min(filter(None, (column.later_change for column in controls)), default=None),
        control_lag=0.0 if grid.has_levels else grid.offset / grid.step.length,
        end_lag=grid.offset / grid.step.length,
        rows_after_end=_rows_after_end(tables.readings[0].timeline, grid),
        overhang=grid.overhang,
    )

    def of_version(known: Sequence[Series]) -> Records:
        own = [_aligned(series, grid, pool_corrections, is_past=True) for series in known]
        return _with_observations(dynamics, blank, own, sizes)

    records = _with_observations(dynamics, blank, aligned, sizes)
    return replace(records, versions=versions_of(tables, measured, grid, records, of_version))


def _aligned(series: Series, grid: TimeGrid, pool_corrections: bool, is_past: bool = False) -> AlignedSeries:
    """Put a series on the steps. Only in a version that `is_past` may it have no value on them."""
    if is_past and np.isnan(series.values).all():
        return AlignedSeries.empty(series, grid)
    if series.spec.role == LEVEL:
        aligned = align_levels(series, grid)
    else:
        aligned = align_incidence(series, counts_of(series, pool_corrections), grid)
    return aligned if is_past else aligned.checked(grid)


def _with_observations(
    dynamics: Dynamics, records: Records, aligned: Sequence[AlignedSeries], sizes: Values | None
) -> Records:
    """Return the records with these series as their levels, observables and arrivals."""
    cases = [own for own in aligned if own.series.spec.role in INCIDENCE]
    arrivals = arrivals_of(dynamics, cases, sizes) if cases else None
    of_states = [own for own in aligned if own.series.spec.is_state_level]
    values, totals, spans = map(torch.from_numpy, levels_of(dynamics, of_states, sizes, len(records.times)))
    records = replace(
        records, values=values, totals=totals, arrivals=arrivals, spans=spans if (spans > 1).any() else None
    )
    return with_observable_columns(records, [own for own in aligned if own.series.spec.is_observable], sizes)


def _rows_after_end(timeline: Timeline, grid: TimeGrid) -> float:
    """Return the number of steps from the last time that `data.end` keeps to the table's own last time."""
    if timeline.cut_off is None:
        return 0
    return round(float(np.diff(grid.steps_at_timestamps(positions([timeline.times[-1], timeline.cut_off])))[0]), 6)


def _in_role(every: Sequence[Series], *roles: str) -> list[Series]:
    return [series for series in every if series.spec.role in roles]


def _require_distinct_columns(levels: Sequence[Series]) -> None:
    """Raise an error if two states read the same column, under names that differ in case or spacing."""
    plain = [series for series in levels if not series.is_formula and len(series.parts) == 1]
    if len({(series.source.key, series.table.column(series.column)) for series in plain}) < len(plain):
        raise PopctrlError(f"{plain[0].table.path}: two of {[series.column for series in plain]} name the same column.")


def _time_grid(dynamics: Dynamics, tables: Tables, every: Sequence[Series], step: object) -> TimeGrid:
    """Lay the model's steps over the times of the main table. Joined tables have no say in them."""
    timeline, main = tables.readings[0].timeline, [series for series in every if not series.source.key]
    timeline = next((series.timeline for series in main if series.absent_zeros), timeline)
    periods, incidence = periods_of(timeline, tables.sources[0].period), _in_role(main, *INCIDENCE)
    begin = min(map(first_period_start, incidence)) if incidence and not _in_role(main, LEVEL) else None
    return TimeGrid.over(choose_step(dynamics, step, timeline, periods, bool(incidence)), timeline, periods, begin)


def _population_sizes(population: float | str | None, every: Sequence[Series], grid: TimeGrid) -> Values | None:
    """Return the population's size at each step, if it is known. A step without a row keeps the size before it."""
    if not isinstance(population, str):
        return None if population is None else np.full(grid.rows, float(population))
    (series,) = _in_role(every, POPULATION)
    series.reject(~(series.values > 0), "the population must be a number above 0")
    series, periods = in_persons(series, _in_role(every, LEVEL, *INCIDENCE)), series.periods
    at = grid.steps_at_timestamps(periods.timestamps) if grid.has_levels else grid.steps_at_edges(periods.ends)
    latest = np.searchsorted(at, np.arange(grid.rows) + grid.tolerance) - 1
    return series.values[np.maximum(latest, 0)]
