"""What was read, in words that let a user check it before any fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from popctrl.core.errors import so_many
from popctrl.data.column_spec import CUMULATIVE, LEVEL
from popctrl.data.series import Tables
from popctrl.data.steps import Steps
from popctrl.data.time_alignment import Placed
from popctrl.data.units import Unit
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.tables.durations import label

_MOST_NAMES = 12


def account_of(
    dynamics: Dynamics,
    tables: Tables,
    steps: Steps,
    counted: Mapping[Placed, Unit],
    controls: Sequence[Placed],
    population: float | str | None,
) -> str:
    lines: list[str] = []
    for source, reading in zip(tables.sources, tables.readings, strict=True):
        moments, own = reading.timeline.moments, [column for column in counted if column.series.source is source]
        said = [f"time: {reading.timeline.meaning}; {label(moments[0])} to {label(moments[-1])}"]
        periods = [column.series.periods.meaning for column in own if column.series.request.role != LEVEL]
        said += [f"a row's period: {', or '.join(dict.fromkeys(periods))}"] * bool(periods)
        said += [_of_counts(dynamics, column, counted[column]) for column in own[:_MOST_NAMES]]
        said += [f"and {len(own) - _MOST_NAMES} more columns"] * (len(own) > _MOST_NAMES)
        said += [_of_control(column) for column in controls if column.series.source is source]
        heading = f"{'Joined' if source.key else 'Read'} {reading.table.path}: {reading.account}."
        lines += map(source.worded, [heading, *(f"  {line}." for line in said)])
    return "\n".join([*lines, _of_model(dynamics, steps, counted, population)])


def _of_counts(dynamics: Dynamics, column: Placed, unit: Unit) -> str:
    request, seen = column.series.request, np.isfinite(column.values)
    longest, shortest = column.spans[seen].max(), column.spans[seen].min()
    span = f"{shortest}{f' to {longest}' * bool(longest > shortest)} steps"
    if request.role == LEVEL:
        meaning = f"the level of {request.name}" + f", as a mean over {span}" * bool(longest > 1)
    else:
        meaning = f"{'the total of all arrivals' if request.role == CUMULATIVE else 'new arrivals'} in {request.name}"
        if isinstance(dynamics, Equations):
            meaning += f" (at the rate {dynamics.inflow_formula(request.name)})"
        meaning += f", pooled over {span}" * bool(longest > 1)
    in_unit = f"in {unit.name}" + f" ({unit.reason})" * bool(unit.reason)
    return f"{request.text!r}: {meaning}, {in_unit}; {so_many(int(seen.sum()), 'value')}"


def _of_control(column: Placed) -> str:
    request, low, high = column.series.request, np.nanmin(column.values), np.nanmax(column.values)
    extent = f"always {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
    return f"{request.text!r}: the control {request.name}, {extent}"


def _of_model(dynamics: Dynamics, steps: Steps, counted: Mapping[Placed, Unit], population: float | str | None) -> str:
    labels, covered = steps.labels, np.zeros(steps.rows, bool)
    for column in counted:
        for row in np.flatnonzero(np.isfinite(column.values)):
            covered[row + 1 - column.spans[row] : row + 1] = True
    length = "" if steps.step.duration is None else f" of {steps.step.duration}"
    taken = so_many(steps.rows - 1, "step")
    text = f"The model takes {taken}{length} ({steps.step.reason}), from {labels[0]} to {labels[-1]}."
    if bare := int((~covered[1:]).sum()):
        text += f" {bare:,} have no count."
    if population is not None:
        text += f" The population is {f'{population!r}' if isinstance(population, str) else f'{population:,.10g}'}."
    elif dynamics.on_simplex and all(unit.whole is None for unit in counted.values()):
        text += " Each row is a sample of its own size."
    return text
