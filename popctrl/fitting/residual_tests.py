"""A goodness-of-fit test by the autocorrelation of the residuals.

If a fitted curve misses the data, its residuals stay on one side for long runs, where noise would change sides.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from popctrl.core.notes import Severity, note
from popctrl.fitting.likelihoods import LOGNORMAL, Likelihood, Values
from popctrl.fitting.observation_vector import ObservationVector

_SIGNIFICANCE = 0.005  # the chance that a right model fails the test, over all of its series
_FEWEST = 8  # a series with fewer observations is not tested
_SPARSE = 1, 3  # an observation with a mean under 1 and a count under 3 is skipped, as zeros always lie on one side
_CLIPPED = 0.75  # residuals are clipped at this quantile of their sizes, so that a few large ones do not decide
_NEGLIGIBLE = 1e-4  # errors under this share of the data's size pass, as when exact data are fitted
_WITHIN_NOISE = 0.5  # residuals with less than this share of the variance that the likelihood expects pass too
_MOST_CORRELATION = 0.99  # keeps the inflation of the standard errors finite
_SHOWN_SERIES = 3


def check_residuals(
    data: ObservationVector, likelihood: Likelihood, expected: Values, hints: Sequence[str] = (), clips: bool = True
) -> tuple[str | None, float]:
    """Test each series, and raise a critical note if one fails. `hints` are sentences on likely causes.

    `clips` is that of `stay_on_one_side`.

    Returns:
        Where the curve misses the data, in words, or None. Also the factor by which first-order autoregressive errors
        with the worst series' correlation inflate the standard error of a mean.
    """
    failures = sorted(_autocorrelated(data, likelihood, expected, clips), key=lambda failure: -failure[0])
    if not failures:
        return None, 1.0
    correlation, text = failures[0][0], " ".join(run for _, run in failures[:_SHOWN_SERIES])
    note(
        f"the curve misses the data, so no interval holds. {' '.join([text, *hints])} If conditions changed, "
        "constant parameters cannot follow: fit a shorter range with data.start and data.end, give the controls in "
        "data.controls, or let a parameter vary with inputs.",
        Severity.CRITICAL,
    )
    return text, ((1 + correlation) / (1 - correlation)) ** 0.5


def _autocorrelated(
    data: ObservationVector, likelihood: Likelihood, expected: Values, clips: bool
) -> list[tuple[float, str]]:
    """Return the lag-one autocorrelation and a description of the worst run, for each series that fails."""
    residuals = likelihood.residuals(data.observed, expected)[0]
    observed = data.observed
    may_be_zero = _are_whole(observed) and likelihood.name != LOGNORMAL
    informative = (expected >= _SPARSE[0]) | (observed >= _SPARSE[1]) | (not may_be_zero)
    columns = [column for column in np.unique(data.columns) if column != data.size]  # all but "everyone else"
    series = [informative & (data.columns == column) for column in columns]
    series = [mask for mask in series if mask.sum() >= _FEWEST]
    found = []
    for mask in series:
        errors = residuals[mask]
        if _are_small(errors, observed[mask], expected[mask], likelihood):
            continue
        if stay_on_one_side(errors, _SIGNIFICANCE / len(series), clips):
            correlation = max(each[1:] @ each[:-1] / (each @ each) for each in (_clipped(errors), errors))
            found.append((min(float(correlation), _MOST_CORRELATION), _worst_run(data, mask, errors, expected)))
    return found


def residuals_alternate(data: ObservationVector, likelihood: Likelihood, expected: Values) -> bool:
    """Return whether the errors of some series have a significant negative autocorrelation at lag one."""
    series = [data.columns == column for column in np.unique(data.columns)]
    for observed, predicted in ((data.observed[mask], expected[mask]) for mask in series):
        errors = likelihood.residuals(observed, predicted)[0]
        is_tested = len(errors) >= _FEWEST and not _are_small(errors, observed, predicted, likelihood)
        if is_tested and stay_on_one_side(errors * (-1) ** np.arange(len(errors)), _SIGNIFICANCE / len(series), False):
            return True
    return False


def stay_on_one_side(errors: Values, significance: float, clips: bool = True) -> bool:
    """Return whether the errors have a significant positive autocorrelation at lag one.

    The statistic is the sum of the products of neighbouring errors, divided by the root of the sum of the squares of
    those products. It is standard normal for independent errors, whatever their variances. With `clips` the
    largest errors are cut down first. That does not suit rare shocks, as the many small errors then lie on one side.
    """
    from scipy.special import ndtri

    clipped = _clipped(errors) if clips else errors
    products = clipped[1:] * clipped[:-1]
    # Rare large errors are seldom neighbours, so their products understate the statistic's spread. Bartlett's does not.
    least_spread = 0 if clips else errors @ errors / len(errors) ** 0.5
    return bool(products.sum() > ndtri(1 - significance) * max(np.linalg.norm(products), least_spread))


def _clipped(errors: Values) -> Values:
    limit = np.quantile(abs(errors), _CLIPPED)
    return errors.clip(-limit, limit)


def _are_whole(values: Values) -> bool:
    return bool(np.allclose(values, values.round(), rtol=0))


def _are_small(errors: Values, observed: Values, expected: Values, likelihood: Likelihood) -> bool:
    """Return whether a series' errors are too small to matter, even if they are correlated."""
    gaps = observed - expected
    misses, sizes = (errors, np.ones_like(errors)) if likelihood.name == LOGNORMAL else (gaps, observed)
    if np.linalg.norm(misses) <= _NEGLIGIBLE * np.linalg.norm(sizes) or (_are_whole(observed) and abs(gaps).max() < 1):
        return True
    return likelihood.is_of_counts and bool(np.square(errors).mean() < _WITHIN_NOISE)


def _worst_run(data: ObservationVector, mask: np.ndarray, errors: Values, expected: Values) -> str:
    """Describe the run of residuals of one sign that has the largest sum of squares. `mask` selects the series."""
    runs = [list(run) for _, run in groupby(range(len(errors)), key=lambda k: errors[k] > 0)]
    run = np.flatnonzero(mask)[max(runs, key=lambda run: np.square(errors[run]).sum())]
    first, last = (data.records.times[row] for row in data.rows[run[[0, -1]]])
    seen, fitted = data.observed[run].mean(), expected[run].mean()
    return (
        f"For {data.title(data.columns[run[0]])} it is too {'high' if fitted > seen else 'low'} in all {len(run)} "
        f"row(s) from {first} to {last}, with a mean of {_brief(fitted)} against {_brief(seen)}."
    )


def _brief(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
