"""The next control, given the history so far."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core import validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError
from popctrl.core.notes import taking_notes, warn
from popctrl.core.shapes import State
from popctrl.costs.base import Cost
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import schedules, with_inputs
from popctrl.estimators.base import Estimate
from popctrl.forecasting.filtered_estimates import FilteredEstimates, filter_records
from popctrl.forecasting.filtering import EstimatorFactory
from popctrl.forecasting.projection import EnsembleProjection
from popctrl.forecasting.replay_shocks import ObservedDisturbance
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.fixed import ConstantPolicy
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.replay import ReplayPolicy
from popctrl.simulation.loop import Observer, simulate
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

ADVISED, KEEPING, DOING_NOTHING = "advised", "keeping_measures", "doing_nothing"


@dataclass(frozen=True)
class Advice(Displayed):
    """A model's projections, with no further shocks. Each begins at the last row of the record.

    The tables of `to_frame` are "plan", "courses" and, with an estimator, "bands".

    Attributes:
        keeping_measures: under the record's last control; None if that is to do nothing.
        retrospect, prospects: with an estimator, its bands of the past, and those of each of the `courses`.
        dynamics, records, limits: what it was asked for.
    """

    history: Trajectory
    projection: Trajectory
    doing_nothing: Trajectory
    final_state: State | None = None  # after the last step of each course
    final_state_doing_nothing: State | None = None
    keeping_measures: Trajectory | None = None
    final_state_keeping_measures: State | None = None
    retrospect: FilteredEstimates | None = None
    prospects: Mapping[str, EnsembleProjection] = field(default_factory=dict)
    dynamics: Dynamics | None = None
    records: Records | None = None
    limits: Limits | None = None

    @property
    def control(self) -> Float[Tensor, " m"]:
        """The control to apply now."""
        return self.projection.controls[0, 0]

    @property
    def courses(self) -> dict[str, Trajectory]:
        named = {ADVISED: self.projection, KEEPING: self.keeping_measures, DOING_NOTHING: self.doing_nothing}
        return {name: course for name, course in named.items() if course is not None}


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
    """Let a policy watch the record, with the controls that were really applied, then run on for `horizon` steps.

    `policy` makes the policy from the length of the whole run, history included; the default is the
    planner, told the cost and under `limits`. A budget counts the effort in the record too. Held
    periods begin now, and a peak cost counts from now.

    `estimator` makes one, as `functools.partial(KalmanFilter, drift=["beta"])` does. New cases, late or partial
    counts and `limits.risk` bring the default one. `progress` is called with each row that it has read.
    """
    past, reports, retrospect = len(records.times) - 1, observation or Reports(), None
    steps = past + validate.integer("horizon", horizon)
    if estimator is not None or records.arriving or not reports.is_plain or (limits and limits.risk):
        if growing:
            raise SettingError("data.growing", "an estimator takes the arrivals for shocks. Leave this key out.")
        retrospect = filter_records(dynamics, records, reports, estimator, progress)
        with taking_notes([]):  # which would speak of estimates as if they were the table's
            world = _as_estimated(dynamics, retrospect.today, horizon)
            shocks = ObservedDisturbance(world, retrospect.as_records(records))
    else:
        world, shocks = dynamics, ObservedDisturbance(dynamics, records, growing, observation)
    scenario = Scenario(
        world, cost, steps, initial_state=shocks.states[0], disturbance=shocks, seed=seed, limits=limits
    )
    adviser = Planner(dynamics, steps, nominal_cost=cost, limits=limits) if policy is None else policy(steps)
    _note_untried(dynamics, records, retrospect is not None and bool(retrospect.today.factors))

    def inform(so_far: Trajectory) -> None:
        if retrospect is not None and so_far.steps == past:
            adviser.inform(retrospect.today)

    def projected(successor: Policy, watching: Sequence[Observer] = ()) -> Trajectory:
        return simulate(scenario, ReplayPolicy(records.controls[:past], successor), watching)

    advised, last = projected(adviser, [inform, *observers]), records.controls[-1]
    projection, final = _from_now(scenario, advised, past)
    doing_nothing, idle_final = _from_now(scenario, projected(ConstantPolicy(dynamics, "idle")), past)
    advice = Advice(advised[:past], projection, doing_nothing, final, idle_final)
    advice = replace(advice, dynamics=dynamics, records=records, limits=scenario.limits)
    if not last.allclose(idle_control(dynamics)):
        keeping, final = _from_now(scenario, projected(ConstantPolicy(dynamics, last)), past)
        advice = replace(advice, keeping_measures=keeping, final_state_keeping_measures=final)
    if retrospect is None:
        return advice
    prospects = {
        name: EnsembleProjection.of(scenario, retrospect.today, run.controls[0]) for name, run in advice.courses.items()
    }
    return replace(advice, retrospect=retrospect, prospects=prospects)


def _as_estimated(dynamics: Dynamics, today: Estimate, horizon: int) -> Dynamics:
    """The model, whose parameters take their central courses from today."""
    past, inputs = today.step - 1, {}
    for name, ahead in today.courses(today.step, horizon).items():
        own = parameters_of(dynamics)[name].detach()
        inputs[name] = torch.cat([schedules(dynamics, 1, past).get(name, own.expand(past, *own.shape)), ahead[0]])
    return with_inputs(dynamics, inputs)


def _note_untried(dynamics: Dynamics, records: Records, is_estimated: bool) -> None:
    applied = records.controls[: max(len(records.controls) - 1, 1)]
    untried = [name for name, same in zip(dynamics.control_names, (applied == applied[0]).all(0), strict=True) if same]
    if untried:
        hidden = " Measures that the table does not record count as part of the estimates, and as staying."
        warn(
            f"the record cannot show the effect of {', '.join(untried[:12])}, which never varied. "
            f"That effect is the model's assumption.{hidden * is_estimated}"
        )


@torch.no_grad()
def _from_now(scenario: Scenario, run: Trajectory, past: int) -> tuple[Trajectory, State]:
    """The steps after the record, without a peak that lies in it, and the state after them."""
    ahead, final = run[past:], scenario.state_after(run)
    closing = TerminalAndPeakCosts(scenario.endings, scenario.dynamics, past + 1, ahead.steps)
    costs = ahead.costs.clone()
    costs[:, -1] += closing(ahead.states, ahead.controls, final) - scenario.terminal_and_peak(
        run.states, run.controls, final
    )
    return replace(ahead, costs=costs), final
