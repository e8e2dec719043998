"""Settles the unit of each series: counts, shares, percentages or a rate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.data.columns.series import Series, Values
from popctrl.data.columns.sources import COUNTS, DAILY_MEAN, UNITS, Unit
from popctrl.data.columns.specs import CUMULATIVE, LEVEL
from popctrl.data.units.column_units import PERCENT_CELLS, column_units, resulting_unit
from popctrl.dynamics.base import Dynamics
from popctrl.tables import numerals
from popctrl.tables.cells import stored_value
from popctrl.tables.times.periods import duration_of

_LEAST_MEAN_COUNT = 1 / 31  # the smallest plausible daily mean of a count: one case in a month


def with_units(dynamics: Dynamics, counted: Sequence[Series], sizes: Values | None) -> list[Series]:
    """Return the series with their units settled. All series whose unit is not stated share one guess."""
    counted = [over_whole_periods(series) if series.source.unit == DAILY_MEAN else series for series in counted]
    if not dynamics.on_simplex:
        if any(series.source.unit not in (None, "counts", DAILY_MEAN) for series in counted):
            raise SettingError("unit", "this model's states are not shares. Convert the column with a formula.")
        return [replace(series, unit=Unit("the model's own unit", None)) for series in counted]
    # In a sample of all the states only ratios count, so "pct" in a name may refer to some larger whole.
    states, has_population = len(dynamics.state_names), sizes is not None
    is_a_sample = not has_population and sum(series.spec.is_state_level for series in counted) == states
    stated = [_stated_unit(series, sizes, use_names=not is_a_sample) for series in counted]
    unstated = [series for series, unit in zip(counted, stated, strict=True) if unit is None]
    guess = _guess_unit(unstated, states, has_population) if unstated else COUNTS
    for series in unstated:
        _warn_if_unit_is_lost(series, guess, use_names=not is_a_sample)
    settled = [replace(series, unit=unit or guess) for series, unit in zip(counted, stated, strict=True)]
    in_counts = sum(series.unit.whole is None for series in settled)
    if in_counts and not (has_population or (is_a_sample and in_counts == states == len(counted))):
        names = ", ".join(dict.fromkeys(series.spec.name for series in counted))
        advice = "Give its size, as in data.population=50000, or set data.unit if the cells are not counts."
        is_beside_sample = is_a_sample and any(series.spec.is_observable for series in counted)
        reason = "a sample holds only single states" if is_beside_sample else f"only {names} have columns"
        raise SettingError("population", f"is needed, because {reason}. {advice}")
    return settled


def over_whole_periods(series: Series) -> Series:
    """Turn daily means of new cases into the count of each row's whole period. A mean of levels stays as it is."""
    if series.spec.role == LEVEL:
        return series
    one, key = duration_of(1, series.timeline), f"{series.source.key or 'data'}.unit"
    if series.spec.role == CUMULATIVE:
        raise SettingError(key, f"is {DAILY_MEAN}, which a running total cannot be. Give the column in data.new.")
    if one.scale != "days":
        advice = f"Multiply by the days of a row instead, as in '7 * {series.column}'."
        raise SettingError(key, f"is {DAILY_MEAN}, but the times of {series.table.path} count no days. {advice}")
    return replace(series, values=series.values * one.amount * (series.periods.ends - series.periods.begins))


def _stated_unit(series: Series, sizes: Values | None, use_names: bool) -> Unit | None:
    """Return the unit that percent signs in the cells, `data.unit` or the columns' names state, or None."""
    given, cells = series.source.unit, series.table.texts(series.column)
    own = resulting_unit(series, column_units(series, use_names and given is None), sizes)
    if own == PERCENT_CELLS:
        if given not in (None, "percent", "shares"):
            series.fail(0, f"has percent signs, and data.unit is {given}. Set data.unit=percent")
        bare = [text for text in cells if stored_value(text) is None and "%" not in text and numerals.parse_alone(text)]
        if bare:
            warn(f"{series.title} has percent signs, but {bare[0]!r} has none, and is read as a share. Add the sign.")
        return own
    if given == "percent" and not all(series.formula.multiplies(name, 100) for name in series.percent_columns):
        advice = series.source.with_own_keys("data.unit=percent divides by 100 again. Set data.unit=shares.")
        warn(f"{series.title} has cells with percent signs, which are read as shares, and {advice}")
    if given == DAILY_MEAN:
        return Unit("counts", None, "" if series.spec.role == LEVEL else "the daily mean times the days of its period")
    return own if given is None else Unit(given, UNITS[given])


def _warn_if_unit_is_lost(series: Series, guess: Unit, use_names: bool) -> None:
    """Warn if a series' unit had to be guessed from its values, although one of its columns states a unit."""
    if units := column_units(series, use_names):
        name, unit = next(iter(units.items()))
        advice = series.source.with_own_keys("Say which unit the result has, with data.unit.")
        warn(f"{series.title} is read as {guess.name}, although {name!r} is in {unit.name}. {advice}")


def _guess_unit(series: Sequence[Series], states: int, has_population: bool) -> Unit:
    """Guess the unit of some series from their values. Raise an error if counts and shares are both plausible."""
    cells = np.concatenate([each.values[np.isfinite(each.values)] for each in series])
    if not (cells % 1).any():
        return COUNTS
    first, example = series[0], cells[cells % 1 != 0][0]
    is_complete = sum(each.spec.is_state_level for each in series) == states
    is_small = max(np.nanmedian(each.values) for each in series) <= 1 and (cells.max() <= 1.5 or is_complete)
    if is_small and is_complete:
        return Unit("shares", 1.0, "every state has a column of numbers up to 1")
    if is_small and has_population and cells[cells > 0].min() >= _LEAST_MEAN_COUNT:
        doubt = f"cells such as {example:g}, which could be a mean count of people, a share, or a percentage"
        advice = first.source.with_own_keys("Set data.unit=counts, shares, percent or per_100k.")
        raise SettingError(f"{first.source.key or 'data'}.unit", f"{first.title} has {doubt}. {advice}")
    name = "shares" if is_small else "counts"
    if is_small or cells.max() <= 100:
        reading = f"{100 * example:.6g}% of the population" if is_small else f"{example:g} people"
        advice = first.source.with_own_keys("If it is percent or per_100k, say so with data.unit.")
        warn(f"{first.title} has no unit, and is taken as {name}: {example:g} is {reading}. {advice}")
    return Unit(name, UNITS[name], "a guess; else set data.unit")
