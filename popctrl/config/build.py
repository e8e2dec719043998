"""From settings to the work of a job. None starts until all of its components stand."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import torch

from popctrl.analysis.comparator import PolicyClass
from popctrl.config.catalog import BUILT_IN
from popctrl.config.components import (
    build_dynamics,
    build_limits,
    build_model,
    build_policy,
    build_records,
    build_reports,
    component,
    dynamics_from,
    dynamics_spec,
)
from popctrl.config.settings import Settings, Spec
from popctrl.core import validate
from popctrl.core.components import class_of
from popctrl.core.errors import SettingError, note, under
from popctrl.core.randomness import seeded
from popctrl.costs.base import Cost, parameters_read_by
from popctrl.data.fitting import fit, usual_likelihood
from popctrl.data.observed import ObservedDisturbance
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.inputs import require_parameters_used
from popctrl.dynamics.linear import LDS
from popctrl.experiments.advising import Adviser
from popctrl.experiments.experiment import Experiment
from popctrl.experiments.fitting import Fitter, Recipe
from popctrl.experiments.job import Job, Work
from popctrl.experiments.requirements import note_unmet_limits, require_hard_limits
from popctrl.simulation.scenario import Scenario


def _cost(settings: Settings, dynamics: Dynamics, horizon: int) -> Cost:
    return component("cost", settings.cost, Cost, settings.seed, "cost", dynamics=dynamics, horizon=horizon)


def _records_to_replay(settings: Settings, dynamics: Dynamics) -> Records | None:
    with under("disturbance"):
        replays = issubclass(class_of(settings.disturbance, Disturbance), ObservedDisturbance)
    if not replays:
        if settings.data.path is not None:
            raise SettingError(
                "data.path",
                "nothing reads it here. Add disturbance=observed, or use `popctrl fit` or `popctrl advise`.",
            )
        if "_target_" in validate.mapping("observation", settings.observation):
            raise SettingError("observation", "reports describe a table, and none is read. Set observation=full.")
        if settings.observation and not build_reports(settings).is_plain:
            note("observation.reporting and .delay describe a table. None is read here: policies see the whole state.")
        return None
    records = build_records(settings, dynamics)
    rows = len(records.times)
    if settings.initial_state is not None:
        raise SettingError("initial_state", "a replay starts from the table's first row. Set initial_state=null.")
    if (settings.horizon or rows) > rows:
        raise SettingError("horizon", f"got {settings.horizon}, but the table has {rows} rows. Set horizon=null.")
    return records


def _scenario(settings: Settings, dynamics: Dynamics, records: Records | None) -> Scenario:
    horizon = validate.integer("horizon", settings.horizon or (None if records is None else len(records.times)))
    table = {}
    if records is not None:
        table = {"records": records, "growing": settings.data.growing, "observation": build_reports(settings)}
    spec, seed = settings.disturbance, settings.seed
    shocks = component("disturbance", spec, Disturbance, seed, "shocks", dynamics=dynamics, horizon=horizon, **table)
    cost, limits = _cost(settings, dynamics, horizon), build_limits(settings, dynamics)
    with seeded(seed, "scenario"):
        return Scenario(
            dynamics,
            cost,
            horizon,
            initial_state=shocks.states[0] if isinstance(shocks, ObservedDisturbance) else settings.initial_state,
            disturbance=shocks,
            replicates=settings.replicates,
            seed=seed,
            limits=limits,
        )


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
    if (model.state_names, model.control_names) != (dynamics.state_names, dynamics.control_names):
        raise SettingError("model", "must have the same states and controls as the dynamics.")
    require_parameters_used("model", model, parameters_read_by(scenario.cost))
    with under("dynamics"):
        baselines = _usual_baselines(dynamics) if settings.baselines is None else settings.baselines
    names = dict.fromkeys([settings.policy_name, *["recorded"] * (records is not None), *baselines])
    return Experiment(
        scenario,
        {name: build_policy(settings, name, model, scenario.horizon, scenario.limits, records) for name in names},
        [_comparator(settings, scenario, entry) for entry in settings.comparators],
        **asdict(settings.hindsight),
        **asdict(settings.options),
    )


def _run(settings: Settings, job: Job) -> Work:
    return build_experiment(settings).prepare(job)


def _fit(settings: Settings, job: Job) -> Work:
    dynamics, wanted = build_dynamics(settings), settings.fit
    records = build_records(settings, dynamics)
    reports, names = build_reports(settings), [] if wanted.parameters is None else wanted.parameters
    with under("fit"):
        validate.names("parameters", names, 0 if wanted.initial_state else 1)
    likelihood = wanted.likelihood or usual_likelihood(dynamics, records, reports, names)
    estimate = partial(
        fit,
        dynamics,
        records,
        names,
        likelihood=likelihood,
        observation=reports,
        initial_state=settings.initial_state,
        fit_initial_state=wanted.initial_state,
        bounds=wanted.bounds,
        seed=settings.seed,
    )
    cost = str(job.summary.origin.choices.get("cost"))
    recipe = Recipe(
        spec=dynamics_spec(settings),
        build=partial(dynamics_from, horizon=settings.horizon, inputs=settings.inputs),
        inputs=settings.inputs,
        seed=settings.seed,
        suggested_cost=cost if (BUILT_IN / "cost" / f"{cost}.yaml").exists() else None,
    )
    return Fitter(job, estimate, records, likelihood, recipe, settings.options.figures)


def _advise(settings: Settings, job: Job) -> Work:
    dynamics = build_dynamics(settings)
    records = build_records(settings, dynamics)
    unused = {"initial_state": settings.initial_state is not None, "model": settings.model is not None}
    for key, is_given in (unused | {"replicates": settings.replicates != 1}).items():
        if is_given:
            raise SettingError(key, "advice starts from the table and the model, once. Leave this key out.")
    horizon = validate.integer("horizon", settings.horizon)
    steps, name = len(records.times) - 1 + horizon, settings.policy_name
    cost, limits = _cost(settings, dynamics, steps), build_limits(settings, dynamics)
    policy = build_policy(settings, name, dynamics, steps, limits)
    require_hard_limits(name, policy, limits, steps)
    note_unmet_limits(name, policy, limits, steps)
    reports, growing, figures = build_reports(settings), settings.data.growing, settings.options.figures
    return Adviser(job, dynamics, records, reports, cost, policy, limits, horizon, growing, settings.seed, figures)


_KINDS: dict[str, Callable[[Settings, Job], Work]] = {"run": _run, "fit": _fit, "advise": _advise}


def work_for(job: Job) -> Work:
    """The work that a job of the command has in its config."""
    settings = Settings.of(job.config)
    torch.set_num_threads(settings.options.threads)
    return _KINDS[validate.choice("kind", job.summary.kind, _KINDS)](settings, job)
