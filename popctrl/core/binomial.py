"""Quantiles of the binomial distribution, by which finite populations and their reports are drawn."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
_MARGIN, _MARGIN_A_TRIAL = 1e-9, 1e-13  # far more than the rounding error of a probability here


def binomial(trials: Tensor, chance: Tensor, quantile: Tensor) -> Tensor:
    """Return the number of successes at this quantile of the binomial distribution. A chance of 0 / 0 counts as 0.

    That is SciPy's `binom.ppf`. It is asked only where a quicker guess cannot be shown to be right.
    """
    given = trials.double(), chance.double().nan_to_num(0).clamp(0, 1), quantile.double()
    n, p, q = (each.contiguous().numpy() for each in torch.broadcast_tensors(*given))
    is_valid = (n >= 0) & (n == np.floor(n)) & (q > 0) & (q < 1)
    found, is_open = np.zeros_like(n), ~(is_valid & (n * p == 0))
    guessed = is_open & is_valid & (p < 1)
    found[guessed], is_right = _guess(n[guessed], p[guessed], q[guessed])
    is_open[guessed] = ~is_right
    if is_open.any():
        from scipy.stats import binom

        found[is_open] = binom.ppf(q[is_open], n[is_open], p[is_open])
    return torch.from_numpy(found).to(trials)


def _guess(n: Array, p: Array, q: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Return the Cornish-Fisher approximation k of each quantile, and whether P(X < k) < q < P(X <= k) for sure."""
    from scipy.special import betainc, gammaln, ndtri

    z = ndtri(q)
    k = np.rint(n * p + np.sqrt(n * p * (1 - p)) * z + (1 - 2 * p) * (z * z - 1) / 6).clip(0, n)
    at_most = np.where(k < n, betainc(np.maximum(n - k, 1), k + 1, 1 - p), 1)
    exactly = np.exp(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + k * np.log(p) + (n - k) * np.log1p(-p))
    margin = _MARGIN + _MARGIN_A_TRIAL * n
    return k + 0.0, (at_most - exactly + margin < q) & (q < at_most - margin)
