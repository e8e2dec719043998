"""The part of a fit that concerns signals of unknown scale, such as the virus in wastewater.

A signal's errors are lognormal, with a standard deviation of its own. Its scale needs no search: under any other
parameters, the best scale is the geometric mean of the observations over the predictions, and so it is profiled out.
"""

import numpy as np
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import Severity, note
from popctrl.data.records import Records
from popctrl.fitting.likelihoods import LEAST_SQUARES, Likelihood, Values
from popctrl.fitting.observation_vector import ObservationVector, Table
from popctrl.observations.reports import Reports

_FIRST_SD = 0.3  # of a signal's logarithm, before the first round of the search
_FIRST_SD_OF_COUNTS = 0.1  # relative to their size
_LEAST_SD = 1e-4
_FEWEST = 3  # values of a signal, from which its noise is estimated


def is_without_scale(records: Records, reports: Reports) -> bool:
    """Return whether nothing that is observed has a known scale."""
    return records.has_only_signals and all(reports.value_of("scale", name) is None for name in records.signals)


def warn_of_signals_alone(records: Records, reports: Reports) -> None:
    """Warn that signals whose scales are all unknown cannot tell the size of what they follow."""
    if is_without_scale(records, reports):
        note(
            "a signal alone shows growth, and not how many are ill. Any number of people, peak or chance of passing a "
            "ceiling rests on the guess of the start, and on the model's running out of susceptibles. Add a column of "
            "counts, or give observation.scale.",
            Severity.CRITICAL,
        )


def log_scales(data: ObservationVector, table: Table) -> Float[Tensor, " k+1"]:
    """Return the logarithm of the best scale for each column of a predicted table. It is 0 where none is unknown."""
    scales = table.new_zeros(table.shape[1])
    for column in data.unscaled_columns:
        used = data.used[:, column]
        scales[column] = (data.table[used, column] / table[used, column]).log().mean()
    return scales


def signal_sds(data: ObservationVector, likelihood: Likelihood, expected: Values | None) -> dict[int, float]:
    """Return the standard deviation of each signal's logarithm by its column, or a first guess without `expected`.

    A likelihood that estimates a common scale of its errors gets them relative to the errors of the other series, or
    else to those of the first signal.
    """
    others = ~np.isin(data.columns, data.signal_columns)
    found, unit = dict.fromkeys(data.signal_columns, _FIRST_SD), _FIRST_SD
    for column in found:
        if expected is not None and (own := data.columns == column).sum() >= _FEWEST:
            errors = np.log(data.observed[own] / expected[own])
            found[column] = max(float(errors @ errors / (len(errors) - 2)) ** 0.5, _LEAST_SD)
    if likelihood.is_of_counts or not found:
        return found
    if not others.any():
        unit = found[data.signal_columns[0]]
    elif expected is not None:
        unit = max(
            _size(likelihood.residuals(data.observed, expected)[0][others]), _LEAST_SD * _size_of(data, likelihood)
        )
    else:
        unit = _FIRST_SD_OF_COUNTS * _size_of(data, likelihood)
    return {column: sd / unit for column, sd in found.items()}


def _size(values: Values) -> float:
    return float(np.square(values).mean()) ** 0.5


def _size_of(data: ObservationVector, likelihood: Likelihood) -> float:
    """Return the size of a residual of the series that are no signals, if it were as large as their values."""
    others = data.observed[~np.isin(data.columns, data.signal_columns)]
    return (_size(others) or 1.0) if likelihood.name == LEAST_SQUARES else 1.0
