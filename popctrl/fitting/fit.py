"""Estimating a model's parameters from records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.shapes import VectorLike
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, checked_state, is_built_in, set_metadata
from popctrl.dynamics.fitted import require_step
from popctrl.dynamics.schedules import require_schedules, unused_parameters
from popctrl.fitting.covariance import Uncertainty, assess
from popctrl.fitting.initial_state import choose_start
from popctrl.fitting.likelihoods import (
    ASSUMPTIONS,
    LEAST_MEAN,
    LEAST_SQUARES,
    MULTINOMIAL,
    NEGATIVE_BINOMIAL,
    Likelihood,
    Slopes,
    require_likelihood,
)
from popctrl.fitting.multistart import Point, Progress, Search, with_jacobian
from popctrl.fitting.observation_vector import ObservationVector
from popctrl.fitting.parameter_vector import DISPERSION, INITIAL_STATE, ParameterVector, report_settings
from popctrl.observations.reports import Reports

_FIRST_DISPERSION = 0.1  # large enough that the search begins on a logarithmic scale
_MANY_EARLY = 0.25  # counts that a delay leaves out, for each that is fitted


@dataclass(frozen=True)
class Fit(Displayed):
    """A fitted model. A standard error is infinite where the data cannot identify the parameter.

    The tables of `to_frame` are "parameters" and "curves".

    Attributes:
        expected, expected_arrivals: what the model predicts for the records' levels and arrivals, in their unit.
        dispersion: the residual variance for least squares. For the other likelihoods it is Pearson's, which is
            near 1 if they hold.
        observation: the reports, with whatever was fitted of them.
        intervals: each parameter's 95% interval, along a last axis. None if the curve misses the data.
        misfit: where it does, in words.
        records, likelihood: what it was fitted to, and by.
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


