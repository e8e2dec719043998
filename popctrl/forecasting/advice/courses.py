"""The courses that advice compares, each a run on from the last row of the records, and `Advice`, which holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.display import Displayed
from popctrl.core.progress import Stage, advance, during
from popctrl.core.shapes import Control, State
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.idle import note_guessed_idle
from popctrl.estimators.base import Estimate
from popctrl.forecasting.advice.caveats import warn_of_costly_idle_tier
from popctrl.forecasting.advice.filtered_estimates import FilteredEstimates
from popctrl.forecasting.advice.hub import Forecast
from popctrl.forecasting.advice.limits_from_now import violations_from_now, warn_of_unmet_limits
from popctrl.forecasting.advice.names import ADVISED, DOING_NOTHING, KEEPING
from popctrl.forecasting.advice.observed_series import ObservedSeries
from popctrl.forecasting.advice.projection import EnsembleProjection
from popctrl.policies.base import Policy
from popctrl.policies.replay import ReplayPolicy
from popctrl.simulation.checks.final_state import note_breach_at
from popctrl.simulation.loop import Observer, online_loop
from popctrl.simulation.observables import with_observed
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


@dataclass(frozen=True)
class Advice(Displayed):
    """The advised plan and its alternatives, each projected from the last row of the records with no more shocks.

    The tables of `to_frame` are "plan", "courses" and, with an estimator, "bands" and "forecasts".

    Attributes:
        history: the trajectory of the records, up to the present.
        projection: the trajectory under the advised controls.
        doing_nothing: the trajectory with no intervention.
        keeping_measures: the trajectory under the records' last control, or None if that is no intervention.
        final_state: the state after the last step of `projection`. The other two trajectories have one too.
        retrospect: with an estimator, the filtered estimates of the past states and parameters.
        prospects: with an estimator or under noise, the ensemble projection of each of the `courses`.
        dynamics: the model that the advice is for. `records` and `limits` are likewise those that were given.
        unplanned_ceilings: those keys of `passing` for which the policy does not steer.
        alternatives: the trajectory under each of the user's plans, by its name. `final_states` has their ends.
        forecast: with an estimator, the quantiles of the coming reports, if the measures stay as they are.
        observed: the reported series, in the table's unit.
        policy: the name of the policy's class, unless it is the planner.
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
    alternatives: Mapping[str, Trajectory] = field(default_factory=dict, kw_only=True)
    final_states: Mapping[str, State] = field(default_factory=dict, kw_only=True)
    forecast: Forecast | None = field(default=None, kw_only=True)
    observed: Sequence[ObservedSeries] = field(default=(), kw_only=True)
    policy: str | None = field(default=None, kw_only=True)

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
        """The projected trajectories, by name: "advised", the `alternatives`, "keeping_measures", "doing_nothing"."""
        usual = {KEEPING: self.keeping_measures, DOING_NOTHING: self.doing_nothing}
        named = {ADVISED: self.projection, **self.alternatives, **usual}
        return {name: course for name, course in named.items() if course is not None}


def project_courses(
    scenario: Scenario,
    records: Records,
    adviser: Policy,
    filtered: FilteredEstimates | None,
    observers: Sequence[Observer],
    plans: Mapping[str, Float[Tensor, "horizon m"]],
) -> Advice:
    """Run the adviser and the other courses on from the records, which are the first steps of the scenario."""
    dynamics, limits, past = scenario.dynamics, scenario.limits, len(records.times) - 1

    def inform(so_far: Trajectory) -> None:
        if filtered is not None and so_far.steps == past:
            adviser.inform(filtered.today)

    def keeping_to(control: Control) -> Trajectory:
        """Return the run in which this control, or one for each step, follows the records, whatever the limits say."""
        ahead = control.to(records.controls).expand(scenario.horizon - past, -1)
        return online_loop(scenario, ReplayPolicy(torch.cat([records.controls[:past], ahead])))

    advance("projecting", 0, None)
    advised = online_loop(scenario, ReplayPolicy(records.controls[:past], adviser), [inform, *observers])
    last = records.controls[-1]
    projection, final = _from_now(scenario, advised, past, ADVISED)
    broken = violations_from_now(limits, dynamics.control_names, records.controls[:past], projection, final)
    # A user's own policy was built with the limits as they were before they counted the record.
    versions = limits, limits.before_record or limits
    unmet = min((adviser.unmet_limits(each, scenario.horizon) for each in versions), key=len)
    warn_of_unmet_limits(adviser, broken, unmet)
    note_breach_at(final, "the advice", projection, limits)
    doing_nothing, idle_final = _from_now(scenario, keeping_to(idle_control(dynamics)), past, DOING_NOTHING)
    note_guessed_idle(dynamics)
    warn_of_costly_idle_tier(scenario, past, projection.states[0, 0])
    advice = Advice(advised[:past], projection, doing_nothing, final, idle_final)
    unplanned = [bound.label for bound in limits.state_bounds.levels if bound.key in unmet]
    advice = replace(advice, records=records, limits=limits, unplanned_ceilings=unplanned)
    if not last.allclose(idle_control(dynamics)):
        keeping, final = _from_now(scenario, keeping_to(last), past, KEEPING)
        advice = replace(advice, keeping_measures=keeping, final_state_keeping_measures=final)
    planned = {name: _from_now(scenario, keeping_to(plan), past, name) for name, plan in plans.items()}
    advice = replace(advice, alternatives={name: run for name, (run, _) in planned.items()})
    advice = replace(advice, final_states={name: final for name, (_, final) in planned.items()})
    return replace(advice, retrospect=filtered)


def with_projections(advice: Advice, scenario: Scenario, today: Estimate) -> Advice:
    """Return the advice with the projection of each course over the ensemble, whose draws are the same for all."""
    projections = {}
    with during(Stage("projecting the bands of each course", len(advice.courses))) as stage:
        for name, run in advice.courses.items():
            projections[name] = EnsembleProjection.of(scenario, today, run.controls[0])
            stage.count()
    return replace(advice, prospects=projections)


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
