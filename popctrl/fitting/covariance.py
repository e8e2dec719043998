"""The covariance of a fit's estimates, from the Fisher information, with corrections where the model fits poorly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.notes import warn
from popctrl.fitting.likelihoods import LEAST_SQUARES, Jacobian, Likelihood, Values, covariance_root
from popctrl.fitting.observation_vector import ObservationVector
from popctrl.fitting.residual_tests import check_residuals

_SIGNIFICANCE = 0.001  # the significance level of the chi-squared test for overdispersion
_IDENTIFIED = 1e-5  # a function is identified if less than this share of its gradient lies in flat directions
_LEAST_FREEDOM = 1e-6  # a residual is divided by 1 less its leverage, but by no less than this


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of the fitted parameter vector.

    Attributes:
        root: a matrix R such that R R^T is the covariance.
        unidentified: a mask of the entries that the data do not determine.
        dispersion: the residual variance, of the logarithms if lognormal. For counts, Pearson's statistic over `dof`.
        dof: the degrees of freedom of the residuals.
        critical_value: the half-width of a 95% interval, in standard errors.
        misfit: where the curve misses the data, in words, or None if it does not.
    """

    root: Float[np.ndarray, "unknowns k"]
    unidentified: Bool[np.ndarray, " unknowns"]
    dispersion: float
    dof: int
    critical_value: float
    misfit: str | None

    def standard_errors(self, derivatives: Float[np.ndarray, "entries unknowns"]) -> Float[np.ndarray, " entries"]:
        """Return the standard errors of functions of the parameters, by the delta method."""
        errors = np.linalg.norm(derivatives @ self.root, axis=1)
        return np.where(abs(derivatives) @ self.unidentified > 0, np.inf, errors)


@dataclass(frozen=True)
class _UncertaintyOfFunctions(Uncertainty):
    """An uncertainty under which a function of unidentified entries is identified, if no flat direction moves it.

    Attributes:
        flat: the projection onto the directions in which no prediction changes.
        units: the size of each entry's effect on the predictions.
    """

    flat: Float[np.ndarray, "unknowns unknowns"]
    units: Float[np.ndarray, " unknowns"]

    def standard_errors(self, derivatives: Float[np.ndarray, "entries unknowns"]) -> Float[np.ndarray, " entries"]:
        moved, whole = (np.linalg.norm(each / self.units, axis=1) for each in (derivatives @ self.flat, derivatives))
        return np.where(moved > _IDENTIFIED * whole, np.inf, np.linalg.norm(derivatives @ self.root, axis=1))


def one_step_uncertainty(
    data: ObservationVector, likelihood: Likelihood, expected: Values, jacobian: Jacobian, hints: Sequence[str]
) -> Uncertainty:
    """Return the uncertainty of a one-step fit, by a sandwich that takes the rows as independent clusters (CR3).

    One shock moves all the states of a row, and shocks may differ in size from row to row.
    """
    from scipy.special import stdtrit

    errors, jacobian = likelihood.standardised(data.observed, expected, jacobian)
    root, unidentified = covariance_root(jacobian)
    basis, scores = jacobian @ root, []
    for row in np.split(np.arange(len(errors)), np.flatnonzero(np.diff(data.rows)) + 1):
        leverages, axes = np.linalg.eigh(basis[row] @ basis[row].T)
        scores.append(basis[row].T @ axes @ (axes.T @ errors[row] / np.maximum(1 - leverages, _LEAST_FREEDOM)))
    misfit, inflation = check_residuals(data, likelihood, expected, hints, clips=False)
    dof, units = data.independent - root.shape[1], np.linalg.norm(jacobian, axis=0)
    return _UncertaintyOfFunctions(
        root=root @ np.array(scores).T * inflation,
        unidentified=unidentified,
        dispersion=float(errors @ errors / dof),
        dof=dof,
        critical_value=float(stdtrit(dof * len(scores) / data.independent, 0.975)),
        misfit=misfit,
        flat=np.eye(len(root)) - root @ (basis.T @ jacobian),
        units=np.where(units > 0, units, 1),
    )


def trajectory_uncertainty(
    data: ObservationVector,
    likelihood: Likelihood,
    expected: Values,
    jacobian: Jacobian,
    noise_is_fitted: bool,
    hints: Sequence[str] = (),
) -> Uncertainty:
    """Return the uncertainty of a fit, given its predictions `expected` and their Jacobian in the parameters.

    The inverse Fisher information is widened if the counts are overdispersed, or the residuals autocorrelated. If the
    noise's size is estimated, intervals use Student's t in the place of the normal distribution. `hints` are
    sentences on why the curve may miss the data.
    """
    from scipy.special import chdtrc, ndtri, stdtrit

    dof = data.independent - jacobian.shape[1]
    pearson, weighted = likelihood.standardised(data.observed, expected, jacobian)
    dispersion = float(pearson @ pearson / dof)
    root, unidentified = covariance_root(weighted)
    misfit, inflation = check_residuals(data, likelihood, expected, hints)
    if likelihood.name == LEAST_SQUARES and data.reports.error:
        root, noise_is_fitted = _root_under_stated_error(data, root, jacobian, pearson, dof)
    elif likelihood.name == LEAST_SQUARES and data.records.arrivals is not None:
        noise_is_fitted, root = True, _sandwich_root(root, weighted, pearson)
    elif not likelihood.is_of_counts:
        noise_is_fitted, root = True, root * dispersion**0.5
    elif not noise_is_fitted and chdtrc(dof, dispersion * dof) < _SIGNIFICANCE:
        noise_is_fitted, root = True, root * dispersion**0.5
        warn(
            f"the counts vary {dispersion:.3g} times as much as a {likelihood.name.replace('_', ' ')} model "
            f"allows. The standard errors are multiplied by {dispersion**0.5:.2g} to allow for that."
        )
    critical_value = float(stdtrit(dof, 0.975) if noise_is_fitted else ndtri(0.975))
    return Uncertainty(root * inflation, unidentified, dispersion, dof, critical_value, misfit)


def _root_under_stated_error(
    data: ObservationVector, root: np.ndarray, jacobian: Jacobian, errors: Values, dof: int
) -> tuple[np.ndarray, bool]:
    """Return a root of the covariance of least squares under `observation.error`, and whether it had to be widened."""
    from scipy.special import chdtrc

    records = data.records
    totals = records.totals.where(records.totals.isfinite(), records.values.nansum(1)).numpy()
    sd = data.reports.error * totals[data.rows]  # on the simplex the error is one of shares
    root, ratio = root @ (jacobian @ root * sd[:, None]).T, float(np.square(errors / sd).sum() / dof)
    if chdtrc(dof, ratio * dof) >= _SIGNIFICANCE:
        return root, False
    warn(
        f"the residuals are {ratio**0.5:.3g} times as large as observation.error allows. "
        "The standard errors are multiplied by that."
    )
    return root * ratio**0.5, True


def _sandwich_root(root: np.ndarray, jacobian: Jacobian, errors: Values) -> np.ndarray:
    """Return a root of the heteroscedasticity-consistent (HC3 sandwich) covariance.

    Least squares on new cases needs it, since they scatter far more at an epidemic's peak than in its tails.
    """
    basis = jacobian @ root
    leverage = np.square(basis).sum(1)
    return np.asarray(root @ (basis * (errors / np.maximum(1 - leverage, _LEAST_FREEDOM))[:, None]).T)
