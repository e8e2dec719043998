"""From a plain config to checked components. No work starts until all of them stand."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from popctrl.analysis.hindsight import HindsightSearch
from popctrl.cli.components import arguments_for, class_of, component
from popctrl.cli.composition import Config
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, note, under
from popctrl.costs.base import Cost
from popctrl.data.observed import ObservedDisturbance
from popctrl.data.records import Records, read_records
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics, idle_control, require_sound
from popctrl.dynamics.linear import LDS
from popctrl.dynamics.selection import Selection
from popctrl.optimizers.limits import Limits
from popctrl.policies.base import Policy
from popctrl.policies.fixed import ReplayPolicy
from popctrl.simulation.scenario import Scenario


def prepare(config: Config) -> None:
    """Check the settings that belong to no component, and set the number of threads."""
    for key in ("figures", "tensorboard"):
        validate.flag(key, config[key])
    validate.integer("moving_average", config["moving_average"])
    validate.number("checkpoint_seconds", config["checkpoint_seconds"], 0)
    validate.integer("seed", config["seed"], 0)
    if config["horizon"] is not None:
        validate.integer("horizon", config["horizon"], 1, validate.MAX_HORIZON)
    torch.set_num_threads(validate.integer("threads", config["threads"], 1, 1024))


def dynamics_spec(config: Config) -> dict[str, Any]:
    """Variants that have no names take those of the table's columns."""
    spec, columns = config["dynamics"], config["data"]["columns"]
    with under("dynamics"):
        unnamed = class_of(spec, (Dynamics,)) is Selection and spec.get("names") is None
    return spec | {"names": list(columns)} if unnamed and isinstance(columns, Mapping) else spec


def _merged(base: Any, changes: Any) -> Any:
    if isinstance(base, Mapping) and isinstance(changes, Mapping):
        return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}
    return changes


def build_dynamics(config: Config, key: str = "dynamics") -> Dynamics:
    """The true dynamics, or under the key `model` the one that policies are given."""
    changes = validate.mapping("model", config["model"]) if key == "model" else {}
    dynamics = component(key, _merged(dynamics_spec(config), changes), Dynamics, horizon=config["horizon"])
    with under(key):
        require_sound(dynamics)
    return dynamics


def build_records(config: Config, dynamics: Dynamics) -> Records:
    with under("data"):
        return read_records(dynamics, **{key: value for key, value in config["data"].items() if key != "growing"})


def build_limits(config: Config, dynamics: Dynamics) -> Limits:
    with under("limits"):
        return Limits(dynamics, **config["limits"])


def build_policy(
    config: Config, name: str, model: Dynamics, horizon: int, limits: Limits, records: Records | None
) -> Policy:
    """A main policy that cannot keep a hard limit is refused; a baseline that cannot is noted."""
    is_main = name == config["policy_name"]
    key = "policy" if is_main else f"baselines.{name}"
    spec = config["policy"] if is_main else config["baseline_configs"].get(name, {"_target_": "popctrl.ReplayPolicy"})
    with under("optimizer"):
        cls = class_of(config["optimizer"], (Optimizer,))
        settings = arguments_for(cls, config["optimizer"], dict.fromkeys(["params", "min_strength", "max_strength"]))
    optimizer = partial(cls, **{key: value for key, value in settings.items() if value is not None})
    context = {"dynamics": model, "horizon": horizon, "limits": limits, "optimizer": optimizer}
    with under(key):
        if class_of(spec, (Policy,)) is ReplayPolicy:
            if records is None:
                raise PopctrlError("recorded controls come from a table. Set disturbance=observed and data.path.")
            context["controls"] = records.controls
    policy = component(key, spec, Policy, **context)
    unmet = policy.unmet_limits(limits, horizon)
    keys = ", ".join(f"limits.{limit}" for limit in unmet)
    if is_main and not all(limit.startswith("ceiling.") for limit in unmet):
        raise SettingError("policy", f"{name} cannot honour {keys}. Use policy=planner, or drop the limit.")
    if unmet:
        note(f"{name} cannot honour {keys}; any violation is reported.")
    return policy


@dataclass(frozen=True)
class Experiment:
    """A scenario with its policies, the main one last, and the search for its comparators."""

    scenario: Scenario
    policies: dict[str, Policy]
    hindsight: HindsightSearch


def _usual_baselines(dynamics: Dynamics) -> list[str]:
    if dynamics.control_names == ("prevention", "contact"):
        return ["full_prevention", "no_prevention"]
    if isinstance(dynamics, LDS):
        return ["lqr"]
    return ["uniform"] if idle_control(dynamics).allclose(dynamics.control_set.centre()) else ["uniform", "idle"]


def _observed(config: Config, dynamics: Dynamics) -> tuple[Records, ObservedDisturbance, int]:
    records = build_records(config, dynamics)
    rows = len(records.times)
    if config["initial_state"] is not None:
        raise SettingError("initial_state", "a replay starts from the table's first row. Set initial_state=null.")
    if (config["horizon"] or rows) > rows:
        raise SettingError("horizon", f"got {config['horizon']}, but the table has {rows} rows. Set horizon=null.")
    context = {"dynamics": dynamics, "records": records, "growing": config["data"]["growing"]}
    return (
        records,
        component("disturbance", config["disturbance"], ObservedDisturbance, **context),
        config["horizon"] or rows,
    )


def build_experiment(config: Config) -> Experiment:
    prepare(config)
    dynamics, records = build_dynamics(config), None
    horizon, start = config["horizon"], config["initial_state"]
    with under("disturbance"):
        replays = issubclass(class_of(config["disturbance"], (Disturbance,)), ObservedDisturbance)
    disturbance: Disturbance
    if replays:
        records, disturbance, horizon = _observed(config, dynamics)
        start = disturbance.states[0]
    elif config["data"]["path"] is not None:
        raise SettingError(
            "data.path", "nothing reads it here. Add disturbance=observed, or use `popctrl fit` or `popctrl advise`."
        )
    else:
        validate.integer("horizon", horizon)
        disturbance = component("disturbance", config["disturbance"], Disturbance, dynamics=dynamics, horizon=horizon)
    scenario = Scenario(
        dynamics,
        component("cost", config["cost"], Cost, dynamics=dynamics, horizon=horizon),
        horizon,
        initial_state=start,
        disturbance=disturbance,
        replicates=config["replicates"],
        seed=config["seed"],
        limits=build_limits(config, dynamics),
    )
    model = dynamics if config["model"] is None else build_dynamics(config, "model")
    if (model.state_names, model.control_names) != (dynamics.state_names, dynamics.control_names):
        raise SettingError("model", "must have the same states and controls as the dynamics.")
    with under("dynamics"):
        baselines = _usual_baselines(dynamics) if config["baselines"] is None else config["baselines"]
    main = config["policy_name"]
    names = [*(name for name in dict.fromkeys(["recorded"] * replays + baselines) if name != main), main]
    policies = {name: build_policy(config, name, model, horizon, scenario.limits, records) for name in names}
    working = max(policy.floats_needed(horizon) for policy in policies.values())
    validate.memory(
        "horizon",
        scenario.replicates * working + (1 + len(policies)) / 2 * scenario.floats_needed(),
        "Set policy.window (or the planner's policy.lookahead), or use fewer replicates or a shorter horizon.",
    )
    if getattr(policies[main], "window", 0) is None and horizon > 50_000:
        raise SettingError(
            "horizon", f"got {horizon:,}; exact replay takes time T^2, so its limit is 50,000. Set policy.window=200."
        )
    return Experiment(scenario, policies, HindsightSearch(scenario, config["comparators"], **config["hindsight"]))
