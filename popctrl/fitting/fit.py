"""`fit`, which estimates a model's parameters from records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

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
from popctrl.fitting.initial_state import choose_start
from popctrl.fitting.input_checks import check_inputs
from popctrl.fitting.likelihoods import LEAST_SQUARES, LOGNORMAL, MULTINOMIAL, NEGATIVE_BINOMIAL, Likelihood
from popctrl.fitting.multistart import Progress
from popctrl.fitting.observation_vector import ObservationVector
from popctrl.fitting.one_step import OneStepSearch, check_one_step, fit_steps, stated_mean, unknowns_of_shocks
from popctrl.fitting.parameter_vector import DISPERSION, ParameterVector, report_settings
from popctrl.fitting.result import ONE_STEP, TRAJECTORY, Fit
from popctrl.fitting.right_truncation import warn_of_truncation
from popctrl.fitting.trajectory import TrajectorySearch, summarise_trajectory
from popctrl.fitting.transitions import Transitions
from popctrl.native.checking import checked
from popctrl.observations.reports import Reports

_FIRST_DISPERSION = 0.1  # large enough that the search begins on a logarithmic scale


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
        result = summarise_trajectory(dynamics, search, point, converged, fits_dispersion)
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
