"""Warnings for a column that seems to hold another quantity than the user says, such as a total read as a level."""

import re

import numpy as np
import torch

from popctrl.core.notes import warn
from popctrl.core.shell import as_override
from popctrl.data.column_spec import CUMULATIVE, LEVEL, NEW
from popctrl.data.series import Series
from popctrl.dynamics.base import Dynamics, checked_state, idle_control

_NAMES_A_TOTAL = re.compile(r"total|cumul|(?<![a-z])cum(?![a-z])|confirmed|to.?date|so.?far", re.IGNORECASE)
_NAMES_NEW_CASES = re.compile(
    r"(?<![a-z])(new|nuovi|neue?|nouveaux|nuevos)(?![a-z])|inciden|onset|^cases$", re.IGNORECASE
)
_FEWEST_ROWS = 8  # in a shorter series it is no surprise if a level never falls
_NEVER, _SELDOM = 0.02, 0.2  # shares of the rows in which a running total may fall, through corrections
_STEP_OUTFLOW, _TOTAL_OUTFLOW = 0.01, 0.5  # a state drains if it loses these shares in a step, or over all steps
_SUDDEN_ZERO = 20, 0.5  # a fall to 0 is suspect if it is from at least 20, and from at least half of the peak


def warn_if_implausible(dynamics: Dynamics, series: Series, steps: int) -> None:
    """Warn if the name or the shape of a series does not suit its role. `steps` is the length of the records."""
    values = series.values[np.isfinite(series.values)]
    falls = float((np.diff(values) < 0).mean()) if len(values) > 1 else 0.0
    only_rises = len(values) >= _FEWEST_ROWS and falls <= _NEVER and bool(values[0] < values[-1] == values.max())
    sounds_total = not series.is_formula and any(map(_NAMES_A_TOTAL.search, series.parts)) and falls < _SELDOM
    sounds_new = not series.is_formula and any(map(_NAMES_NEW_CASES.search, series.parts))
    name, role, title = series.spec.name, series.spec.role, series.title
    signs = " and ".join(["never falls"] * only_rises + ["is named like a total"] * sounds_total)

    def instead(key: str) -> str:
        return as_override(f"data.{series.source.key}.{key}".replace("..", "."), {name: series.spec.text})

    if role == LEVEL and signs and _drains(dynamics, name, steps):
        warn(
            f"{title} {signs}, yet is read as the number in {name} at each time. "
            f"If it counts all who have entered so far, use {instead(CUMULATIVE)} in its place."
        )
    elif role == LEVEL and sounds_new and not dynamics.zeros_stay:
        warn(
            f"{title} is named like new cases, yet is read as the number in {name} at each time. "
            f"If it counts those who enter, use {instead(NEW)} in its place."
        )
    elif role == NEW and signs and (sounds_total or falls == 0):
        warn(f"{title} {signs}, yet is read as new cases. If it is a running total, use {instead(CUMULATIVE)} instead.")
    if role != CUMULATIVE or series.is_formula or len(series.parts) > 1:
        _warn_if_discontinued(series)


@torch.no_grad()
def _drains(dynamics: Dynamics, name: str, steps: int) -> bool:
    """Return whether the model moves people out of a state. If it does not, the state's level may well only rise."""
    index = dynamics.state_names.index(name)
    alone = torch.zeros(len(dynamics.state_names), dtype=torch.float64)
    alone[index] = 1 if dynamics.on_simplex else checked_state(dynamics, "initial_state", None)[index].clamp(min=1)
    outflow = float(1 - dynamics(alone, idle_control(dynamics))[index] / alone[index])
    return outflow >= _STEP_OUTFLOW or outflow * steps >= _TOTAL_OUTFLOW


def _warn_if_discontinued(series: Series) -> None:
    """Warn of a column that drops from near its peak to 0 and stays there, as if it was no longer reported."""

    for name, values in series.parts.items():
        rows = np.flatnonzero(np.nan_to_num(values))
        if not len(rows) or not (values[rows[-1] + 1 :] == 0).any():
            continue
        last = rows[-1]
        if values[last] >= max(_SUDDEN_ZERO[0], _SUDDEN_ZERO[1] * np.nanmax(values)):
            end = series.time_label(last)
            warn(
                f"{series.table.path}: {name!r} falls from {values[last]:,.10g} to 0 after {end}, "
                f"and stays there. If it was no longer reported, set data.end={end}."
            )
