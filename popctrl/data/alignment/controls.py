"""The controls that were applied, as a value for each step of the model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.control_set import Dials
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note
from popctrl.data.alignment.aligned_series import AlignedSeries
from popctrl.data.alignment.time_grid import TimeGrid
from popctrl.data.columns.series import Series
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.idle import note_guessed_idle
from popctrl.tables.table import normalised_name
from popctrl.tables.times.timeline import Positions

# A series with at least this share of equal gaps is regular, and its last value lasts for one gap. Any other series
# is a list of changes, whose last value stays in force.
_REGULAR = 0.9


def align_control(series: Series, grid: TimeGrid, beside_incidence: bool) -> AlignedSeries:
    """Put a control on the model's steps, by zero-order hold. A step with several values gets their mean over time.

    A row's value takes effect at its timestamp. With `beside_incidence`, for a table that has new cases and no
    levels, it takes effect at the beginning of the period in which the row's cases arose.
    """
    given, periods = np.flatnonzero(np.isfinite(series.values)), series.periods
    timestamps = periods.first_days if grid.step.by_month and periods.are_months else periods.timestamps
    at = grid.steps_at_edges(periods.begins if beside_incidence else timestamps, with_offset=not grid.has_levels)
    at = np.where(grid.are_on_grid(at), at.round(), at)
    _require_cover(series, at, given, grid)
    aligned, edges, values = AlignedSeries.empty(series, grid), np.arange(grid.rows + 1), series.values[given]
    changes = np.append(at[given], np.inf)
    first = np.maximum(0, np.searchsorted(changes, edges[:-1], "right") - 1)
    last = np.searchsorted(changes, edges[1:], "left") - 1
    aligned.values[:], aligned.rows[:] = values[first], given[first]
    for step in np.flatnonzero(last > first):
        durations = np.diff(changes[first[step] : last[step] + 2].clip(step, step + 1))
        aligned.values[step] = np.average(values[first[step] : last[step] + 1], weights=durations)
    blanks = np.flatnonzero(np.isnan(series.values) & (at >= 0) & (at < grid.rows - 1))
    if len(blanks):
        when = series.time_label(blanks[0])
        note(f"{series.title} is missing in {len(blanks)} row(s), first at {when}. The value before stays in force.")
    if np.isnan(series.values[at == grid.rows - 1]).any():
        aligned.values[-1] = np.nan
    later = [row for row in given[1:][np.diff(values) != 0] if at[row] >= grid.rows]
    return replace(aligned, later_change=(int(at[later[0]]), series.time_label(later[0]))) if later else aligned


def _require_cover(series: Series, at: Positions, given: np.ndarray, grid: TimeGrid) -> None:
    """Raise an error unless the control is known at every step.

    `at` is the step at which each row takes effect, and `given` are the indices of the rows that have a value.
    """
    gaps, unknown = np.diff(at), f"the control is unknown, as {series.title} has no value"
    if at[given[0]] >= 1 or (at[given[0]] > 0 and not series.source.key):
        when = series.time_label(given[0])
        raise SettingError("data.start", f"{unknown} before {when}. Set data.start={when}.")
    is_regular = len(gaps) > 1 and np.isclose(gaps, np.median(gaps)).mean() >= _REGULAR
    if series.spec.labels:  # names that never repeat are a list of changes, however evenly those came
        names = map(normalised_name, series.table.texts(series.column))
        is_regular = is_regular and any(a == b for a, b in pairwise(names))
    if is_regular and at[given[-1]] + np.median(gaps) < grid.rows - 1 - grid.tolerance:
        when = series.time_label(given[-1])
        raise SettingError("data.end", f"{unknown} after {when}. Set data.end={when}.")


def applied_controls(dynamics: Dynamics, columns: Sequence[AlignedSeries], rows: int) -> Float[Tensor, "rows m"]:
    """Return the whole control vector of each step, from the columns of some of its entries.

    If the entries must have a fixed sum, the last control without a column takes the remainder.
    """
    names, allowed = dynamics.control_names, dynamics.control_set
    with under("dynamics"):
        idle = idle_control(dynamics)
    controls = idle.repeat(rows, 1)
    if not columns:
        note(f"No control column was given: no intervention ({tensors.describe(idle, names)}) is assumed throughout.")
        note_guessed_idle(dynamics)
        return controls
    if not isinstance(allowed, Dials):  # a dial without a column stays idle
        controls.zero_()
    given = {names.index(column.series.spec.name): column for column in columns}
    for index, column in given.items():
        controls[:, index] = torch.from_numpy(column.values) * (
            allowed.max_strength if column.series.spec.labels else 1
        )
    rest = [index for index in range(len(names)) if index not in given]
    if rest and allowed.min_strength == allowed.max_strength:
        controls[:, rest[-1]] = allowed.max_strength - controls.sum(1)
    if controls[-1].isnan().any():
        note("The last row has no control yet; no intervention is assumed for it.")
        note_guessed_idle(dynamics)
        controls[-1] = idle
    outside = ~allowed.contains(controls)
    if outside.any():
        step = int(outside.int().argmax())
        worst = max(columns, key=lambda column: abs(column.values[step]))
        spec = worst.series.spec
        hint = f". For an index up to 100, divide: {spec.text} / 100" * bool(2 < np.nanmax(worst.values) <= 100)
        worst.series.fail(int(worst.rows[step]), f"a control of this model has {allowed}{hint}")
    return controls
