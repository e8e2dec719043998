"""Builds single components from settings: a dynamics, a cost, limits, a policy, an estimator or records."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from omegaconf import OmegaConf
from torch.optim import Optimizer

from popctrl.config.builders.followed_inputs import warn_of_half_followed_inputs
from popctrl.config.settings import Settings, Spec
from popctrl.constraints.limits import Limits
from popctrl.core import validate
from popctrl.core.components import accepted, build, class_of, deferred, signature_of
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import Note, holding_notes
from popctrl.core.progress import Stage, during
from popctrl.core.randomness import seeded
from popctrl.costs.base import Cost
from popctrl.data.reading import read_records
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, require_sound, set_metadata
from popctrl.dynamics.models.selection import Selection
from popctrl.dynamics.noise.formulas import with_noise
from popctrl.dynamics.observables import with_observables
from popctrl.dynamics.schedules import with_inputs
from popctrl.estimators.base import Estimator
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.policies.replay import ReplayPolicy
from popctrl.policies.rule.policy import Rule
from popctrl.storage.configs import map_sections

Kind = TypeVar("Kind")
_GIVEN_TO_OPTIMIZERS = ("params", "min_strength", "max_strength")


def component(key: str, spec: Spec, kind: type[Kind], seed: int, purpose: str, **context: Any) -> Kind:
    """Build `spec`, and give its constructor each item of `context` that it has an argument for.

    Errors are reported under `key`. Random weights are drawn from the stream of `seed` and `purpose`.
    """
    with under(key):
        class_of(spec, kind)  # a module may draw numbers when it is imported, which happens only once
        with seeded(seed, purpose):
            return build(_converted(spec), kind, **context)


def _converted(node: Any, mode: str = "all") -> Any:
    """Apply Hydra's `_convert_`: lists and dicts stay plain, but become OmegaConf's containers under `none`."""
    if isinstance(node, dict) and "_target_" in node:
        mode = validate.choice("_convert_", node.get("_convert_", mode), ("none", "partial", "object", "all"))
    elif mode == "none" and isinstance(node, dict | list) and "'_target_'" not in repr(node):
        return OmegaConf.create(node)
    if isinstance(node, dict):
        return {key: _converted(value, mode) for key, value in node.items()}
    return [_converted(item, mode) for item in node] if isinstance(node, list) else node


def dynamics_spec(settings: Settings) -> Spec:
    """Return the `dynamics` section. A selection model without `names` takes those of the table's columns."""
    spec, columns = settings.dynamics, settings.data.columns
    with under("dynamics"):
        unnamed = class_of(spec, Dynamics) is Selection and spec.get("names") is None
    if not (unnamed and isinstance(columns, Mapping)):
        return spec
    observables = validate.mapping("observables", settings.observables)
    return spec | {"names": [name for name in columns if name not in observables]}


def dynamics_from(settings: Settings, spec: Spec, seed: int, key: str = "dynamics") -> Dynamics:
    """Build and check the dynamics of `spec`, with the horizon, the observables, inputs and noise of `settings`."""
    dynamics = component(key, spec, Dynamics, seed, "dynamics", horizon=settings.horizon)
    with under(key):
        require_sound(dynamics)
    if settings.observables is not None:
        dynamics = with_observables(dynamics, settings.observables)
    scheduled = dynamics if settings.inputs is None else with_inputs(dynamics, settings.inputs)
    for kind, inputs in (
        ("inputs", settings.inputs),
        ("hidden_inputs", settings.hidden_inputs),
        ("noise", settings.noise),
    ):
        warn_of_half_followed_inputs(
            dynamics,
            kind,
            validate.mapping(kind, inputs),
            lambda changes: component(key, spec | changes, Dynamics, seed, "dynamics", horizon=settings.horizon),
        )
    return scheduled if settings.noise is None else with_noise(scheduled, settings.noise)


def build_dynamics(settings: Settings) -> Dynamics:
    dynamics = dynamics_from(settings, dynamics_spec(settings), settings.seed)
    set_metadata(dynamics, fitted_step=settings.fitted_step, fitted_start=settings.fitted_start)
    set_metadata(dynamics, starts_as_fitted=settings.starts_as_fitted)
    return dynamics


def _merged(base: Any, changes: Any) -> Any:
    if isinstance(base, Mapping) and isinstance(changes, Mapping):
        return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}
    return changes


def build_model(settings: Settings) -> Dynamics:
    """Build the dynamics that the policies believe in: the true one, with the changes under `model`."""
    spec, changes = dynamics_spec(settings), dict(validate.mapping("model", settings.model))
    if "noise" in changes and not accepted(class_of(spec, Dynamics), noise=None):  # a plugin may have such an argument
        believed = changes.pop("noise")
        noise = {**(settings.noise or {}), **validate.mapping("model.noise", believed)}
        for name in noise.keys() - (settings.noise or {}).keys():
            if noise[name] is None:
                raise SettingError(f"model.noise.{name}", f"is null, but there is no noise.{name} to be unaware of.")
        kept = {name: formula for name, formula in noise.items() if None not in (formula, believed)}
        model = dynamics_from(replace(settings, noise=None), _merged(spec, changes), settings.seed, "model")
        with under("model"):
            return with_noise(model, kept)
    return dynamics_from(settings, _merged(spec, changes), settings.seed, "model")


