"""The multistart search for the parameters that fit a record best, with Jacobians by autograd through the rollout."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import recording, tall_jacobian
from popctrl.core.errors import SettingError
from popctrl.core.randomness import stream
from popctrl.dynamics.base import is_state
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.fitting.likelihoods import LOGNORMAL, Jacobian, Likelihood, Values, estimate_dispersion
from popctrl.fitting.lognormal import require_positive, with_matched_rows
from popctrl.fitting.observation_vector import ObservationVector, Table
from popctrl.fitting.parameter_vector import ParameterVector, Vector
from popctrl.fitting.signals import signal_sds

Point = Float[np.ndarray, " unknowns"]
Progress = Callable[[str, int, int | None], None]  # what is being done, how much of it is done, and of how much

# How many starting points are scored, and how many of the best are refined beside the given one. Counts of arrivals
# (incidence) need more, since the hidden start and the share reported trade off with the rates.
_FOR_LEVELS, _FOR_ARRIVALS = (24, 2), (96, 3)
_MOST_EVALUATIONS = 200  # of one refinement
_MOST_ROUNDS = 10  # of refining again, under a new dispersion or without the rows that a delay leaves out
_SAME_DISPERSION = 1e-3  # the relative change below which the dispersion has converged


class TooFewObservations(SettingError):
    """A fit has no more observations than unknowns."""


@recording()
def with_jacobian(function: Callable[[Vector], Tensor], point: Point) -> tuple[Values, Jacobian]:
    """Return the function's values at the point, and their Jacobian."""
    vector = torch.tensor(point, requires_grad=True)
    values = function(vector)
    return values.detach().numpy(), tall_jacobian(values, [vector]).nan_to_num(0, 0, 0).numpy()


