"""The likelihoods of a fit, each written as deviance residuals whose sum of squares the fit minimises."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.data.records import Records
from popctrl.observations import noise

Values = Float[np.ndarray, " entries"]  # one number for each observation
Jacobian = Float[np.ndarray, "entries unknowns"]

LEAST_SQUARES, MULTINOMIAL, NEGATIVE_BINOMIAL = "least_squares", "multinomial", "negative_binomial"
LOGNORMAL = "lognormal"
ASSUMPTIONS = {
    LEAST_SQUARES: "errors are independent, with one variance for all cells",
    "poisson": "cells are independent Poisson counts",
    MULTINOMIAL: "rows are independent multinomial samples",
    NEGATIVE_BINOMIAL: "cells are independent negative binomial counts",
    LOGNORMAL: "the errors of the logarithms are independent, with one variance for all cells",
}
LEAST_MEAN = 1e-100  # predicted counts are raised to this, to keep their logarithms finite
_LOG_DISPERSIONS = (-18.0, 6.0)  # the range in which the logarithm of the dispersion is searched
_RANK_TOLERANCE = 1e-7  # a direction with a smaller singular value is not identified by the data
_DIFFERENCE_STEP = 0.1  # the step of a finite difference in the dispersion, in rough standard errors


@dataclass(frozen=True)
class Likelihood:
    """A likelihood by its name, with the dispersion of the negative binomial.

    A dispersion of 0 gives the Poisson deviance. That is the multinomial deviance too, as predicted totals match.
    The lognormal is least squares on logarithms, so a prediction is the median of its observation.
    """

    name: str
    dispersion: float = 0.0

    @property
    def is_of_counts(self) -> bool:
        """Whether the data must be counts, whose variance follows from their mean. Otherwise its scale is estimated."""
        return self.name not in (LEAST_SQUARES, LOGNORMAL)

    def require_suits(self, records: Records) -> None:
        """Raise an error if the likelihood is unknown, or does not apply to these records."""
        name = validate.choice("likelihood", self.name, ASSUMPTIONS)
        if name == MULTINOMIAL and not records.on_simplex:
            raise SettingError("likelihood", "multinomial needs a model of shares. Use poisson or least_squares.")
        if name == MULTINOMIAL and records.arrivals is not None:
            raise SettingError("likelihood", "multinomial does not suit new cases. Use negative_binomial or poisson.")
        if self.is_of_counts and not records.are_counts and records.on_simplex:
            raise SettingError("likelihood", f"{name} needs counts, and the table holds shares. Set data.population.")
        if self.is_of_counts and not records.are_counts:
            raise SettingError("likelihood", f"{name} needs counts, and a cell is negative. Use least_squares.")

    def assumption(self, records: Records) -> str:
        """Return what the standard errors assume of the noise. Least squares on new cases allows unequal variances."""
        return "errors are independent" if self.name == LEAST_SQUARES and records.arriving else ASSUMPTIONS[self.name]

    def standardised(self, observed: Values, expected: Values, jacobian: Jacobian) -> tuple[Values, Jacobian]:
        """Return the errors and the Jacobian on the scale on which all errors have one variance."""
        if self.name == LOGNORMAL:
            return np.log(observed / expected), jacobian / expected[:, None]
        sd = np.sqrt(self.variance(expected))
        return (observed - expected) / sd, jacobian / sd[:, None]

    def variance(self, expected: Values) -> Values:
        """Return the variance of each count. For least squares it is 1, in an unknown unit."""
        if self.name == LEAST_SQUARES:
            return np.ones_like(expected)
        return noise.variance(np.maximum(expected, LEAST_MEAN), self.dispersion)

    def residuals(self, observed: Values, expected: Values) -> tuple[Values, Values]:
        """Return the deviance residuals, and the derivative of each in its expected value."""
        error = expected - observed
        if self.name == LEAST_SQUARES:
            return error, np.ones_like(error)
        if self.name == LOGNORMAL:
            median = np.where(expected > 0, expected, np.nan)  # a search steps back from a residual that is NaN
            return np.log(median / observed), 1 / median
        mean, variance = np.maximum(expected, LEAST_MEAN), self.variance(expected)
        with np.errstate(all="ignore"):
            signed = np.sign(error) * np.sqrt(noise.deviance(observed, mean, self.dispersion))
            is_close = abs(error) <= 1e-6 * mean  # there the deviance cancels badly, and Pearson's residual equals it
            residuals = np.where(is_close, error / variance**0.5, signed)
            return residuals, np.where(is_close, variance**-0.5, error / variance / signed)


def covariance_root(weighted: Jacobian) -> tuple[np.ndarray, np.ndarray]:
    """Return R such that R R^T is the pseudo-inverse of the Fisher information, and the unidentified entries.

    `weighted` is the Jacobian of the predictions, with each row divided by its observation's standard deviation.
    """
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, singular_values, directions = np.linalg.svd(weighted / norms, full_matrices=False)
    identified = singular_values > _RANK_TOLERANCE
    root = (directions[identified] / singular_values[identified, None] / norms).T
    return root, np.linalg.norm(directions[~identified], axis=0) > 1e-3


def estimate_dispersion(observed: Values, expected: Values, jacobian: Jacobian) -> tuple[float, float]:
    """Return the estimate of the negative binomial's dispersion, and its standard error.

    The likelihood has Cox and Reid's adjustment for the means having been fitted to the same counts. Without it,
    a short series gives too small a dispersion, and so intervals that are too narrow.
    """
    from scipy.optimize import minimize_scalar

    mean = np.maximum(expected, LEAST_MEAN)
    weighted = jacobian / np.sqrt(mean)[:, None]
    basis = weighted @ covariance_root(weighted)[0]  # an orthonormal basis of the Jacobian's column space

    def loss(dispersion: float) -> float:
        information = basis.T / (1 + dispersion * mean) @ basis
        return float(np.linalg.slogdet(information)[1] / 2 - noise.log_probability(observed, mean, dispersion).sum())

    best = math.exp(minimize_scalar(lambda log: loss(math.exp(log)), bounds=_LOG_DISPERSIONS, method="bounded").x)
    best = best if loss(best) < loss(0) else 0.0
    rough_error = (np.square(mean / (1 + best * mean)).sum() / 2) ** -0.5
    step = _DIFFERENCE_STEP * rough_error
    centre = max(best, step)
    curvature = (loss(centre + step) - 2 * loss(centre) + loss(centre - step)) / step**2
    return best, float(curvature**-0.5 if curvature > 0 else rough_error)
