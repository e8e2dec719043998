"""Columns that hold the level of a group of states or of an observable.

A plain sum of states is counted, and has a unit as a state's column has. Any other observable is read as it is,
and so is a signal of unknown scale.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.data.alignment.aligned_series import AlignedSeries
from popctrl.data.columns.series import Series, Values
from popctrl.data.columns.sources import Unit
from popctrl.data.records import Records
from popctrl.data.units.conversion import level_of_sum

_NO_COUNT = "is no plain sum of states"


def read_as_it_is(series: Series, counted: Sequence[Series]) -> Series:
    """Return the series of an observable that is no sum. Refuse the settings of its table that are for counts.

    `counted` are the series that do count individuals.
    """
    source, name = series.source, series.spec.name
    with source.using_own_keys():
        if source.layout.sum_over:
            raise SettingError("sum_over", f"adds up rows, and {name} {_NO_COUNT}. Give its value for the whole.")
        if source.layout.absent == "zero":
            raise SettingError("absent", f"is zero, which suits counts, and {name} {_NO_COUNT}. Join its table apart.")
        if source.unit is not None and not any(other.source is source for other in counted):
            raise SettingError("unit", f"is for counts, and {name} {_NO_COUNT}. Convert its column with a formula.")
    if series.spec.is_signal:
        series = _above_zero(series)
    return replace(series, unit=Unit("the observable's own unit", None))


def _above_zero(signal: Series) -> Series:
    """Refuse a signal that is negative, and warn of its zeros, which are left out as they have no logarithm."""
    signal.reject(signal.values < 0, "a signal is proportional to what it follows, and cannot be negative")
    if zeros := int((signal.values == 0).sum()):
        first = signal.time_label(int((signal.values == 0).argmax()))
        warn(
            f"{signal.title} is 0 in {zeros} row(s), first at {first}. They are left out, which overstates a low "
            "signal. If they lie under a limit of detection, write half of it in their place, as in max(column, 50)."
        )
    return signal


def with_observable_columns(records: Records, columns: Sequence[AlignedSeries], sizes: Values | None) -> Records:
    """Return the records with these columns as their `observables`. `sizes` is the population at each step."""
    totals, values, spans = records.totals.numpy(), {}, {}
    for column in columns:
        spec = column.series.spec
        scaled = level_of_sum(column, sizes, records.on_simplex) if spec.is_count else column.values * totals
        if lost := int((np.isfinite(column.values) & np.isnan(scaled)).sum()):
            note(f"{column.series.title}: {lost} value(s) are left out, as their rows have no complete sample.")
        values[spec.name] = torch.from_numpy(np.where(scaled > 0, scaled, np.nan) if spec.is_signal else scaled)
        if (column.spans > 1).any():
            spans[spec.name] = torch.from_numpy(column.spans)
    signals = tuple(column.series.spec.name for column in columns if column.series.spec.is_signal)
    return replace(records, observables=values, observable_spans=spans, signals=signals)
