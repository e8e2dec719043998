"""Builds an `Experiment` from settings: its scenario, its policies and its comparators."""

from dataclasses import asdict
from typing import Any

from popctrl.adversaries.shocks import AdversarialDisturbance
from popctrl.config.builders import components, unused_keys
from popctrl.config.settings import Settings, Spec
from popctrl.core import validate
from popctrl.core.components import class_of
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note
from popctrl.core.randomness import seeded
from popctrl.costs.base import parameters_read_by
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance, NoDisturbance
from popctrl.dynamics.base import Dynamics, idle_control, require_same_names
from popctrl.dynamics.models.linear import LDS
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.schedules import read_by_inputs, read_by_noise, require_parameters_used
from popctrl.experiments.experiment import Experiment
from popctrl.forecasting.replays.drift import ObservedDrift
from popctrl.forecasting.replays.shocks import ObservedDisturbance
from popctrl.hindsight.comparator import PolicyClass
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.estimated import Estimated
from popctrl.policies.guard.guarded import deciding
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.rule.policy import Rule
from popctrl.simulation.checks.secrecy import cost_is_hidden, needs_cost_function
from popctrl.simulation.scenario import Scenario
from popctrl.storage.summary import Origin


def _records_to_replay(settings: Settings, dynamics: Dynamics) -> Records | None:
    """Return the records that `disturbance=observed` replays, or None under any other disturbance."""
    with under("disturbance"):
        replays = issubclass(class_of(settings.disturbance, Disturbance), ObservedDisturbance)
    if not replays:
        if settings.data.path is not None:
            problem = "nothing reads it here. Add disturbance=observed, or use `popctrl fit` or `popctrl advise`."
            raise SettingError("data.path", problem)
        return None
    records = components.build_records(settings, dynamics)
    rows = len(records.times)
    if settings.population is not None:
        raise SettingError("population", "a replay takes its randomness from the table, so use data.population.")
    if settings.hidden_inputs:
        raise SettingError("hidden_inputs", "a replay takes what the model lacks from the table. Use inputs instead.")
    if settings.initial_state is not None:
        raise SettingError("initial_state", "a replay starts from the table's first row. Set initial_state=null.")
    if (settings.horizon or rows) > rows:
        raise SettingError("horizon", f"got {settings.horizon}, but the table has {rows} rows. Set horizon=null.")
    return records


def _has_adversary(settings: Settings) -> bool:
    return issubclass(class_of(settings.disturbance, Disturbance), AdversarialDisturbance)


def _disturbance(settings: Settings, dynamics: Dynamics, horizon: int, records: Records | None) -> Disturbance:
    """Build the run's disturbance. An adversary needs a policy, so it joins the scenario once they are built."""
    if _has_adversary(settings):
        return NoDisturbance(dynamics)
    context: dict[str, Any] = {"dynamics": dynamics, "horizon": horizon}
    if records is not None:
        reports, growing = components.build_reports(settings), settings.data.growing
        if drift := components.estimator_spec(settings).get("drift"):
            if growing:
                raise SettingError("data.growing", "adds shocks, and a replay with estimator.drift has none. Drop one.")
            return ObservedDrift(dynamics, records, drift, reports)
        context |= {"records": records, "growing": growing, "observation": reports}
    return components.component("disturbance", settings.disturbance, Disturbance, settings.seed, "shocks", **context)


def _scenario(settings: Settings, dynamics: Dynamics, records: Records | None) -> Scenario:
    horizon = validate.integer("horizon", settings.horizon or (None if records is None else len(records.times)))
    shocks, seed = _disturbance(settings, dynamics, horizon, records), settings.seed
    dynamics = shocks.dynamics if isinstance(shocks, ObservedDrift) else dynamics
    start = shocks.states[0] if isinstance(shocks, ObservedDisturbance | ObservedDrift) else settings.initial_state
    cost = components.build_cost(settings, dynamics, horizon)
    limits = components.build_limits(settings, dynamics, records)
    reports = components.build_reports(settings) if records is None and components.is_reported(settings) else None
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
            observation=reports,
            feedback=settings.feedback,
            hidden_inputs=settings.hidden_inputs,
        )


def _only_noise_is_uncertain(settings: Settings, model: Dynamics) -> bool:
    """Return whether the model has noise, and the run leaves an estimator nothing to find out."""
    is_shocked = not issubclass(class_of(settings.disturbance, Disturbance), NoDisturbance)
    others = settings.estimator, settings.population, settings.model, settings.hidden_inputs
    return has_noise(model) and not (is_shocked or components.is_reported(settings) or any(others))


def _with_estimator(settings: Settings, policy: Policy, model: Dynamics, scenario: Scenario) -> Policy:
    """Put an estimator in front of a policy that reads the state, if the run calls for one.

    It does if the state is seen through reports, if `limits.risk` is set, or if the estimator has settings. A rule
    gets one only if it reads something that is estimated. A planner needs none to allow for noise alone.
    """
    observation_model = scenario.observation_model
    may_need_one = policy.reads_state or (isinstance(policy, Rule) and policy.formulas.of_model)
    if not (may_need_one and (observation_model or settings.estimator or scenario.limits.risk)):
        return policy
    if isinstance(deciding(policy), Planner) and _only_noise_is_uncertain(settings, model):
        return policy
    reports = Reports() if observation_model is None else observation_model.reports
    estimator = components.build_estimator(settings, model, reports, scenario.population)
    if isinstance(policy, Rule) and not policy.needs_estimator(estimator, sees_state=observation_model is None):
        return policy
    estimator.reset(scenario.stated_start[:1])  # so that a start which it refuses is refused before any work
    return Estimated(policy, estimator)


