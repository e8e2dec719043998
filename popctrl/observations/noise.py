"""How a count scatters around its mean: a negative binomial, with the variance mean + dispersion mean^2.

At a dispersion of 0 it is a Poisson count. Counts need not be whole.
"""

import numpy as np
from jaxtyping import Float

Counts = Float[np.ndarray, "*cells"]
_POISSON = 1e-9  # below this dispersion, the general formulas lose more to rounding than they differ


def variance(mean: Counts, dispersion: float) -> Counts:
    return mean + dispersion * np.square(mean)


def deviance(count: Counts, mean: Counts, dispersion: float) -> Counts:
    """Twice the log of how much likelier the count would be if it were the mean."""
    from scipy.special import xlog1py, xlogy

    gap = count - mean
    with np.errstate(all="ignore"):
        own = np.where(abs(gap) < mean / 2, xlog1py(count, gap / mean), xlogy(count, count / mean))
        if dispersion < _POISSON:
            return np.maximum(2 * (own - gap), 0)
        size = 1 / dispersion
        return np.maximum(2 * (own - (count + size) * np.log1p(gap / (mean + size))), 0)


def log_probability(count: Counts, mean: Counts, dispersion: float) -> Counts:
    from scipy.special import betaln, gammaln, xlogy

    if dispersion < _POISSON:
        return xlogy(count, mean) - mean - gammaln(count + 1)
    size = 1 / dispersion
    ways = -np.log(count + size) - betaln(size, count + 1)
    return ways + xlogy(count, mean / (mean + size)) - size * np.log1p(mean / size)
