"""The measurement noise of a count: a negative binomial, with the variance mean + dispersion mean^2.

That is a Poisson count whose rate has gamma noise. At a dispersion of 0 it is a plain Poisson count. Counts need not
be whole.
"""

from typing import TypeVar

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

Values = TypeVar("Values", np.ndarray, Tensor)
Counts = Float[np.ndarray, "*entries"]
_POISSON = 1e-9  # below this dispersion, the general formulas lose more to rounding than they differ


def variance(mean: Values, dispersion: Values | float, sampling: Values | float | None = None) -> Values:
    """Return the variance of a report: its overdispersion, plus a `sampling` variance that is Poisson by default."""
    return dispersion * mean**2 + (mean if sampling is None else sampling)


def overdispersed(values: Tensor, dispersion: float, uniforms: Tensor) -> Tensor:
    """Return the values times gamma noise of the mean 1 and the variance `dispersion`, at the quantiles `uniforms`."""
    from scipy.special import gammaincinv

    return values * dispersion * torch.from_numpy(gammaincinv(1 / dispersion, uniforms.numpy()))


def deviance(count: Counts, mean: Counts, dispersion: Counts | float) -> Counts:
    """Return twice the log-likelihood ratio of a mean that equals the count against this mean."""
    from scipy.special import xlog1py, xlogy

    gap = count - mean
    with np.errstate(all="ignore"):
        own = np.where(abs(gap) < mean / 2, xlog1py(count, gap / mean), xlogy(count, count / mean))
        size = 1 / np.maximum(dispersion, _POISSON)
        shared = np.where(dispersion < _POISSON, gap, (count + size) * np.log1p(gap / (mean + size)))
        return np.maximum(2 * (own - shared), 0)


def log_probability(count: Counts, mean: Counts, dispersion: Counts | float) -> Counts:
    from scipy.special import betaln, gammaln, xlogy

    poisson, size = xlogy(count, mean) - mean - gammaln(count + 1), 1 / np.maximum(dispersion, _POISSON)
    ways = -np.log(count + size) - betaln(size, count + 1)
    general = ways + xlogy(count, mean / (mean + size)) - size * np.log1p(mean / size)
    return np.where(dispersion < _POISSON, poisson, general)
