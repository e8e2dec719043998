"""The controls that were applied, at each of the model's steps."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.control_set import Dials
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note
from popctrl.data.series import Series
from popctrl.data.steps import Steps
from popctrl.data.time_alignment import Placed
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.tables.durations import label
from popctrl.tables.periods import Places

_STEADY = 0.9  # a series with this share of equal gaps ends with its last row; any other is a list of changes


def place_control(series: Series, begins: Places, steps: Steps, leading: bool) -> Placed:
    """Each value holds from its beginning until the next. A step takes the mean of those that it contains."""
    given = np.flatnonzero(np.isfinite(series.values))
    at = steps.of_edges(begins, leading)
    at = np.where(steps.are_whole(at), at.round(), at)
    _require_cover(series, at, given, steps)
    placed, edges, values = Placed.empty(series, steps), np.arange(steps.rows + 1), series.values[given]
    changes = np.append(at[given], np.inf)
    first = np.maximum(0, np.searchsorted(changes, edges[:-1], "right") - 1)
    last = np.searchsorted(changes, edges[1:], "left") - 1
    placed.values[:], placed.rows[:] = values[first], given[first]
    for step in np.flatnonzero(last > first):
        lasting = np.diff(changes[first[step] : last[step] + 2].clip(step, step + 1))
        placed.values[step] = np.average(values[first[step] : last[step] + 1], weights=lasting)
    blanks = np.flatnonzero(np.isnan(series.values) & (at >= 0) & (at < steps.rows - 1))
    if len(blanks):
        when = label(series.reading.timeline.moments[blanks[0]])
        note(f"{series.title} is missing in {len(blanks)} row(s), first at {when}. The value before stays in force.")
    if np.isnan(series.values[at == steps.rows - 1]).any():
        placed.values[-1] = np.nan
    return placed


def _require_cover(series: Series, at: Places, given: np.ndarray, steps: Steps) -> None:
    moments, gaps = series.reading.timeline.moments, np.diff(at)
    if at[given[0]] >= 1 or (at[given[0]] > 0 and not series.source.key):
        when = label(moments[given[0]])
        raise SettingError(
            "data.start",
            f"{series.title} has no value before {when}, so the control is unknown. Set data.start={when}.",
        )
    usual = np.median(gaps) if len(gaps) else np.inf
    if (
        len(gaps) > 1
        and np.isclose(gaps, usual).mean() >= _STEADY
        and at[given[-1]] + usual < steps.rows - 1 - steps.tolerance
    ):
        when = label(moments[given[-1]])
        raise SettingError(
            "data.end", f"{series.title} has no value after {when}, so the control is unknown. Set data.end={when}."
        )


def applied_controls(dynamics: Dynamics, columns: Sequence[Placed], rows: int) -> Float[Tensor, "rows m"]:
    """Where the strength is fixed, the last control without a column takes the rest."""
    names, allowed = dynamics.control_names, dynamics.control_set
    with under("dynamics"):
        idle = idle_control(dynamics)
    controls = idle.repeat(rows, 1)
    if not columns:
        note(f"No control column was given: no intervention ({tensors.describe(idle, names)}) is assumed throughout.")
        return controls
    if not isinstance(allowed, Dials):  # a dial without a column stays idle
        controls.zero_()
    given = {names.index(column.series.request.name): column for column in columns}
    for index, column in given.items():
        controls[:, index] = torch.from_numpy(column.values)
    rest = [index for index in range(len(names)) if index not in given]
    if rest and allowed.min_strength == allowed.max_strength:
        controls[:, rest[-1]] = allowed.max_strength - controls.sum(1)
    if controls[-1].isnan().any():
        note("The last row has no control yet; no intervention stands in for it.")
        controls[-1] = idle
    outside = ~allowed.contains(controls)
    if outside.any():
        step = int(outside.int().argmax())
        worst = max(columns, key=lambda column: abs(column.values[step]))
        request = worst.series.request
        hint = f". For an index up to 100, divide: {request.text} / 100" * bool(2 < np.nanmax(worst.values) <= 100)
        worst.series.fail(int(worst.rows[step]), f"a control of this model has {allowed}{hint}")
    return controls
