"""`Fit`, the result of a fit by either method."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxtyping import Float
from torch import Tensor

from popctrl.core.display import Displayed
from popctrl.core.notes import warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, set_metadata
from popctrl.dynamics.fitted import relative_errors
from popctrl.fitting.estimates import Derived
from popctrl.fitting.likelihoods import LEAST_SQUARES
from popctrl.observations.reports import Reports

TRAJECTORY, ONE_STEP = "trajectory", "one_step"


@dataclass(frozen=True)
class Fit(Displayed):
    """A fitted model. A standard error is infinite where the data cannot identify the parameter.

    The tables of `to_frame` are "parameters", "curves" and, where there is one, "start" or "derived".

    Attributes:
        dynamics: a copy of the model with the fitted values.
        states: the fitted trajectory, with a state for each row of the records. Under `one_step` they are the recorded
            states, with NaN where a row does not give the whole state.
        expected: the levels (prevalence) that the model predicts, in the unit of the records. A state with a column
            is predicted as it is reported, and any other as it truly is.
        expected_arrivals: likewise, the predicted counts of new cases (incidence).
        dispersion: the residual variance for least squares, and that of the logarithms for lognormal. For the
            others it is Pearson's statistic per degree of freedom, which is near 1 if the likelihood holds.
        assumptions: what the standard errors assume, in words.
        observation: the reporting share, delay and dispersion, with the fitted values where they were fitted.
        intervals: each parameter's 95% interval, along a last axis. It is None if the curve misses the data.
        misfit: where the curve misses the data, in words, or None if it does not.
        records: the data that were fitted.
        likelihood: the name of the likelihood that was used.
        start_errors: the standard error of each entry of `states[0]`, or None if the start was not estimated.
        start_intervals: their 95% intervals. Like `intervals`, it is None if the curve misses the data.
        expected_observables: the predicted values of the records' `observables`, which are times the row's total too.
        method: "trajectory" or "one_step". The second predicts each row from the one before, or else has NaN there.
        derived: what `one_step` found of the shocks, and the differences between a matrix's columns where its entries
            are not identified; the scale of lognormal errors. Each is an estimate, its standard error,
            and the ends of its 95% interval.
    """

    dynamics: Dynamics
    parameters: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    states: Float[Tensor, "rows d"]
    expected: Float[Tensor, "rows d"]
    rmse: float
    dispersion: float
    converged: bool
    assumptions: str
    expected_arrivals: Float[Tensor, "rows k"] | None = None
    observation: Reports | None = None
    intervals: dict[str, Tensor] | None = None
    misfit: str | None = None
    records: Records | None = None
    likelihood: str = LEAST_SQUARES
    start_errors: Float[Tensor, " d"] | None = None
    start_intervals: Float[Tensor, "d 2"] | None = None
    expected_observables: Mapping[str, Float[Tensor, " rows"]] = field(default_factory=dict, kw_only=True)
    method: str = field(default=TRAJECTORY, kw_only=True)
    derived: Mapping[str, Derived] = field(default_factory=dict, kw_only=True)


def warn_unless_converged(converged: bool) -> None:
    """Warn of a search that has not converged."""
    if not converged:
        warn("the fit did not converge. Give better starting values, or fit fewer parameters.")


def mark_as_fitted(model: Dynamics, records: Records, values: dict[str, Tensor], errors: dict[str, Tensor]) -> None:
    """Record on the model the step for which it was fitted, and how uncertain its parameters are."""
    numbers = ({name: each.tolist() for name, each in found.items()} for found in (values, errors))
    set_metadata(model, fitted_step=records.step, fitted_errors=relative_errors(*numbers))
