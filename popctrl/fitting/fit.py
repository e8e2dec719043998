"""`fit`, which estimates a model's parameters from records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.core.progress import Stage, advance, during
from popctrl.core.progress_display import shown_as
from popctrl.core.shapes import VectorLike
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records
from popctrl.data.shared_reporting import warn_of_shared_reporting
from popctrl.dynamics.base import Dynamics, checked_state, set_metadata
from popctrl.dynamics.signs import warn_of_negative_counts
from popctrl.fitting.covariance import assess
from popctrl.fitting.estimates import estimates, positive_interval, scale_estimate, signal_scales
from popctrl.fitting.initial_state import Seed, choose_start
from popctrl.fitting.input_checks import check_inputs
from popctrl.fitting.likelihoods import (
    LEAST_MEAN,
    LEAST_SQUARES,
    LOGNORMAL,
    MULTINOMIAL,
    NEGATIVE_BINOMIAL,
    Likelihood,
)
from popctrl.fitting.multistart import Point, Progress, TrajectorySearch, with_jacobian
from popctrl.fitting.observation_vector import ObservationVector
from popctrl.fitting.one_step import OneStepSearch, check_one_step, fit_steps, stated_mean, unknowns_of_shocks
from popctrl.fitting.parameter_vector import DISPERSION, INITIAL_STATE, ParameterVector, report_settings
from popctrl.fitting.result import ONE_STEP, TRAJECTORY, Fit, mark_as_fitted, warn_unless
from popctrl.fitting.right_truncation import warn_of_truncation
from popctrl.fitting.transitions import Transitions, obstacle
from popctrl.native.checking import checked, final_answer
from popctrl.observations.reports import Reports
from popctrl.probes.step_size import find_too_long_step

_FIRST_DISPERSION = 0.1  # large enough that the search begins on a logarithmic scale
_MANY_EARLY = 0.25  # a warning is due if a delay leaves out more than this many counts for each fitted one


@shown_as("fit", "{done} of at most {total}")
@checked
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
    method: str = TRAJECTORY,
    shock_mean: VectorLike | str | None = None,
) -> Fit:
    """Estimate the named attributes of `dynamics`, which is left unchanged. Problems are raised as `PopctrlWarning`s.

    By default the model runs without shocks, under the recorded controls, from `initial_state`. That is by default
    the first row, and what the first row cannot tell is estimated. Each parameter stays within the model's
    `parameter_ranges`, and within `bounds`.

    Args:
        parameters: may also name "reporting", "delay" and "dispersion", which belong to the `observation`.
        likelihood: "least_squares", "poisson", "multinomial", or "negative_binomial", which suits new cases.
            Its dispersion is estimated, unless the `observation` gives one. "lognormal" suits positive values whose
            errors are in proportion to them, and estimates that proportion.
        progress: is called with the name of the current stage, the work done in it, and the most that it may take.
        method: "one_step" predicts each row from the row before, by least squares or lognormal. That suits
            shocks, if the states are recorded exactly. It takes gamma from the records, or else estimates it.
        shock_mean: for "one_step", the mean of w if it is known, or "uniform". By default it is estimated.
    """
    records, reports = with_completeness(dynamics, records, observation or Reports())
    names, fits_start = validate.names("parameters", parameters, 0), validate.flag("initial_state", fit_initial_state)
    settings, seed = report_settings(dynamics, names), validate.integer("seed", seed, 0)
    warn_of_shared_reporting(dynamics, records, reports, "reporting" in settings)
    if validate.choice("method", method, (TRAJECTORY, ONE_STEP)) == ONE_STEP:
        check_one_step(likelihood, settings, fits_start, initial_state is not None)
        mean, transitions = stated_mean(dynamics, shock_mean), Transitions.of(dynamics, records, reports)
        check_inputs(dynamics, records, reports, likelihood)
        of_shocks = unknowns_of_shocks(records, mean, likelihood)
        unknowns = ParameterVector(dynamics, records, reports, names, bounds, None, of_shocks)
        data = ObservationVector(dynamics, transitions.outcomes(), reports, False, True)
        steps = OneStepSearch(unknowns, data, Likelihood(likelihood), progress or advance, transitions, mean)
        return fit_steps(dynamics, steps, seed)
    check_inputs(dynamics, records, reports, likelihood)
    for key, value in (("data.gamma", records.gamma), ("fit.shock_mean", shock_mean)):
        if value is not None:
            warn(f"{key} has no effect, as a trajectory has no shocks. Set fit.method=one_step.")
    fits_dispersion = _fits_dispersion(likelihood, reports, DISPERSION in settings)
    given = None if initial_state is None else checked_state(dynamics, "initial_state", initial_state)
    is_exact = reports.is_plain and not (settings or reports.error) and likelihood not in (NEGATIVE_BINOMIAL, LOGNORMAL)
    start = choose_start(dynamics, records, reports, given, fits_start, is_exact)
    dispersion = (reports.dispersion or _FIRST_DISPERSION) * (likelihood == NEGATIVE_BINOMIAL)
    search = TrajectorySearch(
        ParameterVector(dynamics, records, reports, names, bounds, start.unknown),
        ObservationVector(dynamics, records, reports, likelihood == MULTINOMIAL, start.is_the_first_row),
        Likelihood(likelihood, dispersion),
        progress or advance,
        start,
    )
    point, converged = search(seed, fits_dispersion)
    with during(Stage("estimating the standard errors")):
        result = _summarise(dynamics, search, point, converged, fits_dispersion)
    if not start.is_the_first_row:
        set_metadata(result.dynamics, fitted_start=result.states[0].tolist(), starts_as_fitted=fits_start)
    warn_of_negative_counts(dynamics, result.states[0], result.states, "on the fitted curve")
    warn_of_truncation(dynamics, records, reports, result.states[-1])
    if observation is None or result.observation is None:
        return result
    as_given = replace(result.observation, completeness=observation.completeness, revision=observation.revision)
    return replace(result, observation=as_given)


def usual_likelihood(dynamics: Dynamics, records: Records, reports: Reports, parameters: Sequence[str] = ()) -> str:
    """Return the default likelihood: negative binomial for counts of new cases or with a dispersion.

    For signals of unknown scale alone it is lognormal.
    """
    if records.has_only_signals:
        return LOGNORMAL
    has_dispersion = reports.dispersion > 0 or DISPERSION in report_settings(dynamics, parameters)
    are_counts = records.are_counts and set(records.uncounted(dynamics)) <= set(records.signals)
    return NEGATIVE_BINOMIAL if are_counts and (records.arriving or has_dispersion) else LEAST_SQUARES


def _fits_dispersion(likelihood: str, reports: Reports, is_named: bool) -> bool:
    """Return whether the dispersion is to be estimated. `is_named` says if the user listed it."""
    if likelihood == NEGATIVE_BINOMIAL:
        return is_named or not reports.dispersion
    if is_named:
        raise SettingError("likelihood", f"{likelihood} has no dispersion. Set fit.likelihood=negative_binomial.")
    if reports.dispersion:
        note(f"observation.dispersion is not used, as the likelihood is {likelihood} and not negative_binomial.")
    return False


def _summarise(
    dynamics: Dynamics, search: TrajectorySearch, point: Point, converged: bool, fits_dispersion: bool
) -> Fit:
    """Build the `Fit` for the best point of a search."""
    parameters, data, likelihood = search.parameters, search.observations, search.likelihood
    vector, records = torch.from_numpy(point), data.records
    with final_answer():
        expected, jacobian = with_jacobian(search.expected, point)
    if likelihood.is_of_counts and ((expected <= 10 * LEAST_MEAN) & (data.observed > 0)).any():
        raise SettingError(
            "initial_state",
            "the model gives 0 where the table has a count: a zero share stays zero. Set fit.initial_state=true.",
        )
    uncertainty = assess(data, likelihood, expected, jacobian, fits_dispersion, _causes_of_misfit(dynamics, search))
    warn_unless(converged)
    _note_early_counts(data)
    with torch.no_grad():
        states, table = search.states_and_table(vector)
    model, path = parameters.fitted(dynamics, vector), states.unsqueeze(0)
    if fault := find_too_long_step(model, path, records.controls[None, : len(states) - 1], 0 * path[:, 1:]):
        raise SettingError("dynamics.substeps", f"at step {fault.step + 1} of the fitted model, {fault.message}")
    table = table.masked_fill(data.early, torch.nan)
    values, errors, intervals = estimates(parameters, point, uncertainty, jacobian, states)
    _, start_errors, start_intervals = (found.pop(INITIAL_STATE, None) for found in (values, errors, intervals))
    reports = parameters.fitted_reports(vector)
    if fits_dispersion:
        reports = replace(reports, dispersion=likelihood.dispersion)
    if fits_dispersion and report_settings(dynamics, [DISPERSION]):
        value, error = torch.tensor([likelihood.dispersion, search.dispersion_error], dtype=torch.float64)
        values[DISPERSION], errors[DISPERSION] = value, error
        intervals[DISPERSION] = positive_interval(value, uncertainty.critical_value * error)
    mark_as_fitted(model, records, values, errors)
    apart = [data.size, *data.signal_columns * (not records.has_only_signals)]  # a signal has a unit of its own
    differences = (table - data.table)[:, [k for k in range(table.shape[1]) if k not in apart]]
    scales = signal_scales(search, point, expected, uncertainty)
    assumed = likelihood.assumption(records) + "; the initial state is exact" * (INITIAL_STATE not in parameters.parts)
    assumed += "; a signal's errors are lognormal, and its scale is constant" * bool(records.signals)
    if isinstance(seed := search.start.unknown, Seed) and seed.is_shared:
        assert start_errors is not None and start_intervals is not None
        assumed += f"; {seed.proportions(dynamics)}"
        # Their errors would be those of the seed alone, as if its division were known.
        start_errors = start_errors.masked_fill(seed.direction != 0, torch.inf)
        start_intervals = start_intervals.where((seed.direction == 0)[:, None], start_intervals.new_tensor([0, 1]))
    return Fit(
        dynamics=model,
        parameters=values,
        standard_errors=errors,
        states=states,
        expected=table[:, : data.size],
        rmse=float(differences.square().nanmean().sqrt()),
        dispersion=uncertainty.dispersion,
        converged=converged,
        assumptions=f"Standard errors assume that the model is right and has no shocks; {assumed}; "
        "and the sample is large.",
        expected_arrivals=table[:, -len(records.arriving) :] if records.arriving else None,
        observation=reports,
        intervals=None if uncertainty.misfit else intervals,
        misfit=uncertainty.misfit,
        records=records,
        likelihood=likelihood.name,
        start_errors=start_errors,
        start_intervals=None if uncertainty.misfit else start_intervals,
        expected_observables=dict(zip(records.observables, table[:, data.size + 1 :].T, strict=False)),
        derived={**scales, **(scale_estimate(uncertainty) if likelihood.name == LOGNORMAL else {})},
    )


def _causes_of_misfit(dynamics: Dynamics, search: TrajectorySearch) -> list[str]:
    """Return sentences on why a trajectory may miss these data, each with its way out."""
    data, causes = search.observations, []
    if INITIAL_STATE not in search.parameters.parts and (hidden := _hidden_states(dynamics, data.records)):
        causes.append(
            f"The start of {', '.join(hidden[:8])} was assumed, and may be wrong: set fit.initial_state=true."
        )
    if not (search.parameters.of_reports or obstacle(dynamics, data.records, data.reports)):
        causes.append("If shocks moved the state, predict each row from the one before: set fit.method=one_step.")
    return causes


def _hidden_states(dynamics: Dynamics, records: Records) -> list[str]:
    """Return the states that the first row does not give, not even as the remainder of the others."""
    hidden = [name for name, value in zip(dynamics.state_names, records.values[0], strict=True) if value.isnan()]
    return hidden if len(hidden) > dynamics.on_simplex else []


def _note_early_counts(data: ObservationVector) -> None:
    """Tell the user of the counts that are left out because the delay puts them before the start."""
    early = int(data.early.sum())
    text = f"delay, the first {early} count(s) report on the time before the start, and are not fitted."
    if early > _MANY_EARLY * len(data.observed):
        warn(f"with the {text} If the delay is estimated, keep it to what is plausible with fit.bounds.")
    elif early:
        note(f"With the {text}")