@dataclass
class Search:
    """Maximises the likelihood by nonlinear least squares from several starting points.

    A fitted delay changes the `observations`, and a fitted dispersion the `likelihood`. After a call, both are those
    of the point that it returned, and `dispersion_error` is the standard error of a fitted dispersion.
    """

    parameters: ParameterVector
    observations: ObservationVector
    likelihood: Likelihood
    progress: Progress
    dispersion_error: float = field(default=0.0, init=False)

    def states_and_table(self, vector: Vector) -> tuple[Float[Tensor, "n d"], Table]:
        """Return the states that the model predicts under these parameters, and the table that follows from them."""
        raise NotImplementedError

    def expected(self, vector: Vector) -> Float[Tensor, " entries"]:
        """Return the predicted observation vector. It is NaN if the trajectory leaves the model's states."""
        states, table = self.states_and_table(vector)
        expected = table[self.observations.used]
        if self.likelihood.name == LOGNORMAL:
            expected = with_matched_rows(self.observations, expected)
        return expected if is_state(self.parameters.dynamics, states).all() else expected * torch.nan

    @torch.no_grad()
    def _residuals(self, point: Point) -> Values:
        return self.likelihood.residuals(self.observations.observed, self.expected(torch.from_numpy(point)).numpy())[0]

    def _jacobian(self, point: Point) -> Jacobian:
        expected, jacobian = with_jacobian(self.expected, point)
        return self.likelihood.residuals(self.observations.observed, expected)[1][:, None] * jacobian

    def __call__(self, seed: int, fits_dispersion: bool) -> tuple[Point, bool]:
        """Return the best point, and whether the search converged."""
        if self.likelihood.name == LOGNORMAL:
            require_positive(self.observations)
        self._require_enough(fits_dispersion)
        self._weigh(None)
        with np.errstate(all="ignore"):
            starts = self._starts(seed)
            results = [self._refine(start, f"fitting, start {k} of {len(starts)}") for k, start in enumerate(starts, 1)]
            best = min(results, key=lambda result: result.cost)
            for _ in range(_MOST_ROUNDS):
                changes = [self._drop_early_rows(best.x), self._weigh(best.x)]
                changes.append(fits_dispersion and self._update_dispersion(best.x))
                if not any(changes):
                    break
                self._require_enough(fits_dispersion)
                best = self._refine(best.x, "fitting, the best start again")
        return best.x, bool(best.success)

    @torch.no_grad()
    def _weigh(self, point: Point | None) -> bool:
        """Give the likelihood each count's revision and each signal's noise. Return whether the noise has changed."""
        data, before = self.observations, self.likelihood.signal_sds
        self.likelihood = plain = replace(self.likelihood, revision=data.revision, signal_sds=None)
        if not data.signal_columns:
            return False
        sds = signal_sds(data, plain, None if point is None else self.expected(torch.from_numpy(point)).numpy())
        each = np.array([sds.get(column, np.nan) for column in data.columns])
        self.likelihood = replace(plain, signal_sds=each)
        if before is None or len(before) != len(each):
            return True
        return not np.allclose(each, before, _SAME_DISPERSION, 0, equal_nan=True)

    def _require_enough(self, fits_dispersion: bool) -> None:
        count, available = len(self.parameters.start) + fits_dispersion, self.observations.independent
        if available <= count:
            raise TooFewObservations(
                "parameters",
                f"{count} unknowns need more than the table's {available} observations. Fit fewer, or "
                "see whether data.start, data.end, data.step or observation.delay leaves rows out.",
            )

    def _starts(self, seed: int) -> list[Point]:
        """Return the given values, and the best of some random ones."""
        parameters, records = self.parameters, self.observations.records
        candidates, refined = _FOR_ARRIVALS if records.arriving or parameters.of_reports else _FOR_LEVELS
        given, low, high = parameters.start.numpy(), parameters.low.numpy(), parameters.high.numpy()
        others = parameters.candidates(stream(seed, "fit").normal(size=(candidates, len(given))))
        # A start on a bound leaves the trust region no room.
        margin = 1e-3 * np.minimum(high - low, np.where(given == 0, 1, abs(given)))
        points, scores = np.clip([given, *others], low + margin, high - margin), list[float]()
        for point in points:
            self.progress("trying starting values", len(scores), len(points))
            scores.append(np.square(self._residuals(point)).sum())
        order = [0, *(1 + np.argsort(scores[1:]))[:refined]]
        usable = [points[k] for k in order if np.isfinite(scores[k])]
        if not usable:
            failure = "leaves the simplex" if parameters.dynamics.on_simplex else "is not finite"
            failure += ", or predicts 0 or less, which has no logarithm," * (self.likelihood.name == LOGNORMAL)
            problem = f"the model {failure} at every starting value. Try `popctrl check`."
            if names := self.observations.records.uncounted(parameters.dynamics):
                problem += f" Or else the observable {' or '.join(names)} is not finite there. {GUARD_ADVICE}"
            raise SettingError("parameters", problem)
        return usable

    def _refine(self, start: Point, title: str) -> Any:
        """Return SciPy's result of a trust-region search from one starting point."""
        from scipy.optimize import least_squares

        evaluations = itertools.count()

        def residuals(point: Point) -> Values:
            self.progress(title, next(evaluations), _MOST_EVALUATIONS)
            return self._residuals(point)

        bounds = (self.parameters.low.numpy(), self.parameters.high.numpy())
        stopping = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
        return least_squares(residuals, start, self._jacobian, bounds, x_scale="jac", **stopping)

    def _drop_early_rows(self, point: Point) -> bool:
        """Leave out the rows that the fitted delay puts before the start, and return whether there were new ones.

        They stay out if the delay shrinks again, so that the rounds end.
        """
        if "delay" not in self.parameters.of_reports:
            return False
        delayed = replace(self.observations, reports=self.parameters.fitted_reports(torch.from_numpy(point)))
        if delayed.early.sum() <= self.observations.early.sum():
            return False
        self.observations = delayed
        return True

    def _update_dispersion(self, point: Point) -> bool:
        """Estimate the dispersion at the point, and return whether it has changed."""
        expected, jacobian = with_jacobian(self.expected, point)
        data = self.observations
        counts = ~np.isin(data.columns, data.signal_columns)
        of_counts = (each[counts] for each in (data.observed, expected, jacobian, data.revision))
        dispersion, self.dispersion_error = estimate_dispersion(*of_counts)
        before, self.likelihood = self.likelihood.dispersion, replace(self.likelihood, dispersion=dispersion)
        return not math.isclose(dispersion, before, rel_tol=_SAME_DISPERSION)
