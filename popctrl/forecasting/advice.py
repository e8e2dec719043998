"""`advise`, which recommends the next control from the records so far, and its result `Advice`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core import validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError
from popctrl.core.notes import taking_notes
from popctrl.core.progress import Stage, advance, during
from popctrl.core.progress_display import shown_as
from popctrl.core.shapes import Control, State
from popctrl.costs.base import Cost, Mixture, known_to
from popctrl.costs.formula import discounting_from
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.observables import further_outputs
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import schedules, with_inputs
from popctrl.estimators.base import Estimate, quantiles
from popctrl.forecasting import caveats
from popctrl.forecasting.filtered_estimates import BANDS, FilteredEstimates, filter_records, finite_bands
from popctrl.forecasting.filtering import EstimatorFactory
from popctrl.forecasting.limits_from_now import note_budget, note_dwell, note_last_row, warn_of_forced_jumps
from popctrl.forecasting.prediction_errors import warn_if_missed
from popctrl.forecasting.replay_shocks import ObservedDisturbance
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.replay import ReplayPolicy
from popctrl.probes.components import Use, probe_cost
from popctrl.simulation.loop import Observer, online_loop
from popctrl.simulation.observed import with_observed
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

ADVISED, KEEPING, DOING_NOTHING = "advised", "keeping_measures", "doing_nothing"


@dataclass(frozen=True)
class EnsembleProjection:
    """The outcomes of a plan over the ensemble of an estimate, with no reaction to later reports.

    Quantiles are at the levels `BANDS`.

    Attributes:
        states: the quantiles of the state at each step.
        peaks: the quantiles of each state's maximum over the steps.
        passing: the probability of passing each ceiling at some step, by its state's name, and each `floor.<name>`.
        observables, observable_peaks: as `states` and `peaks`, for each observable and group of states.
        stopped: under a stopping condition, the probability of a stop. A member stays at the state of its stop.
    """

    states: Float[Tensor, "bands steps d"]
    peaks: Float[Tensor, "bands d"]
    expected_cost: float
    passing: Mapping[str, float]
    observables: Mapping[str, Float[Tensor, "bands steps"]] = field(default_factory=dict)
    observable_peaks: Mapping[str, Float[Tensor, " bands"]] = field(default_factory=dict)
    stopped: float | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, estimate: Estimate, controls: Float[Tensor, "steps m"]) -> "EnsembleProjection":
        """Project `controls`, which run from the step of the estimate to the end of the scenario."""
        dynamics, first, steps = scenario.dynamics, estimate.step, len(controls)
        futures = estimate.futures(controls.unsqueeze(0))[0]
        ends = TerminalAndPeakCosts(scenario.endings, dynamics, first, steps)
        stop = ends.stop(futures[:, :-1], futures[:, -1])
        futures = futures if stop is None else stop.held(futures, later=1)
        states, each = futures[:, :-1], controls.expand(len(futures), -1, -1)
        known = known_to(scenario.terms, dynamics, first, steps)
        running = ends.running(Mixture(scenario.terms, scenario.cost_weights[0, first - 1 :], known), states, each)
        costs = running.sum(-1) + ends(states, each, futures[:, -1])
        states_counted = states if stop is None else stop.held(states)
        passing = scenario.limits.passing(states_counted)
        outputs = further_outputs(dynamics)
        values = dict(zip(outputs.names, outputs(states).unbind(-1), strict=True))
        return cls(
            quantiles(states, BANDS, 0),
            quantiles(states_counted.amax(1), BANDS, 0),
            float(costs.mean()),
            passing,
            {name: finite_bands(members) for name, members in values.items()},
            dict(zip(outputs.names, map(finite_bands, outputs(states_counted).amax(1).unbind(-1)), strict=True)),
            None if stop is None else float(stop.stopped.double().mean()),
        )


@dataclass(frozen=True)
class Advice(Displayed):
    """The advised plan and its alternatives, each projected from the last row of the records with no more shocks.

    The tables of `to_frame` are "plan", "courses" and, with an estimator, "bands".

    Attributes:
        history: the trajectory of the records, up to the present.
        projection: the trajectory under the advised controls.
        doing_nothing: the trajectory with no intervention.
        keeping_measures: the trajectory under the records' last control, or None if that is no intervention.
        final_state: the state after the last step of `projection`. The other two trajectories have one too.
        retrospect: with an estimator, the filtered estimates of the past states and parameters.
        prospects: with an estimator, the ensemble projection of each of the `courses`.
        dynamics: the model that the advice is for. `records` and `limits` are likewise those that were given.
        unplanned_ceilings: those keys of `passing` for which the policy does not steer.
    """

    history: Trajectory
    projection: Trajectory
    doing_nothing: Trajectory
    final_state: State | None = None
    final_state_doing_nothing: State | None = None
    keeping_measures: Trajectory | None = None
    final_state_keeping_measures: State | None = None
    retrospect: FilteredEstimates | None = None
    prospects: Mapping[str, EnsembleProjection] = field(default_factory=dict)
    dynamics: Dynamics | None = None
    records: Records | None = None
    limits: Limits | None = None
    unplanned_ceilings: Sequence[str] = ()

    @property
    def control(self) -> Float[Tensor, " m"]:
        """The control to apply now."""
        return self.projection.controls[0, 0]

    @property
    def steps_planned(self) -> int:
        """The steps of the `projection` that count, which are all of them unless it meets a stopping condition."""
        stop = self.projection.stop
        return self.projection.steps if stop is None else int(stop.steps)

    @property
    def courses(self) -> dict[str, Trajectory]:
        """The projected trajectories, by the names "advised", "keeping_measures" and "doing_nothing"."""
        named = {ADVISED: self.projection, KEEPING: self.keeping_measures, DOING_NOTHING: self.doing_nothing}
        return {name: course for name, course in named.items() if course is not None}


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
) -> Advice:
    """Replay the records to a policy, with the controls that were really applied, then run it for `horizon` steps.

    A budget counts the effort in the records too, and the first change counts from their last step's control, as does
    a dwell from when that was first applied. Held periods, a peak cost, a discount and a stopping condition begin now.

    Args:
        policy: makes the policy from the length of the whole run, history included. The default is the planner, which
            is told the cost and the `limits`.
        estimator: makes an estimator, as `functools.partial(KalmanFilter, drift=["beta"])` does. A default one is used
            if the records have new cases or observables, if counts are late or partial, or if `limits.risk` is set.
        progress: is called with the index of each row that the estimator has read.
    """
    past, reports, retrospect = len(records.times) - 1, observation or Reports(), None
    steps, limits = past + validate.integer("horizon", horizon), limits and limits.after_record(past)
    needs_estimator = records.arriving or records.observables or not reports.is_plain or (limits and limits.risk)
    if estimator is not None or needs_estimator:
        if growing:
            raise SettingError("data.growing", "has no use with an estimator, which reads growth as shocks. Drop it.")
        retrospect = filter_records(dynamics, records, reports, estimator, progress)
        with taking_notes([]):  # the notes of a replay would mistake the estimates for the table's own counts
            world = _as_estimated(dynamics, retrospect.today, horizon)
            shocks = ObservedDisturbance(world, retrospect.as_records(records))
    else:
        world, shocks = dynamics, ObservedDisturbance(dynamics, records, growing, observation)
        if not growing:  # growth is no miss of the model's
            warn_if_missed(dynamics, shocks.levels, shocks.states, shocks.predicted)
    adviser = Planner(dynamics, steps, nominal_cost=cost, limits=limits) if policy is None else policy(steps)
    caveats.warn_of_constant_controls(dynamics, records, retrospect is not None and bool(retrospect.today.factors))
    with discounting_from(past + 1):
        start = shocks.states[0]
        scenario = Scenario(world, cost, steps, initial_state=start, disturbance=shocks, seed=seed, limits=limits)
        scenario.require_going(past + 1, shocks.states[-1])
        if retrospect is not None:  # the members of the estimate are charged in one batch
            probe_cost(cost, world, Use.ENSEMBLE, scenario.initial_state[0])
        caveats.warn_of_faded_weights(scenario, past)
        advice = replace(_projections(scenario, records, adviser, retrospect, observers), dynamics=dynamics)
    note_budget(scenario.limits, records.controls[:past], advice.projection.controls[0, : advice.steps_planned])
    note_last_row(scenario.limits, records.controls)
    note_dwell(scenario.limits, dynamics.control_names, records.controls[:past])
    warn_of_forced_jumps(scenario.limits, dynamics.control_names, records.controls[:past])
    if retrospect is not None:
        caveats.warn_of_sure_parameters(dynamics, retrospect.today)
        caveats.note_signs_of_bands(dynamics, retrospect, [each.states for each in advice.prospects.values()])
        caveats.warn_of_undefined_bands([retrospect.observables, *(p.observables for p in advice.prospects.values())])
        caveats.warn_of_missed_risk(advice.prospects[ADVISED].passing, scenario.limits.risk)
    return advice


def _projections(
    scenario: Scenario,
    records: Records,
    adviser: Policy,
    retrospect: FilteredEstimates | None,
    observers: Sequence[Observer],
) -> Advice:
    """Run the adviser and its alternatives on from the records, which are the first steps of the scenario."""
    dynamics, limits, past = scenario.dynamics, scenario.limits, len(records.times) - 1

    def inform(so_far: Trajectory) -> None:
        if retrospect is not None and so_far.steps == past:
            adviser.inform(retrospect.today)

    def keeping_to(control: Control) -> Trajectory:
        """Return the run in which this very control follows the records, whether or not it keeps the limits."""
        ahead = control.to(records.controls).expand(scenario.horizon - past, -1)
        return online_loop(scenario, ReplayPolicy(torch.cat([records.controls[:past], ahead])))

    advance("projecting", 0, None)
    advised = online_loop(scenario, ReplayPolicy(records.controls[:past], adviser), [inform, *observers])
    last = records.controls[-1]
    projection, final = _from_now(scenario, advised, past, ADVISED)
    doing_nothing, idle_final = _from_now(scenario, keeping_to(idle_control(dynamics)), past, DOING_NOTHING)
    advice = Advice(advised[:past], projection, doing_nothing, final, idle_final)
    unmet = adviser.unmet_limits(limits, scenario.horizon)
    unplanned = [bound.label for bound in limits.state_bounds.levels if bound.key in unmet]
    advice = replace(advice, records=records, limits=limits, unplanned_ceilings=unplanned)
    if not last.allclose(idle_control(dynamics)):
        keeping, final = _from_now(scenario, keeping_to(last), past, KEEPING)
        advice = replace(advice, keeping_measures=keeping, final_state_keeping_measures=final)
    if retrospect is None:
        return advice
    prospects = {}
    with during(Stage("projecting the bands of each course", len(advice.courses))) as stage:
        for name, run in advice.courses.items():
            prospects[name] = EnsembleProjection.of(scenario, retrospect.today, run.controls[0])
            stage.count()
    return replace(advice, retrospect=retrospect, prospects=prospects)


def _as_estimated(dynamics: Dynamics, today: Estimate, horizon: int) -> Dynamics:
    """Return the model with each estimated parameter set to its central forecast, from today's step on."""
    past, inputs = today.step - 1, {}
    for name, ahead in today.courses(today.step, horizon).items():
        own = parameters_of(dynamics)[name].detach()
        inputs[name] = torch.cat([schedules(dynamics, 1, past).get(name, own.expand(past, *own.shape)), ahead[0]])
    return with_inputs(dynamics, inputs)


@torch.no_grad()
def _from_now(scenario: Scenario, run: Trajectory, past: int, course: str) -> tuple[Trajectory, State]:
    """Return the part of a run that follows the records, and the state after its last step.

    Its last cost is corrected so that a peak cost ignores any peak within the records.
    """
    ahead, final = run[past:], scenario.state_after(run)
    from_now = TerminalAndPeakCosts(scenario.endings, scenario.dynamics, past + 1, ahead.steps)
    costs, of_whole_run = ahead.costs.clone(), scenario.terminal_and_peak(run.states, run.controls, final)
    last = -1 if ahead.stop is None else int(ahead.stop.steps) - 1
    costs[:, last] += from_now(ahead.states, ahead.controls, final) - of_whole_run
    return with_observed(scenario.dynamics, replace(ahead, costs=costs), f"the course {course}"), final
