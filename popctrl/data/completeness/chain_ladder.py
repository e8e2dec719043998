"""Learns from the versions of a table how complete a count is at each age, by a chain ladder.

A count's ratio at some age is its value then over its final value. Where the final value is not known yet, the newest
one stands in for it, divided by the completeness of its own age. So the ages are worked through from old to young.
"""

import numpy as np
from jaxtyping import Float, Int

from popctrl.data.filling import FillingCurve

_OLDEST = 60  # the age, in rows, from which a count is taken as final
_HALF_LIFE = 20  # the weight of a revision halves with so many later ones, as the ways of reporting change
_USUAL_SD = 0.1  # a count weighs less than the others if its sampling error is above this
_HUBER = 2.0  # a ratio that is more standard deviations from the mean weighs less in it
_SETTLED = 0.01  # the curve ends at the first age whose completeness and uncertainty are this near 1 and 0
_OLD, _FEWEST_OLD = 20, 5  # a restatement is looked for in counts of this age to twice that, if there are so many
_RESTATED = 0.05  # the change in their median that marks one
_PRIOR_COUNTS = 2  # the prior of the uncertainty weighs as much as so many revisions
USUAL_REVISION = 0.3  # that prior: the relative standard deviation of a share, over the part that is missing


def learnt_curve(
    values: Float[np.ndarray, "versions rows"], ages: Int[np.ndarray, "versions rows"], one: float
) -> FillingCurve:
    """Return the completeness of one series by age, and its uncertainty for a new count beyond binomial sampling.

    Args:
        values: each version's values, with NaN where it has none.
        ages: the age of each of them, in rows of the series.
        one: the value of a count of one individual, or 0 if the values are no counts.
    """
    values, is_stated = _without_restatements(values, ages), np.isfinite(values)
    newest = len(values) - 1 - is_stated[::-1].argmax(0), np.arange(values.shape[1])
    last_values, last_ages = values[newest], ages[newest].clip(0, _OLDEST)
    shares, variances, used = np.ones(_OLDEST + 1), np.zeros(_OLDEST + 1), np.zeros(_OLDEST + 1, int)
    for age in reversed(range(_OLDEST)):
        has_age = is_stated & (ages == age)
        rows = np.flatnonzero(has_age.any(0) & (last_ages > age) & (last_values > 0) & (shares[last_ages] > 0))
        if not len(rows):  # an age that no version shows is like the next one
            shares[age], variances[age] = shares[age + 1], variances[age + 1]
            continue
        early, reference = values[has_age[:, rows].argmax(0), rows], last_ages[rows]
        finals = last_values[rows] / shares[reference]
        shares[age], variances[age] = _mean_ratio(early / finals, one / finals, variances[reference])
        used[age] = len(rows)
    length = int(((abs(shares - 1) < _SETTLED) & (variances < (3 * _SETTLED) ** 2)).argmax())
    return FillingCurve(tuple(shares[:length].tolist()), tuple(np.sqrt(variances[:length]).tolist()), int(used.max()))


def _without_restatements(values: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Undo each restatement of the whole series, as after a change of definition, which is no filling up.

    It shows in a version that changes the median old count. All earlier versions are then changed alike.
    """
    values = values.copy()
    for version in range(1, len(values)):
        before, after = values[version - 1 : version + 1]
        is_old = (ages[version - 1] >= _OLD) & (ages[version - 1] < 2 * _OLD) & (before > 0) & (after > 0)
        if is_old.sum() >= _FEWEST_OLD and abs((factor := np.median(after[is_old] / before[is_old])) - 1) > _RESTATED:
            values[:version] *= factor
    return values


def _mean_ratio(ratios: np.ndarray, inverse_counts: np.ndarray, inherited: np.ndarray) -> tuple[float, float]:
    """Return the mean of the ratios, oldest first, and the relative variance of a new one about that estimate.

    `inherited` is the relative variance of the completeness by which each ratio's final value was estimated.
    """
    weights = 0.5 ** (np.arange(len(ratios))[::-1] / _HALF_LIFE) / (_USUAL_SD**2 + inverse_counts)
    weights /= weights.sum()
    if not (share := weights @ ratios) > 0:
        return 0.0, 0.0
    # A spread about the mean understates that about the truth, and the mean has an error of its own.
    effective, sampling = 1 / (weights @ weights), max(1 - share, 0) / share * inverse_counts
    excess = max(weights @ (np.square(ratios / share - 1) - sampling * (1 - weights)), 0)
    prior = (USUAL_REVISION * (1 - share)) ** 2 * _PRIOR_COUNTS / effective
    variance = (effective * excess + prior) / (effective - 1 + _PRIOR_COUNTS / effective)
    limits = _HUBER * share * np.sqrt(variance + sampling)
    share += weights @ (ratios - share).clip(-limits, limits)
    return float(share), float(variance + (variance + weights @ sampling) / effective + weights @ inherited)