def fit(
    dynamics: Dynamics,
    records: Records,
    parameters: Sequence[str],
    *,
    likelihood: str = "least_squares",
    initial_state: VectorLike | None = None,
    fit_initial_state: bool = False,
    bounds: Mapping[str, Sequence[float]] | None = None,
    seed: int = 0,
    observation: Reports | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate the named attributes of `dynamics`, which is left as it was. Doubts are raised as `PopctrlWarning`s.

    The model runs without shocks, under the recorded controls, from `initial_state`. That is by default the first
    row, and what the first row cannot tell is estimated. Each parameter stays within the model's
    `parameter_ranges`, and within `bounds`.

    Args:
        parameters: may also name "reporting", "delay" and "dispersion", which belong to the `observation`.
        likelihood: "least_squares", "poisson", "multinomial", or "negative_binomial", which suits new cases.
            Its dispersion is estimated, unless the `observation` gives one.
        progress: is called with what is being done, how much of that is done, and the most that there may be.
    """
    reports = Reports() if observation is None else observation
    _require_fitting(dynamics, records, reports, likelihood)
    names, is_free = validate.names("parameters", parameters, 0), validate.flag("initial_state", fit_initial_state)
    settings = report_settings(dynamics, names)
    fits_dispersion = _fits_dispersion(likelihood, reports, DISPERSION in settings)
    given = None if initial_state is None else checked_state(dynamics, "initial_state", initial_state)
    is_exact = reports.is_plain and not settings and likelihood != NEGATIVE_BINOMIAL
    start = choose_start(dynamics, records, reports, given, is_free, is_exact)
    dispersion = (reports.dispersion or _FIRST_DISPERSION) * (likelihood == NEGATIVE_BINOMIAL)
    search = Search(
        ParameterVector(dynamics, records, reports, names, bounds, start.unknown),
        start,
        ObservationVector(dynamics, records, reports, likelihood == MULTINOMIAL, start.is_the_first_row),
        Likelihood(likelihood, dispersion),
        progress or (lambda what, done, total: None),
    )
    point, converged = search(validate.integer("seed", seed, 0), fits_dispersion)
    return _summarise(dynamics, search, point, converged, fits_dispersion)


def usual_likelihood(dynamics: Dynamics, records: Records, reports: Reports, parameters: Sequence[str] = ()) -> str:
    has_dispersion = reports.dispersion > 0 or DISPERSION in report_settings(dynamics, parameters)
    return NEGATIVE_BINOMIAL if records.are_counts and (records.arriving or has_dispersion) else LEAST_SQUARES


def _require_fitting(dynamics: Dynamics, records: Records, reports: Reports, likelihood: str) -> None:
    require_step(dynamics, records.step)
    require_schedules(dynamics, max(1, len(records.times) - 1))
    require_likelihood(likelihood, records)
    reports.require_names(records.counted(dynamics))
    if unused := unused_parameters(dynamics):
        note(f"Neither the model nor an input uses the parameter(s) {', '.join(unused)}. Check the spelling.")
    if likelihood == LEAST_SQUARES and records.arrivals is not None and records.are_counts:
        note("Least squares heeds the largest counts alone. For new cases, negative_binomial is the usual likelihood.")


def _fits_dispersion(likelihood: str, reports: Reports, is_named: bool) -> bool:
    if likelihood == NEGATIVE_BINOMIAL:
        return is_named or not reports.dispersion
    if is_named:
        raise SettingError("likelihood", f"{likelihood} has no dispersion. Set fit.likelihood=negative_binomial.")
    if reports.dispersion:
        note(f"observation.dispersion is not used, as the likelihood is {likelihood} and not negative_binomial.")
    return False


def _summarise(dynamics: Dynamics, search: Search, point: Point, converged: bool, fits_dispersion: bool) -> Fit:
    unknowns, cells, likelihood = search.parameters, search.observations, search.likelihood
    vector = torch.from_numpy(point)
    expected, slopes = with_jacobian(search.expected, point)
    if likelihood.name != LEAST_SQUARES and ((expected <= 10 * LEAST_MEAN) & (cells.observed > 0)).any():
        raise SettingError(
            "initial_state",
            "the model gives 0 where the table has a count: a zero share stays zero. Set fit.initial_state=true.",
        )
    uncertainty = assess(cells, likelihood, expected, slopes, fits_dispersion)
    if not converged:
        warn("the fit did not converge. Give better starting values, or fit fewer parameters.")
    _note_early_counts(cells)
    with torch.no_grad():
        states, table = search.states_and_table(vector)
    table = table.masked_fill(cells.early, torch.nan)
    values, errors, intervals = _estimates(dynamics, unknowns, point, uncertainty, slopes, states)
    reports = unknowns.fitted_reports(vector)
    if fits_dispersion:
        reports = replace(reports, dispersion=likelihood.dispersion)
    if fits_dispersion and report_settings(dynamics, [DISPERSION]):
        value, error = torch.tensor([likelihood.dispersion, search.dispersion_error], dtype=torch.float64)
        values[DISPERSION], errors[DISPERSION] = value, error
        intervals[DISPERSION] = _positive_interval(value, uncertainty.reach * error)
    model = unknowns.fitted(dynamics, vector)
    set_metadata(model, fitted_step=cells.records.step, fitted_start=None if cells.seen.any() else states[0].tolist())
    gaps = (table - cells.table)[:, torch.arange(table.shape[1]) != cells.size]
    start = "; the initial state is exact" * (INITIAL_STATE not in unknowns.parts)
    return Fit(
        model,
        values,
        errors,
        states,
        table[:, : cells.size],
        float(gaps.square().nanmean().sqrt()),
        uncertainty.dispersion,
        converged,
        f"Standard errors assume that the model is right and has no shocks; {_assumed(search)}{start}; "
        "and the sample is large.",
        table[:, -len(cells.records.arriving) :] if cells.records.arriving else None,
        reports,
        None if uncertainty.misfit else intervals,
        uncertainty.misfit,
        cells.records,
        likelihood.name,
    )


def _note_early_counts(cells: ObservationVector) -> None:
    early = int(cells.early.sum())
    text = f"delay, the first {early} count(s) report on the time before the start, and are not fitted."
    if early > _MANY_EARLY * len(cells.observed):
        warn(f"with the {text} If the delay is estimated, keep it to what is plausible with fit.bounds.")
    elif early:
        note(f"With the {text}")


def _assumed(search: Search) -> str:
    if search.likelihood.name == LEAST_SQUARES and search.observations.records.arriving:
        return "errors are independent"
    return ASSUMPTIONS[search.likelihood.name]


def _positive_interval(value: Tensor, reach: Tensor) -> Tensor:
    """Even on a logarithmic scale, unless it comes near 0."""
    if reach < value:
        return torch.stack([value * (-reach / value).exp(), value * (reach / value).exp()])
    return torch.stack([0 * value, value + reach])


def _estimates(
    dynamics: Dynamics,
    unknowns: ParameterVector,
    point: Point,
    uncertainty: Uncertainty,
    slopes: Slopes,
    states: Tensor,
) -> tuple[dict[str, Tensor], dict[str, Tensor], dict[str, Tensor]]:
    """The values, their standard errors and their intervals, which stay within each parameter's range."""
    values = {name: value.detach() for name, value in unknowns.values(torch.from_numpy(point)).items()}
    values.pop(INITIAL_STATE, None)
    errors, intervals = {}, {}
    at_a_bound = np.isclose(point, unknowns.low.numpy(), atol=1e-10) | np.isclose(
        point, unknowns.high.numpy(), atol=1e-10
    )
    for name, value in values.items():
        part, mine = unknowns.parts[name], np.array(unknowns.owners) == name
        chain = with_jacobian(lambda v, name=name: unknowns.values(v)[name].flatten(), point)[1]  # type: ignore[misc]
        errors[name] = torch.from_numpy(uncertainty.standard_errors(chain)).reshape(value.shape)
        low, high = (value * 0, value * 0 + 1) if part.stochastic else (part.low, part.high)
        ends = [(value + side * uncertainty.reach * errors[name]).clamp(low, high) for side in (-1, 1)]
        intervals[name] = torch.stack(ends, -1)
        if not slopes[:, mine].any():
            warn(f"the data cannot identify {name}: {_why_unfelt(dynamics, name, states)}")
        elif errors[name].isinf().any():
            warn(f"the data cannot identify {name}: other values fit as well. Fix one, or observe more states.")
        elif at_a_bound[mine].any():
            warn(f"{name} ended on a bound of its range, so its standard error does not hold.")
        elif (errors[name] > value.abs()).any():
            warn(f"the data barely identify {name}: its standard error is larger than the estimate.")
    return values, errors, intervals


def _why_unfelt(dynamics: Dynamics, name: str, states: Float[Tensor, "rows d"]) -> str:
    reason = "nothing that was observed depends on it."
    empty = [state for state, course in zip(dynamics.state_names, states.T, strict=True) if not course.any()]
    if empty:
        start = tensors.describe(states[0], dynamics.state_names)
        return f"{reason} From the start ({start}), {', '.join(empty[:4])} stays empty. Set fit.initial_state=true."
    if is_built_in(dynamics) or report_settings(dynamics, [name]):
        return reason
    return f"{reason} If it should, have forward() read self.{name} itself, not a value worked out from it earlier."