def build_records(settings: Settings, dynamics: Dynamics, pool_corrections: bool = True) -> Records:
    """Read the table of `data`. A summary of what was read goes before the reader's own notes."""
    options = {key: value for key, value in asdict(settings.data).items() if key != "growing"}
    with holding_notes() as said:
        with under("data"), during(Stage(f"reading {settings.data.path}")):
            records = read_records(dynamics, **options, pool_corrections=pool_corrections)
        said.insert(0, Note(f"{records.account} {build_reports(settings).in_words()}".rstrip()))
    return records


def build_reports(settings: Settings) -> Reports:
    """Build the description of how counts are reported. Under `observation=full` it describes only a table."""
    spec = {"_target_": "popctrl.Reports"} | validate.mapping("observation", settings.observation)
    return component("observation", spec, Reports, settings.seed, "observation")


def is_reported(settings: Settings) -> bool:
    """Return whether policies see reports in the place of the state, which is false under `observation=full`."""
    return "_target_" in validate.mapping("observation", settings.observation)


def estimator_spec(settings: Settings) -> Spec:
    return validate.mapping("estimator", settings.estimator) or {"_target_": "popctrl.KalmanFilter", "drift": None}


def build_estimator(
    settings: Settings, dynamics: Dynamics, observation: Reports, population: float | None
) -> Estimator:
    context = {"dynamics": dynamics, "observation": observation, "population": population}
    return component("estimator", estimator_spec(settings), Estimator, settings.seed, "estimator", **context)


def build_cost(settings: Settings, dynamics: Dynamics, horizon: int) -> Cost:
    return component("cost", settings.cost, Cost, settings.seed, "cost", dynamics=dynamics, horizon=horizon)


def build_limits(settings: Settings, dynamics: Dynamics, records: Records | None = None) -> Limits:
    """Build the limits. One in people counts in the population of the `records`, or without them in the run's."""
    if records is not None:
        population = records.population
    else:
        population = None if settings.population is None else validate.population(settings.population)
    with under("limits"):
        return Limits(dynamics, **asdict(settings.limits), population=population)


def _is_optimizer(spec: Any) -> bool:
    try:
        return bool(class_of(spec, Optimizer))
    except SettingError:  # whoever builds it reports that
        return False


def _optimizer(spec: Spec) -> partial[Optimizer]:
    """Return a factory of the optimizer. Settings that are null are left out, so that the policy chooses them."""
    with under("optimizer"):
        call = deferred(class_of(spec, Optimizer), _converted(spec), dict.fromkeys(_GIVEN_TO_OPTIMIZERS))
    return partial(call.func, *call.args, **{key: value for key, value in call.keywords.items() if value is not None})


def _with_observation(settings: Settings, section: Spec) -> Spec:
    """Give the run's reports to a policy whose argument `observation` has no default, and to a rule."""
    try:
        kind = class_of(section, Policy)
        argument = signature_of(kind).get("observation")
    except SettingError:  # it is no policy, or else building it will say what is wrong
        return section
    if argument is None or not (argument.default is argument.empty or issubclass(kind, Rule)):
        return section
    return {"observation": build_reports(settings) if is_reported(settings) else Reports()} | section


def _with_priors(settings: Settings, model: Dynamics, section: Spec) -> Spec:
    """Give the run's estimator to a rule that is tuned, which draws its priors."""
    try:
        is_tuned = issubclass(class_of(section, Policy), Rule) and section.get("tune")
    except SettingError:  # it is no policy, or else building it will say what is wrong
        return section
    if not (is_tuned and settings.estimator):
        return section
    reports = build_reports(settings) if is_reported(settings) else Reports()
    return {"estimator": build_estimator(settings, model, reports, settings.population)} | section


def build_policy(
    settings: Settings, name: str, model: Dynamics, horizon: int, limits: Limits, records: Records | None = None
) -> Policy:
    """Build the main policy or the baseline of this name, for the dynamics `model`."""
    if name == settings.policy_name:
        key, spec = "policy", settings.policy
    else:
        key, spec = f"baselines.{name}", settings.baseline_configs.get(name, {"_target_": "popctrl.ReplayPolicy"})
    return policy_from(settings, key, spec, name, model, horizon, limits, records)


def policy_from(
    settings: Settings,
    key: str,
    spec: Spec,
    name: str,
    model: Dynamics,
    horizon: int,
    limits: Limits,
    records: Records | None = None,
) -> Policy:
    """Build the policy of `spec`, which stands under `key`. Its `name` chooses the stream of its random weights."""
    context = {"dynamics": model, "horizon": horizon, "limits": limits, "optimizer": _optimizer(settings.optimizer)}
    with under(key):
        if class_of(spec, Policy) is ReplayPolicy:
            if records is None:
                raise PopctrlError("recorded controls come from a table. Set disturbance=observed and data.path.")
            context["controls"] = records.controls

    def with_run_cost(section: Spec) -> Spec:
        """Build a `nominal_cost` that equals the run's cost as that one is built, so with the same random weights."""
        is_run_cost = section.get("nominal_cost") == settings.cost
        return section | {"nominal_cost": build_cost(settings, model, horizon)} if is_run_cost else section

    has_own = key != "policy" and _is_optimizer(spec.get("optimizer"))
    try:
        if has_own:  # the policies within this one, such as a guard's experts, take it too
            context["optimizer"] = _optimizer(spec["optimizer"])
        spec = map_sections(map_sections(spec, with_run_cost), partial(_with_observation, settings))
        spec = map_sections(spec, partial(_with_priors, settings, model))
        return component(key, spec, Policy, settings.seed, f"make {name}", **context)
    except SettingError as error:
        if has_own and error.key.partition(".")[0] == "optimizer":  # which would name the run's optimizer
            raise SettingError(f"{key}.{error.key}", error.problem) from None
        raise
