"""Signs that a column is not the quantity that it is read as."""

import re

import numpy as np
import torch

from popctrl.core.notes import warn
from popctrl.core.shell import as_override
from popctrl.data.column_spec import CUMULATIVE, LEVEL, NEW
from popctrl.data.series import Series
from popctrl.dynamics.base import Dynamics, checked_state, idle_control
from popctrl.tables.durations import label

_NAMES_A_TOTAL = re.compile(r"total|cumul|(?<![a-z])cum(?![a-z])|confirmed|to.?date|so.?far", re.IGNORECASE)
_NAMES_NEW_CASES = re.compile(
    r"(?<![a-z])(new|nuovi|neue?|nouveaux|nuevos)(?![a-z])|inciden|onset|^cases$", re.IGNORECASE
)
_FEWEST_ROWS = 8  # in which a level could be expected to fall
_NEVER, _SELDOM = 0.02, 0.2  # the share of the rows in which a total falls, by corrections
_BRISK, _TURNOVER = 0.01, 0.5  # a state is left if this share leaves it in a step, or that one within the record
_SUDDEN_ZERO = 20, 0.5  # a fall to 0 from so many, and from that share of the column's peak


def note_doubts(dynamics: Dynamics, series: Series, steps: int) -> None:
    values = series.values[np.isfinite(series.values)]
    falls = float((np.diff(values) < 0).mean()) if len(values) > 1 else 0.0
    only_rises = len(values) >= _FEWEST_ROWS and falls <= _NEVER and bool(values[0] < values[-1] == values.max())
    sounds_total = not series.is_formula and any(map(_NAMES_A_TOTAL.search, series.parts)) and falls < _SELDOM
    name, role, title = series.request.name, series.request.role, series.title
    signs = " and ".join(["never falls"] * only_rises + ["is named like a total"] * sounds_total)

    def instead(key: str) -> str:
        return as_override(f"data.{series.source.key}.{key}".replace("..", "."), {name: series.request.text})

    if role == LEVEL and signs and _is_left(dynamics, name, steps):
        warn(
            f"{title} {signs}, yet is read as the number in {name} at each time. "
            f"If it counts all who have entered so far, use {instead(CUMULATIVE)} in its place."
        )
    elif role == LEVEL and not series.is_formula and any(map(_NAMES_NEW_CASES.search, series.parts)):
        if not dynamics.zeros_stay:
            warn(
                f"{title} is named like new cases, yet is read as the number in {name} at each time. "
                f"If it counts those who enter, use {instead(NEW)} in its place."
            )
    elif role == NEW and signs and (sounds_total or falls == 0):
        warn(f"{title} {signs}, yet is read as new cases. If it is a running total, use {instead(CUMULATIVE)} instead.")
    if role != CUMULATIVE or series.is_formula or len(series.parts) > 1:
        _note_lapses(series)


@torch.no_grad()
def _is_left(dynamics: Dynamics, name: str, steps: int) -> bool:
    """Whether the state drains when it is alone. A level may well only rise in one that does not."""
    index = dynamics.state_names.index(name)
    alone = torch.zeros(len(dynamics.state_names), dtype=torch.float64)
    alone[index] = (
        1.0 if dynamics.on_simplex else max(1.0, float(checked_state(dynamics, "initial_state", None)[index]))
    )
    leaving = float(1 - dynamics(alone, idle_control(dynamics))[index] / alone[index])
    return leaving >= _BRISK or leaving * steps >= _TURNOVER


def _note_lapses(series: Series) -> None:
    """A column that drops from near its peak to 0, and stays there, was most likely given up."""
    moments = series.reading.timeline.moments
    for name, values in series.parts.items():
        rows = np.flatnonzero(np.nan_to_num(values))
        if not len(rows) or not (values[rows[-1] + 1 :] == 0).any():
            continue
        last = rows[-1]
        if values[last] >= max(_SUDDEN_ZERO[0], _SUDDEN_ZERO[1] * np.nanmax(values)):
            end = label(moments[last])
            warn(
                f"{series.reading.table.path}: {name!r} falls from {values[last]:,.10g} to 0 after {end}, "
                f"and stays there. If it was no longer reported, set data.end={end}."
            )
