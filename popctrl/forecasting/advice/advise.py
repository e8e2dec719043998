"""`advise`, which recommends the next control from the records so far."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from popctrl.constraints.limits import Limits
from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import muted, taking_notes, warn
from popctrl.core.overrides import is_overridden
from popctrl.core.progress_display import shown_as
from popctrl.costs.base import Cost
from popctrl.costs.formula import discounting_from
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records
from popctrl.data.shared_reporting import warn_of_shared_reporting
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import schedules, with_inputs
from popctrl.dynamics.strengths import STRENGTHS, with_strengths
from popctrl.estimators.base import Estimate, Estimator
from popctrl.forecasting.advice import caveats
from popctrl.forecasting.advice.alternatives import Alternatives, planned_controls
from popctrl.forecasting.advice.courses import Advice, project_courses, with_projections
from popctrl.forecasting.advice.doubted_effects import note_levelling_off
from popctrl.forecasting.advice.filtered_estimates import filter_records
from popctrl.forecasting.advice.hub import ForecastRequest, forecast_reports
from popctrl.forecasting.advice.limits_from_now import note_budget, note_dwell, note_last_row, warn_of_forced_jumps
from popctrl.forecasting.advice.names import ADVISED
from popctrl.forecasting.advice.noise import exact_estimate, with_mean_noise
from popctrl.forecasting.advice.observed_series import observed_series
from popctrl.forecasting.advice.prediction_errors import warn_if_missed
from popctrl.forecasting.filtering.estimator import EstimatorFactory
from popctrl.forecasting.filtering.forecasts import usual_period
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.forecasting.replays.shocks import ObservedDisturbance
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.wrapper import unwrapped
from popctrl.probes.components import Use, probe_cost
from popctrl.simulation.loop import Observer
from popctrl.simulation.scenario import Scenario

_FACTORY = (
    "must be a function that makes a Policy from the number of steps, those of the records included, as in "
    "policy=lambda steps: Planner(model, steps, nominal_cost=cost, limits=limits)."
)


@shown_as("advise")
def advise(
    dynamics: Dynamics,
    records: Records,
    cost: Cost,
    horizon: int,
    *,
    policy: Callable[[int], Policy] | None = None,
    limits: Limits | None = None,
    growing: bool = False,
    seed: int = 0,
    observers: Sequence[Observer] = (),
    observation: Reports | None = None,
    estimator: EstimatorFactory | None = None,
    progress: Callable[[int], object] = int,
    alternatives: Alternatives | None = None,
    forecasts: Mapping[str, Any] | None = None,
) -> Advice:
    """Replay the records to a policy, with the controls that were really applied, then run it for `horizon` steps.

    A budget counts the effort in the records too, and the first change counts from their last step's control, as does
    a dwell from when that was first applied. Held periods, a peak cost, a discount and a stopping condition begin now.

    Args:
        policy: makes the policy from the length of the whole run, history included. The default is the planner, which
            is told the cost and the `limits`. You are warned of each limit that another policy breaks.
        estimator: makes an estimator, as `functools.partial(KalmanFilter, drift=["beta"])` does. A default one is used
            if the records have new cases or observables, if counts are late or partial, or if `limits.risk` is set.
            Under `limits.risk`, a Kalman filter also doubts the strength of each control that `unknown` leaves open.
        progress: is called with the index of each row that the estimator has read.
        alternatives: further plans to project, as `{"later": [{"from": "2031-03-02", "control": "closures"}]}`.
        forecasts: how a hub wants the coming reports: `ahead`, `period`, `target`, `location` and `reference_date`.
    """
    if policy is not None and (isinstance(policy, Policy) or not callable(policy)):
        raise SettingError("policy", f"{_FACTORY} It is of the type {type(policy).__name__}.")
    records, reports = with_completeness(dynamics, records, observation or Reports())
    warn_of_shared_reporting(dynamics, records, reports)
    past, filtered = len(records.times) - 1, None
    steps, limits = past + validate.integer("horizon", horizon), limits and limits.after_record(past)
    plans, request = planned_controls(dynamics, records, horizon, alternatives), ForecastRequest.of(forecasts)
    needs_estimator = records.arriving or records.observables or not reports.is_plain or (limits and limits.risk)
    if estimator is not None or needs_estimator or records.is_filling:
        if growing:
            raise SettingError("data.growing", "has no use with an estimator, which reads growth as shocks. Drop it.")
        filtered = filter_records(dynamics, records, reports, estimator, progress, bool(limits and limits.risk))
        with taking_notes([]):  # the notes of a replay would mistake the estimates for the table's own counts
            model = with_mean_noise(_as_estimated(dynamics, filtered.today, horizon), steps)
            shocks = ObservedDisturbance(model, filtered.as_records(records))
    else:
        model = with_mean_noise(dynamics, steps)
        shocks = ObservedDisturbance(model, records, growing, reports)
        if not growing:  # growth is no miss of the model's
            warn_if_missed(dynamics, shocks.levels, shocks.states, shocks.predicted)
    today = exact_estimate(dynamics, past + 1, shocks.states[-1]) if filtered is None else filtered.today
    adviser = Planner(dynamics, steps, nominal_cost=cost, limits=limits) if policy is None else policy(steps)
    if not isinstance(adviser, Policy):
        raise SettingError("policy", f"{_FACTORY} What it returned is of the type {type(adviser).__name__}.")
    caveats.warn_of_constant_controls(dynamics, records, filtered is not None and bool(filtered.today.factors))
    with discounting_from(past + 1):
        start = shocks.states[0]
        scenario = Scenario(model, cost, steps, initial_state=start, disturbance=shocks, seed=seed, limits=limits)
        scenario.require_going(past + 1, shocks.states[-1])
        if today is not None:  # the members of the estimate are charged in one batch
            probe_cost(cost, model, Use.ENSEMBLE, scenario.initial_state[0])
        caveats.warn_of_faded_weights(scenario, past)
        advice = project_courses(scenario, records, adviser, filtered, observers, plans)
        advice = replace(advice if today is None else with_projections(advice, scenario, today), dynamics=dynamics)
    decider = unwrapped(adviser)
    advice = replace(advice, policy=None if isinstance(decider, Planner) else type(decider).__name__)
    advice = _with_reports(advice, dynamics, records, reports, request)
    note_budget(scenario.limits, records.controls[:past], advice.projection.controls[0, : advice.steps_planned])
    caveats.note_later_change(records, horizon)
    note_last_row(scenario.limits, records.controls)
    note_dwell(scenario.limits, dynamics.control_names, records.controls[:past])
    warn_of_forced_jumps(scenario.limits, dynamics.control_names, records.controls[:past])
    if filtered is not None:
        caveats.warn_of_sure_parameters(dynamics, filtered.today)
        note_levelling_off(filtered.effects, filtered.today, advice.projection.controls[0])
        caveats.note_signs_of_bands(dynamics, filtered, [each.states for each in advice.prospects.values()])
        caveats.warn_of_missed_risk(advice.prospects[ADVISED].passing, scenario.limits.risk)
    caveats.warn_of_undefined_bands([each.observables for each in (filtered, *advice.prospects.values()) if each])
    return advice


def _with_reports(
    advice: Advice, dynamics: Dynamics, records: Records, reports: Reports, request: ForecastRequest
) -> Advice:
    """Add the reports so far and, if an estimator has read them and can forecast, the coming ones."""
    estimator, stream = (advice.retrospect.estimator, advice.retrospect.stream) if advice.retrospect else (None, None)
    if stream is None:
        with muted():  # its notes speak of an estimator
            stream = ReportStream.of(dynamics, records, reports)
    advice = replace(advice, observed=observed_series(records, stream, request.period or usual_period(records, stream)))
    if estimator is None or not is_overridden(estimator, "forecast", Estimator):
        if keys := [
            f"forecasts.{key}" for key, value in vars(request).items() if value != getattr(ForecastRequest, key)
        ]:
            exact = "the table's levels are taken as exact. Add observation=reports"
            cause = exact if estimator is None else "the estimator has no method forecast()"
            warn(f"{', '.join(keys)} {'have' if len(keys) > 1 else 'has'} no effect here, as {cause}.")
        return advice
    return replace(advice, forecast=forecast_reports(estimator, records, stream, request))


def _as_estimated(dynamics: Dynamics, today: Estimate, horizon: int) -> Dynamics:
    """Return the model with each estimated parameter set to its central forecast, from today's step on."""
    past, inputs = today.step - 1, {}
    for name, ahead in today.courses(today.step, horizon).items():
        own = parameters_of(dynamics)[name].detach()
        inputs[name] = torch.cat([schedules(dynamics, 1, past).get(name, own.expand(past, *own.shape)), ahead[0]])
    model = with_inputs(dynamics, inputs)
    if today.strengths is None:
        return model
    ahead = today.courses(today.step, horizon, today.model(dynamics))[STRENGTHS][0]
    return with_strengths(model, today.strengths.map, torch.cat([ahead[:1].expand(past, -1), ahead]))
