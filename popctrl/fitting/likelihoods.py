"""Each likelihood as residuals whose sum of squares the fit minimises."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.data.records import Records
from popctrl.observations import noise

Values = Float[np.ndarray, " cells"]
Slopes = Float[np.ndarray, "cells unknowns"]

LEAST_SQUARES, MULTINOMIAL, NEGATIVE_BINOMIAL = "least_squares", "multinomial", "negative_binomial"
ASSUMPTIONS = {
    LEAST_SQUARES: "errors are independent, with one variance for all cells",
    "poisson": "cells are independent Poisson counts",
    MULTINOMIAL: "rows are independent multinomial samples",
    NEGATIVE_BINOMIAL: "cells are independent negative binomial counts",
}
LEAST_MEAN = 1e-100
_LOG_DISPERSIONS = (-18.0, 6.0)  # the range that is searched; its low end counts as 0
_FELT = 1e-7  # a direction whose singular value is smaller is one that the data leave free
_NUDGE = 0.1  # of the dispersion's standard error, for a second difference


def require_likelihood(name: str, records: Records) -> None:
    validate.choice("likelihood", name, ASSUMPTIONS)
    if name == MULTINOMIAL and not records.on_simplex:
        raise SettingError("likelihood", "multinomial needs a model of shares. Use poisson or least_squares.")
    if name == MULTINOMIAL and records.arrivals is not None:
        raise SettingError("likelihood", "new cases are no multinomial sample. Use negative_binomial or poisson.")
    if name != LEAST_SQUARES and not records.are_counts:
        if records.on_simplex:
            raise SettingError("likelihood", f"{name} needs counts, and the table holds shares. Set data.population.")
        raise SettingError("likelihood", f"{name} needs counts, and a cell is negative. Use least_squares.")


@dataclass(frozen=True)
class Likelihood:
    """With matching totals, the multinomial deviance is the Poisson deviance: that of a dispersion of 0."""

    name: str
    dispersion: float = 0.0

    def variance(self, expected: Values) -> Values:
        """For least squares, up to a factor."""
        if self.name == LEAST_SQUARES:
            return np.ones_like(expected)
        return noise.variance(np.maximum(expected, LEAST_MEAN), self.dispersion)

    def residuals(self, observed: Values, expected: Values) -> tuple[Values, Values]:
        """The signed roots of the deviances, and their slopes in `expected`."""
        gap = expected - observed
        if self.name == LEAST_SQUARES:
            return gap, np.ones_like(gap)
        mean, variance = np.maximum(expected, LEAST_MEAN), self.variance(expected)
        with np.errstate(all="ignore"):
            signed = np.sign(gap) * np.sqrt(noise.deviance(observed, mean, self.dispersion))
            close = abs(gap) <= 1e-6 * mean
            return np.where(close, gap / variance**0.5, signed), np.where(
                close, variance**-0.5, gap / variance / signed
            )


def covariance_root(weighted: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """R with R R^T the inverse of the Fisher information, and which unknowns the data leave free."""
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, strengths, directions = np.linalg.svd(weighted / norms, full_matrices=False)
    felt = strengths > _FELT
    return (directions[felt] / strengths[felt, None] / norms).T, np.linalg.norm(directions[~felt], axis=0) > 1e-3


def estimate_dispersion(observed: Values, expected: Values, slopes: Slopes) -> tuple[float, float]:
    """The negative binomial's dispersion, and its standard error.

    The likelihood has Cox and Reid's adjustment for the means having been fitted to the same counts. Without it,
    a short series gives too small a dispersion, and so intervals that are too narrow.
    """
    from scipy.optimize import minimize_scalar

    mean = np.maximum(expected, LEAST_MEAN)
    weighted = slopes / np.sqrt(mean)[:, None]
    felt = weighted @ covariance_root(weighted)[0]  # orthonormal, and spans what the unknowns can move

    def loss(dispersion: float) -> float:
        information = felt.T / (1 + dispersion * mean) @ felt
        return float(np.linalg.slogdet(information)[1] / 2 - noise.log_probability(observed, mean, dispersion).sum())

    best = math.exp(minimize_scalar(lambda log: loss(math.exp(log)), bounds=_LOG_DISPERSIONS, method="bounded").x)
    best = best if loss(best) < loss(0) else 0.0
    rough = (np.square(mean / (1 + best * mean)).sum() / 2) ** -0.5
    step = _NUDGE * rough
    centre = max(best, step)
    bend = (loss(centre + step) - 2 * loss(centre) + loss(centre - step)) / step**2
    return best, float(bend**-0.5 if bend > 0 else rough)
