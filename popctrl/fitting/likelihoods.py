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

    Attributes:
        revision: for each count, the further dispersion that comes of its completeness being uncertain.
        signal_sds: for each observation of a signal of unknown scale, the standard deviation of its logarithm. Such
            an observation is lognormal under any name. The others have NaN.
    """

    name: str
    dispersion: float = 0.0
    revision: Values | float = 0.0
    signal_sds: Values | None = None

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
        log_sds = self._log_sds(expected)
        with np.errstate(all="ignore"):
            sd = np.where(log_sds > 0, log_sds * expected, np.sqrt(self.variance(expected)))
            errors = np.where(log_sds > 0, np.log(observed / expected) / log_sds, (observed - expected) / sd)
        return errors, jacobian / sd[:, None]

    def _log_sds(self, like: Values) -> Values:
        """Return the standard deviation of each observation's logarithm if it is lognormal, and else NaN."""
        usual = np.full_like(like, 1 if self.name == LOGNORMAL else np.nan)
        return usual if self.signal_sds is None else np.where(self.signal_sds > 0, self.signal_sds, usual)

    def variance(self, expected: Values) -> Values:
        """Return the variance of each count. For least squares it is 1, in an unknown unit."""
        if self.name == LEAST_SQUARES:
            return np.ones_like(expected)
        return noise.variance(np.maximum(expected, LEAST_MEAN), self.dispersion + self.revision)

    def residuals(self, observed: Values, expected: Values) -> tuple[Values, Values]:
        """Return the deviance residuals, and the derivative of each in its expected value."""
        log_sds, (residuals, slopes) = self._log_sds(expected), self._without_logarithms(observed, expected)
        median = np.where(expected > 0, expected, np.nan)  # a search steps back from a residual that is NaN
        with np.errstate(all="ignore"):
            logs = np.log(median / observed) / log_sds
        return np.where(log_sds > 0, logs, residuals), np.where(log_sds > 0, 1 / (median * log_sds), slopes)

    def _without_logarithms(self, observed: Values, expected: Values) -> tuple[Values, Values]:
        error = expected - observed
        if not self.is_of_counts:
            return error, np.ones_like(error)
        mean, variance = np.maximum(expected, LEAST_MEAN), self.variance(expected)
        with np.errstate(all="ignore"):
            signed = np.sign(error) * np.sqrt(noise.deviance(observed, mean, self.dispersion + self.revision))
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


def estimate_dispersion(
    observed: Values, expected: Values, jacobian: Jacobian, revision: Values | float = 0.0
) -> tuple[float, float]:
    """Return the estimate of the negative binomial's dispersion, and its standard error.

    The likelihood has Cox and Reid's adjustment for the means having been fitted to the same counts. Without it,
    a short series gives too small a dispersion, and so intervals that are too narrow.
    """
    from scipy.optimize import minimize_scalar

    mean = np.maximum(expected, LEAST_MEAN)
    weighted = jacobian / np.sqrt(mean)[:, None]
    basis = weighted @ covariance_root(weighted)[0]  # an orthonormal basis of the Jacobian's column space

    def loss(dispersion: float) -> float:
        each = dispersion + revision
        information = basis.T / (1 + each * mean) @ basis
        return float(np.linalg.slogdet(information)[1] / 2 - noise.log_probability(observed, mean, each).sum())

    best = math.exp(minimize_scalar(lambda log: loss(math.exp(log)), bounds=_LOG_DISPERSIONS, method="bounded").x)
    best = best if loss(best) < loss(0) else 0.0
    rough_error = (np.square(mean / (1 + best * mean)).sum() / 2) ** -0.5
    step = _DIFFERENCE_STEP * rough_error
    centre = max(best, step)
    curvature = (loss(centre + step) - 2 * loss(centre) + loss(centre - step)) / step**2
    return best, float(curvature**-0.5 if curvature > 0 else rough_error)
