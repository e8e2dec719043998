"""From settings to the work of a job. None starts until all of its components stand."""

from dataclasses import asdict
from typing import Any

from popctrl.config.builders.components import (
    build_cost,
    build_dynamics,
    build_estimator,
    build_limits,
    build_model,
    build_policy,
    build_records,
    build_reports,
    component,
    estimator_spec,
    is_reported,
)
from popctrl.config.settings import Settings, Spec
from popctrl.core import validate
from popctrl.core.components import class_of
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note
from popctrl.core.randomness import seeded
from popctrl.costs.base import parameters_read_by
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics, idle_control, require_same_names
from popctrl.dynamics.models.linear import LDS
from popctrl.dynamics.schedules import require_parameters_used
from popctrl.experiments.experiment import Experiment
from popctrl.forecasting.replay_drift import ObservedDrift
from popctrl.forecasting.replay_shocks import ObservedDisturbance
from popctrl.hindsight.comparator import PolicyClass
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.estimated import Estimated
from popctrl.simulation.scenario import Scenario


def _records_to_replay(settings: Settings, dynamics: Dynamics) -> Records | None:
    with under("disturbance"):
        replays = issubclass(class_of(settings.disturbance, Disturbance), ObservedDisturbance)
    if not replays:
        if settings.data.path is not None:
            raise SettingError(
                "data.path",
                "nothing reads it here. Add disturbance=observed, or use `popctrl fit` or `popctrl advise`.",
            )
        if not is_reported(settings) and build_reports(settings) != Reports():
            note("The keys of observation have no effect here: policies see the state. Add observation=reports.")
        return None
    records = build_records(settings, dynamics)
    rows = len(records.times)
    if settings.population is not None:
        raise SettingError("population", "a replay has the table's own luck. For its size, use data.population.")
    if settings.initial_state is not None:
        raise SettingError("initial_state", "a replay starts from the table's first row. Set initial_state=null.")
    if (settings.horizon or rows) > rows:
        raise SettingError("horizon", f"got {settings.horizon}, but the table has {rows} rows. Set horizon=null.")
    return records


def _disturbance(settings: Settings, dynamics: Dynamics, horizon: int, records: Records | None) -> Disturbance:
    context: dict[str, Any] = {"dynamics": dynamics, "horizon": horizon}
    if records is not None:
        reports, growing = build_reports(settings), settings.data.growing
        if drift := estimator_spec(settings).get("drift"):
            if growing:
                raise SettingError("data.growing", "adds shocks, and a replay with estimator.drift has none. Drop one.")
            return ObservedDrift(dynamics, records, drift, reports)
        context |= {"records": records, "growing": growing, "observation": reports}
    return component("disturbance", settings.disturbance, Disturbance, settings.seed, "shocks", **context)


def _scenario(settings: Settings, dynamics: Dynamics, records: Records | None) -> Scenario:
    horizon = validate.integer("horizon", settings.horizon or (None if records is None else len(records.times)))
    shocks, seed = _disturbance(settings, dynamics, horizon, records), settings.seed
    dynamics = shocks.dynamics if isinstance(shocks, ObservedDrift) else dynamics
    start = shocks.states[0] if isinstance(shocks, ObservedDisturbance | ObservedDrift) else settings.initial_state
    cost, limits = build_cost(settings, dynamics, horizon), build_limits(settings, dynamics)
    with seeded(seed, "scenario"):
        return Scenario(
            dynamics,
            cost,
            horizon,
            initial_state=start,
            disturbance=shocks,
            replicates=settings.replicates,
            seed=seed,
            limits=limits,
            population=settings.population,
            observation=build_reports(settings) if records is None and is_reported(settings) else None,
        )


def _behind_estimator(settings: Settings, policy: Policy, model: Dynamics, scenario: Scenario) -> Policy:
    """Where there are reports to read, a risk to keep, or something to estimate."""
    observation_model = scenario.observation_model
    if not (policy.reads_state and (observation_model or settings.estimator or scenario.limits.risk)):
        return policy
    reports = Reports() if observation_model is None else observation_model.reports
    estimator = build_estimator(estimator_spec(settings), settings.seed, model, reports, scenario.population)
    estimator.reset(scenario.stated_start[:1])  # so that a start which it refuses is refused before any work
    return Estimated(policy, estimator)


def _usual_baselines(dynamics: Dynamics) -> list[str]:
    if dynamics.control_names == ("prevention", "contact") and not dynamics.control_set.is_box:
        return ["full_prevention", "no_prevention"]
    if isinstance(dynamics, LDS):
        return ["lqr"]
    return ["uniform"] if idle_control(dynamics).allclose(dynamics.control_set.centre()) else ["uniform", "idle"]


def _comparator(settings: Settings, scenario: Scenario, entry: str | Spec) -> str | PolicyClass:
    """A built-in one stays a name. An entry of the list may also be a config of its own."""
    spec = settings.comparator_configs.get(entry, entry) if isinstance(entry, str) else entry
    if not isinstance(spec, dict):
        return spec
    key = f"comparators.{entry if isinstance(entry, str) else settings.comparators.index(entry)}"
    context = {"scenario": scenario, "dynamics": scenario.dynamics, "horizon": scenario.horizon}
    context |= {"memory": settings.hindsight.memory, "tau": settings.hindsight.tau}
    family = component(key, spec, PolicyClass, settings.seed, "comparator", **context)
    if isinstance(entry, str):
        family.name = entry
    return family


def build_experiment(settings: Settings) -> Experiment:
    dynamics = build_dynamics(settings)
    records = _records_to_replay(settings, dynamics)
    scenario = _scenario(settings, dynamics, records)
    model = dynamics if settings.model is None else build_model(settings)
    require_same_names("model", model, dynamics)
    require_parameters_used("model", model, parameters_read_by(scenario.cost))
    with under("dynamics"):
        baselines = _usual_baselines(dynamics) if settings.baselines is None else settings.baselines
    names = dict.fromkeys([settings.policy_name, *["recorded"] * (records is not None), *baselines])
    policies = {name: build_policy(settings, name, model, scenario.horizon, scenario.limits, records) for name in names}
    return Experiment(
        scenario,
        {name: _behind_estimator(settings, policy, model, scenario) for name, policy in policies.items()},
        [_comparator(settings, scenario, entry) for entry in settings.comparators],
        **asdict(settings.hindsight),
        **asdict(settings.options),
    )
