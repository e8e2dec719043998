"""How far a fit's estimates can be trusted: their covariance, and what has to be said about it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.notes import Severity, note, warn
from popctrl.fitting.likelihoods import LEAST_SQUARES, Likelihood, Slopes, Values, covariance_root
from popctrl.fitting.observation_vector import ObservationVector
from popctrl.fitting.residual_tests import misses

_TOO_VARIED = 0.001  # the chance below which counts vary more than their likelihood allows
_SHOWN_MISSES = 3


@dataclass(frozen=True)
class Uncertainty:
    """`root` times its transpose is the covariance of the unknowns. `blind` are those that the data leave free.

    Attributes:
        dispersion: the residual variance for least squares, and else Pearson's statistic per degree of freedom.
        reach: the standard errors on each side of a 95% interval.
        misfit: where the curve misses the data, if it does.
    """

    root: Float[np.ndarray, "unknowns k"]
    blind: Bool[np.ndarray, " unknowns"]
    dispersion: float
    reach: float
    misfit: str | None

    def standard_errors(self, chain: Float[np.ndarray, "entries unknowns"]) -> Float[np.ndarray, " entries"]:
        """Of quantities with these slopes in the unknowns."""
        return np.where(abs(chain) @ self.blind > 0, np.inf, np.linalg.norm(chain @ self.root, axis=1))


def assess(
    cells: ObservationVector, likelihood: Likelihood, expected: Values, slopes: Slopes, noise_is_fitted: bool
) -> Uncertainty:
    """From the Fisher information, widened where the residuals show that to be too hopeful."""
    from scipy.special import chdtrc, ndtri, stdtrit

    spread, freedom = np.sqrt(likelihood.variance(expected)), cells.independent - slopes.shape[1]
    pearson, weighted = (cells.observed - expected) / spread, slopes / spread[:, None]
    dispersion = float(pearson @ pearson / freedom)
    root, blind = covariance_root(weighted)
    misfit, widening = _misfit(cells, likelihood, expected)
    if likelihood.name == LEAST_SQUARES:
        noise_is_fitted = True
        root = (
            root * dispersion**0.5 if cells.records.arrivals is None else _for_unequal_errors(root, weighted, pearson)
        )
    elif not noise_is_fitted and chdtrc(freedom, dispersion * freedom) < _TOO_VARIED:
        noise_is_fitted, root = True, root * dispersion**0.5
        warn(
            f"the counts vary {dispersion:.3g} times as much as a {likelihood.name.replace('_', ' ')} model "
            f"allows. The standard errors are multiplied by {dispersion**0.5:.2g} to allow for that."
        )
    reach = float(stdtrit(freedom, 0.975) if noise_is_fitted else ndtri(0.975))
    return Uncertainty(root * widening, blind, dispersion, reach, misfit)


def _misfit(cells: ObservationVector, likelihood: Likelihood, expected: Values) -> tuple[str | None, float]:
    """What is said of it, and by how much the standard errors grow."""
    found = misses(cells, likelihood, expected)
    if not found:
        return None, 1.0
    text = " ".join(miss.text for miss in found[:_SHOWN_MISSES])
    note(
        f"the curve misses the data, so no interval holds. {text} Constant parameters cannot follow a change "
        "of conditions, such as a second wave: fit a shorter range with data.start and data.end, give the measures "
        "in data.controls, or let a parameter vary with inputs.",
        Severity.CRITICAL,
    )
    return text, found[0].widening


def _for_unequal_errors(root: np.ndarray, slopes: Slopes, errors: Values) -> np.ndarray:
    """The jackknife's sandwich. New cases scatter far more at an epidemic's peak than in its tails."""
    basis = slopes @ root
    leverage = np.square(basis).sum(1)
    return np.asarray(root @ (basis * (errors / np.maximum(1 - leverage, 1e-6))[:, None]).T)
