"""Whether a fitted curve misses the data: its residuals then run on one side, where noise would change sides."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from popctrl.fitting.likelihoods import LEAST_SQUARES, Likelihood, Values
from popctrl.fitting.observation_vector import ObservationVector

FALSE_ALARMS = 0.005  # the chance that a right model fails the test, over all of its series
_FEWEST = 8  # cells in a series that is tested
_SPARSE = 1, 3  # cells under this mean and that count say little: a run of zeros lies on one side by nature
_CLIPPED = 0.75  # the quantile at which residuals are cut, so that a few large ones do not decide
_NEGLIGIBLE = 1e-4  # of the data's size, as when an exact course is fitted
_WITHIN_NOISE = 0.5  # of the variance that the likelihood expects
_MOST_CORRELATION = 0.99


@dataclass(frozen=True)
class Miss:
    """Of one series: the correlation of each residual with the next, and its worst run in words."""

    correlation: float
    text: str

    @property
    def widening(self) -> float:
        """By how much such errors widen the standard error of a mean."""
        return ((1 + self.correlation) / (1 - self.correlation)) ** 0.5


def misses(cells: ObservationVector, likelihood: Likelihood, expected: Values) -> list[Miss]:
    """The series that fail, the worst first.

    The statistic is the sum of the products of neighbouring residuals, over the root of the sum of their squares.
    It is standard normal for independent errors, whatever their variances.
    """
    from scipy.special import ndtri

    residuals = likelihood.residuals(cells.observed, expected)[0]
    telling = (expected >= _SPARSE[0]) | (cells.observed >= _SPARSE[1]) | (not _are_whole(cells.observed))
    series = [telling & (cells.columns == column) for column in np.unique(cells.columns) if column != cells.size]
    series = [own for own in series if own.sum() >= _FEWEST]
    found = []
    for own in series:
        errors = residuals[own]
        if _are_small(errors, cells.observed[own], expected[own], likelihood):
            continue
        limit = np.quantile(abs(errors), _CLIPPED)
        clipped = errors.clip(-limit, limit)
        products = clipped[1:] * clipped[:-1]
        if products.sum() > ndtri(1 - FALSE_ALARMS / len(series)) * np.linalg.norm(products):
            correlation = max(products.sum() / (clipped @ clipped), errors[1:] @ errors[:-1] / (errors @ errors))
            found.append(Miss(min(float(correlation), _MOST_CORRELATION), _worst_run(cells, own, errors, expected)))
    return sorted(found, key=lambda miss: -miss.correlation)


def _are_whole(values: Values) -> bool:
    return bool(np.allclose(values, values.round(), rtol=0))


def _are_small(errors: Values, observed: Values, expected: Values, likelihood: Likelihood) -> bool:
    gaps = observed - expected
    if np.linalg.norm(gaps) <= _NEGLIGIBLE * np.linalg.norm(observed) or (_are_whole(observed) and abs(gaps).max() < 1):
        return True
    return likelihood.name != LEAST_SQUARES and bool(np.square(errors).mean() < _WITHIN_NOISE)


def _worst_run(cells: ObservationVector, own: np.ndarray, errors: Values, expected: Values) -> str:
    runs = [list(run) for _, run in groupby(range(len(errors)), key=lambda k: errors[k] > 0)]
    run = np.flatnonzero(own)[max(runs, key=lambda run: np.square(errors[run]).sum())]
    first, last = (cells.records.times[row] for row in cells.rows[run[[0, -1]]])
    seen, fitted = cells.observed[run].mean(), expected[run].mean()
    return (
        f"For {cells.title(cells.columns[run[0]])} it is too {'high' if fitted > seen else 'low'} in all {len(run)} "
        f"row(s) from {first} to {last}, with a mean of {_brief(fitted)} against {_brief(seen)}."
    )


def _brief(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
