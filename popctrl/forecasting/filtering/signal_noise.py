"""The measurement noise of a signal of unknown scale, from how rough the signal has been so far.

The Kalman filter learns one level of noise for all counts. A signal is often far rougher than they are, and so gets
its own: how far each logarithm lies from the straight line between its neighbours.
"""

import numpy as np
from jaxtyping import Float

_PRIOR_SD, _PRIOR_VALUES = 0.3, 3  # the prior, and the number of values that it weighs as much as
_KEPT = 0.98  # the weight that earlier values keep at each new one
_OUTLIER = 3  # errors are clipped at so many standard deviations


def signal_noise(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Return the standard deviation of the signal's logarithm in each row, from the values up to that row."""
    rows = np.flatnonzero(values > 0)
    logs, sds = np.log(values[rows]), np.full(len(values), _PRIOR_SD)
    total, weight = _PRIOR_VALUES * _PRIOR_SD**2, float(_PRIOR_VALUES)
    for k in range(2, len(rows)):
        part = (rows[k - 1] - rows[k - 2]) / (rows[k] - rows[k - 2])
        error = logs[k - 1] - (1 - part) * logs[k - 2] - part * logs[k]
        variance = error**2 / (1 + part**2 + (1 - part) ** 2)
        total, weight = _KEPT * total + min(variance, _OUTLIER**2 * total / weight), _KEPT * weight + 1
        sds[rows[k] :] = (total / weight) ** 0.5
    return sds