def _adversarys_target(settings: Settings, main: Policy, model: Dynamics, scenario: Scenario) -> Policy:
    """Return the policy that `disturbance.against` names, built as the run's own are, or else the main one."""
    if (spec := settings.disturbance.get("against")) is None:
        return main
    horizon, limits = scenario.horizon, scenario.limits
    policy = components.policy_from(settings, "disturbance.against", spec, "against", model, horizon, limits)
    return _with_estimator(settings, policy, model, scenario)


def _under_adversary(settings: Settings, target: Policy, scenario: Scenario) -> Scenario:
    spec = settings.disturbance | {"against": target}
    context = {"dynamics": scenario.nominal_dynamics, "horizon": scenario.horizon}
    adversary = components.component("disturbance", spec, Disturbance, settings.seed, "shocks", **context)
    return scenario.rebuilt(disturbance=adversary)


def _usual_baselines(dynamics: Dynamics) -> list[str]:
    """Return the names of simple policies that suit the dynamics, for `baselines=null`."""
    if dynamics.control_names == ("prevention", "contact") and not dynamics.control_set.is_box:
        return ["full_prevention", "no_prevention"]
    if isinstance(dynamics, LDS):
        return ["lqr"]
    return ["uniform"] if idle_control(dynamics).allclose(dynamics.control_set.centre()) else ["uniform", "idle"]


def _under_bandit_feedback(settings: Settings, policies: dict[str, Policy], is_typed: bool) -> dict[str, Policy]:
    """Refuse a policy that needs the cost function, or is built with it. A preset's baseline is only left out."""
    specs, kept = settings.baseline_configs | {settings.policy_name: settings.policy}, {}
    for name, policy in policies.items():
        if not (needs_cost_function(policy) or _holds(specs.get(name), settings.cost)):
            kept[name] = policy
        elif is_typed or name == settings.policy_name:
            raise cost_is_hidden(name)
        else:
            note(f"The baseline {name} is left out, as it needs the cost function, which bandit feedback hides.")
    return kept


def _holds(node: object, section: Spec) -> bool:
    """Return whether the section occurs within a config, as `${cost}` does in that of `policy=mpc`."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return node == section or any(_holds(child, section) for child in children)


def _comparator(settings: Settings, scenario: Scenario, entry: str | Spec) -> str | PolicyClass:
    """Build the policy class of an entry in `comparators`. A built-in class is returned as its name."""
    spec = settings.comparator_configs.get(entry, entry) if isinstance(entry, str) else entry
    if not isinstance(spec, dict):
        return spec
    key = f"comparators.{entry if isinstance(entry, str) else settings.comparators.index(entry)}"
    context = {"scenario": scenario, "dynamics": scenario.dynamics, "horizon": scenario.horizon}
    context |= {"memory": settings.hindsight.memory, "tau": settings.hindsight.tau}
    family = components.component(key, spec, PolicyClass, settings.seed, "comparator", **context)
    if isinstance(entry, str):
        family.name = entry
    return family


def _experiment(settings: Settings, scenario: Scenario, policies: dict[str, Policy]) -> Experiment:
    comparators = [_comparator(settings, scenario, entry) for entry in settings.comparators]
    return Experiment(scenario, policies, comparators, **asdict(settings.hindsight), **asdict(settings.options))


def build_experiment(settings: Settings, origin: Origin) -> Experiment:
    """Build the experiment, and warn of each key that the user has set and that it does not use."""
    dynamics = components.build_dynamics(settings)
    records = _records_to_replay(settings, dynamics)
    scenario = _scenario(settings, dynamics, records)
    model = dynamics if settings.model is None else components.build_model(settings)
    require_same_names("model", model, dynamics)
    read = parameters_read_by(scenario.cost) | read_by_inputs(scenario.dynamics) | read_by_noise(dynamics)
    require_parameters_used("model", model, read)
    with under("dynamics"):
        baselines = _usual_baselines(dynamics) if settings.baselines is None else settings.baselines
    names = dict.fromkeys([settings.policy_name, *["recorded"] * (records is not None), *baselines])
    horizon, limits = scenario.horizon, scenario.limits
    policies = {name: components.build_policy(settings, name, model, horizon, limits, records) for name in names}
    if scenario.feedback == "bandit":
        policies = _under_bandit_feedback(settings, policies, is_typed="baselines" in origin.settings)
    policies = {name: _with_estimator(settings, policy, model, scenario) for name, policy in policies.items()}
    experiment, rehearsed = _experiment(settings, scenario, policies), []
    if _has_adversary(settings):  # its search takes time, so it comes once all else has been checked
        rehearsed.append(_adversarys_target(settings, policies[settings.policy_name], model, scenario))
        experiment = _experiment(settings, _under_adversary(settings, rehearsed[0], scenario), policies)
    unused_keys.warn_of_run(settings, experiment, origin, rehearsed)
    return experiment
