"""Warnings for a column that seems to hold another quantity than the user says, such as a total read as a level."""

import re

import numpy as np
import torch
from jaxtyping import Float

from popctrl.core.notes import warn
from popctrl.core.shell import as_override
from popctrl.data.columns.series import Series
from popctrl.data.columns.specs import CUMULATIVE, LEVEL, NEW
from popctrl.data.units.column_units import NAMES_A_MULTIPLE
from popctrl.dynamics.base import Dynamics, checked_state, idle_control
from popctrl.tables.shapes.sums import SummedTable
from popctrl.tables.times.periods import duration_of

_NAMES_A_TOTAL = re.compile(r"total|cumul|(?<![a-z])cum(?![a-z])|to.?date|so.?far", re.IGNORECASE)
_NAMES_CONFIRMED = re.compile("confirmed", re.IGNORECASE)  # a common name of totals, but also of new cases
_SAYS_NEW = re.compile(r"(?<![a-z])(new|nuovi|neue?|nouveaux|nuevos)(?![a-z])|inciden|onset", re.IGNORECASE)
_NAMES_NEW_CASES = re.compile(rf"{_SAYS_NEW.pattern}|^cases$", re.IGNORECASE)  # `cases` alone is often a total too
_NAMES_A_RATE = re.compile(
    r"in[cz]iden(?!t)|(?<![a-z])(rates?|taux|tasa|tasso|(per|pro|pour|por)(?![a-z])(?!.?(day|week|month|year)))(?![a-z])",
    re.IGNORECASE,
)
_NAMES_A_MEAN = re.compile(r"(?<![a-z])(avg|average|mean|smooth(ed)?|rolling|mittel\w*|moyenne)(?![a-z])", re.I)
_NAMES_A_DAY = re.compile(r"daily|per.?day", re.IGNORECASE)
_NAMES_DAYS = re.compile(r"(?<!\d)(7|14|28).?(d|days?|tage|jours)(?![a-z])", re.IGNORECASE)
_FEWEST_ROWS = 8  # in a shorter series it is no surprise if a level never falls
_NEVER, _SELDOM = 0.02, 0.2  # shares of the rows in which a running total may fall, through corrections
_SMALL_CORRECTION = 0.05  # the share of itself by which a running total usually falls at most
_STEP_OUTFLOW, _TOTAL_OUTFLOW = 0.01, 0.5  # a state drains if it loses these shares in a step, or over all steps
_SUDDEN_ZERO = 20, 0.5  # a fall to 0 is suspect if it is from at least 20, and from at least half of the peak


def warn_if_implausible(dynamics: Dynamics, series: Series, steps: int) -> None:
    """Warn if the name or the shape of a series does not suit its role. `steps` is the length of the records."""
    values = series.values[np.isfinite(series.values)]
    falls = float((np.diff(values) < 0).mean()) if len(values) > 1 else 0.0
    only_rises = len(values) >= _FEWEST_ROWS and falls <= _NEVER and bool(values[0] < values[-1] == values.max())
    sounds_total = not series.is_formula and falls < _SELDOM and _is_named_like_a_total(series, values, falls)
    sounds_new = not series.is_formula and any(map(_NAMES_NEW_CASES.search, series.parts))
    name, role, title = series.spec.name, series.spec.role, series.title
    signs = " and ".join(["never falls"] * only_rises + ["is named like a total"] * sounds_total)
    is_suspect = sounds_total or (falls == 0 and not all(map(_SAYS_NEW.search, series.parts)))

    def instead(key: str) -> str:
        return as_override(f"data.{series.source.key}.{key}".replace("..", "."), {name: series.spec.text})

    if series.spec.is_state_level and signs and _drains(dynamics, name, steps):
        warn(
            f"{title} {signs}, yet is read as the number in {name} at each time. "
            f"If it counts all who have entered so far, use {instead(CUMULATIVE)} in its place."
        )
    elif role == LEVEL and sounds_new and not dynamics.zeros_stay:
        warn(
            f"{title} is named like new cases, yet is read as the number in {name} at each time. "
            f"If it counts those who enter, use {instead(NEW)} in its place."
        )
    elif role == NEW and signs and is_suspect and series.source.unit != "counts":
        dismissal = series.source.with_own_keys(" If not, set data.unit=counts.") * (series.unit.name == "counts")
        warn(
            f"{title} {signs}, yet is read as new cases. If it is a running total, use {instead(CUMULATIVE)} "
            f"instead.{dismissal}"
        )
    if role != CUMULATIVE or series.is_formula or len(series.parts) > 1:
        _warn_if_discontinued(series)
    if doubt := _doubt_about_unit(series, dynamics.on_simplex):
        warn(f"{title} {series.source.with_own_keys(doubt)}")


def _is_named_like_a_total(series: Series, values: Float[np.ndarray, " rows"], falls: float) -> bool:
    """Return whether a column has a total's name. For new cases, "confirmed" counts only if they hardly ever fall."""
    if any(map(_NAMES_A_TOTAL.search, series.parts)):
        return True
    hardly_falls = falls <= _NEVER or bool((values[1:] >= (1 - _SMALL_CORRECTION) * values[:-1]).all())
    return any(map(_NAMES_CONFIRMED.search, series.parts)) and (series.spec.role != NEW or hardly_falls)


def _doubt_about_unit(series: Series, on_simplex: bool) -> str | None:
    """Return why a series may have another unit than it is read in, and the way out, or None if nothing suggests so."""
    are_counts = series.unit.whole is None
    if isinstance(series.table, SummedTable) and not are_counts:
        return (
            f"is in {series.unit.name}, and is added up by data.sum_over. That is right only if each row refers to the "
            "whole population, and not to its own group. If not, add up counts, as the formula "
            "`rate * group_size / 100000` gives them."
        )
    if series.source.unit is not None or (series.is_formula and not series.formula.only_adds):
        return None
    # A capital inside a name, as in CaseRate, begins a word.
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(series.headings))
    if series.spec.role == NEW and (doubt := _doubt_about_period(series, name)):
        return doubt
    if on_simplex and are_counts and _NAMES_A_RATE.search(name):
        return (
            "is named like a rate, yet is read as counts of people. Set data.unit=per_100k, per_1000, per_million or "
            "percent if it is a rate, and data.unit=counts if not."
        )
    if on_simplex and are_counts and NAMES_A_MULTIPLE.search(name):
        return "seems to count thousands or millions, yet is read as single people. Multiply it, with a formula."
    return None


def _doubt_about_period(series: Series, name: str) -> str | None:
    """Return a warning if the `name` of new cases speaks of another length of time than their rows cover."""
    period = duration_of(float(np.median(series.periods.ends - series.periods.begins)), series.timeline)
    if period.scale != "days":
        return None
    is_mean, window = _NAMES_A_MEAN.search(name), _NAMES_DAYS.search(name)
    if period.amount > 1 and (is_mean or _NAMES_A_DAY.search(name)):
        fix = "set data.unit=daily_mean" if series.unit.whole is None else "multiply it by those days, with a formula"
        return (
            f"is named like a daily mean, yet is read as all the cases of a row's {period.amount:g} days. If it is "
            f"such a mean, {fix}; if not, set data.unit={series.unit.name}."
        )
    if window and not is_mean and int(window[1]) > period.amount:
        return (
            f"is named like a sum over {window[1]} days, yet is read as the cases of a row's {period}. If so, give a "
            f"column of each row's own cases; if not, set data.unit={series.unit.name}."
        )
    return None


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
