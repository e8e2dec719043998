"""The read summary: what was read from the tables, in words that let a user check it before any fit."""

from collections.abc import Sequence

import numpy as np

from popctrl.core.errors import so_many
from popctrl.data.alignment.aligned_series import AlignedSeries
from popctrl.data.alignment.time_grid import TimeGrid
from popctrl.data.columns.series import Values
from popctrl.data.columns.specs import CUMULATIVE, LEVEL
from popctrl.data.columns.tables import Tables
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.tables.durations import format_time

_MOST_NAMES = 12  # further series of a table are only counted


def read_summary(
    dynamics: Dynamics,
    tables: Tables,
    grid: TimeGrid,
    counted: Sequence[AlignedSeries],
    controls: Sequence[AlignedSeries],
    population: float | str | None,
    sizes: Values | None,
) -> str:
    """Return the text of `Records.account`: a paragraph for each table, and a line on the model's steps."""
    lines: list[str] = []
    for source, reading in zip(tables.sources, tables.readings, strict=True):
        times, own = reading.timeline.times, [column for column in counted if column.series.source is source]
        details = [f"time: {reading.timeline.description}; {format_time(times[0])} to {format_time(times[-1])}"]
        periods = [column.series.periods.description for column in own if column.series.spec.role != LEVEL]
        details += [f"a row's period: {', or '.join(dict.fromkeys(periods))}"] * bool(periods)
        details += [_describe_counts(dynamics, column) for column in own[:_MOST_NAMES]]
        details += [f"and {len(own) - _MOST_NAMES} more columns"] * (len(own) > _MOST_NAMES)
        details += [_describe_control(column) for column in controls if column.series.source is source]
        heading = f"{'Joined' if source.key else 'Read'} {reading.table.path}: {reading.summary}."
        lines += map(source.with_own_keys, [heading, *(f"  {line}." for line in details)])
    origin = repr(population) if isinstance(population, str) else tables.population_source
    return "\n".join([*lines, _describe_steps(dynamics, grid, counted, origin, sizes)])


def _describe_counts(dynamics: Dynamics, column: AlignedSeries) -> str:
    """Say how a series of counts was read: its meaning, its period, its unit and its number of values."""
    spec, unit, seen = column.series.spec, column.series.unit, np.isfinite(column.values)
    longest, shortest = column.spans[seen].max(), column.spans[seen].min()
    span = f"{shortest}{f' to {longest}' * bool(longest > shortest)} steps"
    if spec.role == LEVEL:
        kind = "level (prevalence)" if spec.is_count else "value"
        meaning = f"the {kind} of {spec.name}" + f", as a mean over {span}" * bool(longest > 1)
    else:
        kind = "the total of all arrivals" if spec.role == CUMULATIVE else "new arrivals (incidence)"
        meaning = f"{kind} in {spec.name}"
        if isinstance(dynamics, Equations) and spec.name in dynamics.state_names:
            meaning += f" (at the rate {dynamics.inflow_formula(spec.name)})"
        meaning += f", pooled over {span}" * bool(longest > 1)
    in_unit = f"in {unit.name}" + f" ({unit.reason})" * bool(unit.reason)
    zeros = f", with a 0 for {so_many(column.series.absent_zeros, 'absent row')}" * bool(column.series.absent_zeros)
    return f"{spec.text!r}: {meaning}, {in_unit}; {so_many(int(seen.sum()), 'value')}{zeros}"


def _describe_control(column: AlignedSeries) -> str:
    spec, low, high = column.series.spec, np.nanmin(column.values), np.nanmax(column.values)
    if spec.labels:
        return f"{spec.text!r}: names the control {spec.name} for {np.nansum(column.values[:-1]):,.10g} of the steps"
    extent = f"always {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
    return f"{spec.text!r}: the control {spec.name}, {extent}"


def _describe_steps(
    dynamics: Dynamics, grid: TimeGrid, counted: Sequence[AlignedSeries], origin: str, sizes: Values | None
) -> str:
    """Say which steps the model takes, how many of them have no count, and the population with its `origin`."""
    labels, covered = grid.labels, np.zeros(grid.rows, bool)
    for column in counted:
        for row in np.flatnonzero(np.isfinite(column.values)):
            covered[row + 1 - column.spans[row] : row + 1] = True
    length = "" if grid.step.duration is None else f" of {grid.step.duration}"
    taken = so_many(grid.rows - 1, "step")
    text = f"The model takes {taken}{length} ({grid.step.reason}), from {labels[0]} to {labels[-1]}."
    if uncovered := int((~covered[1:]).sum()):
        text += f" {uncovered:,} have no count."
    units = [column.series.unit for column in counted if column.series.spec.is_count]
    if sizes is not None:
        extent = " to ".join(f"{size:,.10g}" for size in dict.fromkeys([sizes.min(), sizes.max()]))
        text += f" The population is {extent}" + f", from {origin}" * bool(origin) + "."
    elif dynamics.on_simplex and units and all(unit.whole is None for unit in units):
        text += " Each row is a sample of its own size."
    return text
