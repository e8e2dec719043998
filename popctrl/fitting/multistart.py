"""The search for the values that fit a record best, by autograd through the rollout."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import recording, tall_jacobian
from popctrl.core.errors import SettingError
from popctrl.core.randomness import stream
from popctrl.dynamics.base import is_state
from popctrl.fitting.initial_state import Start
from popctrl.fitting.likelihoods import MULTINOMIAL, Likelihood, Slopes, Values, estimate_dispersion
from popctrl.fitting.observation_vector import Course, ObservationVector, Table
from popctrl.fitting.parameter_vector import INITIAL_STATE, ParameterVector, Vector
from popctrl.rollout.sensitivity import linearised

Point = Float[np.ndarray, " unknowns"]
Progress = Callable[[str, int, int | None], None]  # what is being done, how much of it is, and of how much

# Starting points that are scored, and how many of the best are refined beside the given one. Arrivals need more,
# since the hidden start and the reporting share trade off with the rates.
_FOR_LEVELS, _FOR_ARRIVALS = (24, 2), (96, 3)
_MOST_EVALUATIONS = 200  # of one refinement
_MOST_ROUNDS = 10  # of refining again, under a new dispersion or without the rows that a delay leaves out
_SAME_DISPERSION = 1e-3


@recording()
def with_jacobian(function: Callable[[Vector], Tensor], point: Point) -> tuple[Values, Slopes]:
    vector = torch.tensor(point, requires_grad=True)
    values = function(vector)
    return values.detach().numpy(), tall_jacobian(values, [vector]).nan_to_num(0, 0, 0).numpy()


class Search:
    """Calling it leaves `cells` and `likelihood` as they were for the point that it returns."""

    def __init__(
        self,
        unknowns: ParameterVector,
        start: Start,
        cells: ObservationVector,
        likelihood: Likelihood,
        progress: Progress,
    ) -> None:
        self.unknowns, self.start, self.cells, self.likelihood = unknowns, start, cells, likelihood
        self.progress, self.dispersion_error = progress, 0.0

    def course_and_table(self, vector: Vector) -> tuple[Course, Table]:
        others, records = self.unknowns.install(vector), self.cells.records
        first = others.get(INITIAL_STATE, self.start.state)
        first = torch.cat([first, first.new_zeros(len(records.arriving))])
        course = linearised(self.unknowns.dynamics, first, records.controls[:-1])
        return course, self.cells.predicted(course, others)

    def expected(self, vector: Vector) -> Float[Tensor, " cells"]:
        course, table = self.course_and_table(vector)
        is_sound = is_state(self.unknowns.dynamics, course[:, : self.cells.size]).all()
        return table[self.cells.used] if is_sound else table[self.cells.used] * torch.nan

    @torch.no_grad()
    def _residuals(self, point: Point) -> Values:
        return self.likelihood.residuals(self.cells.observed, self.expected(torch.from_numpy(point)).numpy())[0]

    def _jacobian(self, point: Point) -> Slopes:
        expected, slopes = with_jacobian(self.expected, point)
        return self.likelihood.residuals(self.cells.observed, expected)[1][:, None] * slopes

    def __call__(self, seed: int, fits_dispersion: bool) -> tuple[Point, bool]:
        """The best point, and whether the search converged."""
        self._require_enough(fits_dispersion)
        with np.errstate(all="ignore"):
            starts = self._starts(seed)
            results = [self._refine(start, f"fitting, start {k} of {len(starts)}") for k, start in enumerate(starts, 1)]
            best = min(results, key=lambda result: result.cost)
            for _ in range(_MOST_ROUNDS):
                changes = [self._follow_delay(best.x), fits_dispersion and self._follow_dispersion(best.x)]
                if not any(changes):
                    break
                self._require_enough(fits_dispersion)
                best = self._refine(best.x, "fitting, the best start again")
        return best.x, bool(best.success)

    def _require_enough(self, fits_dispersion: bool) -> None:
        count = len(self.unknowns.start) + fits_dispersion
        if self.cells.independent <= count:
            raise SettingError(
                "parameters",
                f"{count} unknowns need more than the table's {self.cells.independent} observations. Fit fewer, or "
                "see whether data.start, data.end, data.step or observation.delay leaves rows out.",
            )

    def _starts(self, seed: int) -> list[Point]:
        """The given values, and the best of some others."""
        unknowns = self.unknowns
        candidates, refined = _FOR_ARRIVALS if self.cells.records.arriving or unknowns.of_reports else _FOR_LEVELS
        given, low, high = unknowns.start.numpy(), unknowns.low.numpy(), unknowns.high.numpy()
        others = unknowns.candidates(stream(seed, "fit").normal(size=(candidates, len(given))))
        # A start on a bound leaves the trust region no room.
        margin = 1e-3 * np.minimum(high - low, np.where(given == 0, 1, abs(given)))
        points, scores = np.clip([given, *others], low + margin, high - margin), list[float]()
        for point in points:
            self.progress("trying starting values", len(scores), len(points))
            scores.append(np.square(self._residuals(point)).sum())
        order = [0, *(1 + np.argsort(scores[1:]))[:refined]]
        usable = [points[k] for k in order if np.isfinite(scores[k])]
        if not usable:
            failure = "leaves the simplex" if unknowns.dynamics.on_simplex else "is not finite"
            raise SettingError("parameters", f"the model {failure} at every starting value. Try `popctrl check`.")
        return usable

    def _refine(self, start: Point, title: str) -> Any:
        from scipy.optimize import least_squares

        evaluations = 0

        def residuals(point: Point) -> Values:
            nonlocal evaluations
            self.progress(title, evaluations, _MOST_EVALUATIONS)
            evaluations += 1
            return self._residuals(point)

        limits = (self.unknowns.low.numpy(), self.unknowns.high.numpy())
        tolerances = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None}
        return least_squares(
            residuals, start, self._jacobian, limits, x_scale="jac", max_nfev=_MOST_EVALUATIONS, **tolerances
        )

    def _follow_delay(self, point: Point) -> bool:
        """Whether the fitted delay leaves out more rows. Those stay out, so that the rounds end."""
        if "delay" not in self.unknowns.of_reports:
            return False
        reports = self.unknowns.fitted_reports(torch.from_numpy(point))
        with_rest = self.likelihood.name == MULTINOMIAL
        cells = ObservationVector(
            self.unknowns.dynamics, self.cells.records, reports, with_rest, self.start.is_the_first_row
        )
        if cells.early.sum() <= self.cells.early.sum():
            return False
        self.cells = cells
        return True

    def _follow_dispersion(self, point: Point) -> bool:
        """Whether it has changed."""
        dispersion, self.dispersion_error = estimate_dispersion(
            self.cells.observed, *with_jacobian(self.expected, point)
        )
        before, self.likelihood = self.likelihood.dispersion, replace(self.likelihood, dispersion=dispersion)
        return not math.isclose(dispersion, before, rel_tol=_SAME_DISPERSION)
