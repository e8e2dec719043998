"""Warns of each key that a user has set and that the job does not use.

Each kind of job has a function here that yields the keys which it leaves unused, with the reason. A setting that a
component is given and cannot use is for that component's constructor to report.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from popctrl.config import reference_curves
from popctrl.config.builders import components
from popctrl.config.builders.baseline_notes import note_baselines
from popctrl.config.builders.policy_needs import (
    consults_the_model,
    has_tuned_rule,
    lacks_optimizer,
    may_heed_bounds,
    may_plan,
    may_read_gamma,
    reads_parameters,
    takes_optimizer,
)
from popctrl.config.settings import KEYS, OF_VERBS, Settings
from popctrl.core.components import accepted
from popctrl.core.notes import note, warn
from popctrl.data.columns.specs import INCIDENCE, LEVEL
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.schedules import described_inputs, read_by_inputs
from popctrl.experiments.experiment import Experiment
from popctrl.observations.reports import Reports
from popctrl.observations.signals import OF_ARRIVALS, OF_LEVEL
from popctrl.policies.base import Policy
from popctrl.policies.estimated import find_estimated
from popctrl.policies.gpc.simplex import GPCSimplexTheory
from popctrl.policies.guard.guarded import deciding
from popctrl.policies.wrapper import unwrapped
from popctrl.storage.summary import Origin

_MOST_SHOWN = 12
_SUBJECTS = {"fit": "a fit", "advise": "advice", "backtest": "a backtest"}
# The keys at the top of a config that each verb reads. A run reads them all. Whether `seed` is used shows only later.
_OF_TABLES = ("dynamics", "inputs", "noise", "observables", "data", "observation", "seed", "figures", "threads")
_READ = {
    "fit": (*_OF_TABLES, "fit", "initial_state"),
    "advise": (
        *_OF_TABLES,
        "estimator",
        "horizon",
        "cost",
        "limits",
        "policy",
        "optimizer",
        "alternatives",
        "forecasts",
    ),
    "backtest": (*_OF_TABLES, "backtest", "estimator"),
}
_READ_BY_CHECK = {"dynamics", "inputs", "cost", "policy", "optimizer", "observation", "limits", "initial_state"}
_READ_BY_CHECK |= {"observables", "noise", "horizon", "seed", "feedback"}
_ONLY_PLANNERS = "here, as only a planner steers by a ceiling or a floor, or a rule while it is tuned. Use policy=mpc."
_PRIORS = [f"estimator.{key}" for key in ("unknown", "drift", "drift_size", "start")]  # which tuning draws


@dataclass(frozen=True)
class Unused:
    """Keys without effect, each with all the keys below it. `reason` follows the words "has no effect"."""

    keys: Collection[str]
    reason: str


_GAMMA_OF_TABLE = Unused(["data.gamma"], "here, as only a fit with fit.method=one_step reads it.")


def warn_of(unused: Iterable[Unused], origin: Origin) -> None:
    """Warn of those of the unused keys that the user has set. A key is named once, under its first reason."""
    left = list(origin.keys_set)
    for entry in unused:
        found = [key for key in left if any(f"{key}.".startswith(f"{above}.") for above in entry.keys)]
        if found:
            left = [key for key in left if key not in found]
            warn(f"{_listed(found)} no effect {entry.reason}")


def _listed(keys: list[str]) -> str:
    """Return the keys as the subject of a sentence, with "has" or "have".

    A long list names only their sections. The plans under `alternatives` are data, so they never get a name each.
    """
    names = ["alternatives" if key.startswith("alternatives.") else key.removesuffix("._target_") for key in keys]
    *others, last = dict.fromkeys(names if len(set(names)) <= _MOST_SHOWN else (key.partition(".")[0] for key in keys))
    return f"{', '.join(others)} and {last} have" if others else f"{last} has"


def by_verb(verb: str, settings: Settings, dynamics: Dynamics, origin: Origin) -> Iterator[Unused]:
    """Yield the keys that a fit, advice or a backtest leaves unused, however the others are set."""
    read = [*_READ[verb], *accepted(type(dynamics), horizon=None)]
    unread = [key for key in (*KEYS, *OF_VERBS, reference_curves.KEY) if key not in read]
    yield Unused([*unread, *["data.growing"] * (verb != "advise")], f"on {_SUBJECTS[verb]}.")
    if verb != "fit":
        yield _GAMMA_OF_TABLE
    if verb != "advise":
        yield Unused(["observation._target_"], f"on {_SUBJECTS[verb]}, which always reads its table as reports.")
        if not _measured_names(settings) & set(settings.observables or ()):
            yield Unused(["observables"], f"on {_SUBJECTS[verb]} whose table has no column for one. See data.columns.")
    yield from _by_table(settings)
    yield from _by_inputs(dynamics, origin)


def _measured_names(settings: Settings) -> set[str]:
    """Return the names that the main table, or one that is joined to it, has a column of counts or values for."""
    joined = settings.data.join or []
    tables = [vars(settings.data), *([joined] if isinstance(joined, Mapping) else joined)]
    names = {str(name) for table in tables for role in (LEVEL, *INCIDENCE) for name in table.get(role) or ()}
    return names | {name.removeprefix(prefix) for name in names for prefix in (OF_LEVEL, OF_ARRIVALS)}


def by_advice(settings: Settings, policy: Policy, is_filtered: bool) -> Iterator[Unused]:
    """Yield the keys that this advice leaves unused. `is_filtered` says whether an estimator has read the table."""
    yield from _by_policies(settings, [settings.policy], [policy])
    if not is_filtered:
        keys = ["estimator", "observation.dispersion", "observation.error"]
        yield Unused(keys, "here, as the table's levels are taken as exact. Add observation=reports.")


def by_run(settings: Settings, experiment: Experiment, origin: Origin, rehearsed: list[Policy]) -> Iterator[Unused]:
    """Yield the keys that this run leaves unused. `rehearsed` holds the policy that an adversary has played."""
    scenario, policies = experiment.scenario, [*experiment.policies.values(), *rehearsed]
    baselines = [settings.baseline_configs.get(name) for name in list(experiment.policies)[1:]]
    yield Unused([*OF_VERBS, "alternatives", "forecasts"], "on a run.")
    yield from _by_policies(settings, [settings.policy, *baselines, settings.disturbance.get("against")], policies)
    if not any(map(consults_the_model, policies)):
        yield Unused(["model"], "here, as every policy is a fixed rule that consults no model.")
    if scenario.replicates == 1 and not any(map(may_heed_bounds, policies)):  # several are judged by the risk
        yield Unused(["limits.risk"], _ONLY_PLANNERS)
    yield from _by_observation(settings, policies)
    yield from _by_comparators(settings)
    yield from _by_inputs(scenario.nominal_dynamics, origin)
    if not settings.options.figures and "moving_average" in origin.settings:  # a preset may well be run without figures
        yield Unused(["moving_average"], "with figures=false.")


def by_check(origin: Origin) -> Iterator[Unused]:
    """Yield the overrides that `popctrl check` leaves unused. It is often given a whole preset for its model alone."""
    typed = [key for key in origin.settings if key.partition(".")[0] not in _READ_BY_CHECK]
    yield Unused(typed, "on a check, which tests the model, the cost and the policy.")


def _by_observation(settings: Settings, policies: list[Policy]) -> Iterator[Unused]:
    is_replay = settings.data.path is not None
    if is_replay:
        yield from _by_replay(settings)
    # A policy that sees the state itself has a use for an estimate only if it plans with the estimated parameters.
    estimated = [policy for policy in policies if find_estimated(policy)]
    is_hidden = components.is_reported(settings) and not is_replay
    if not any(is_hidden or may_plan(policy) or reads_parameters(policy) for policy in estimated):
        keys = [f"estimator.{key}" for key in components.estimator_spec(settings) if key != "drift" or not is_replay]
        keys = [key for key in keys if key not in _PRIORS or not any(map(has_tuned_rule, policies))]
        yield Unused(keys, "here, as no policy steers by an estimate of the state.")
    if is_replay:
        return
    yield Unused(["data"], "here, as no table is read. Set data.path and disturbance=observed.")
    if not components.is_reported(settings):
        yield Unused(["observation"], "here, as the policies see the state. Add observation=reports.")
    if not any(map(may_read_gamma, policies)):
        yield Unused(["observation.gamma"], "here, as only the GPCs, the guard and plugins read it.")


def _by_replay(settings: Settings) -> Iterator[Unused]:
    data = settings.data
    yield _GAMMA_OF_TABLE
    yield Unused(["observation._target_"], "on a replay, in which the policies see the state.")
    if not components.estimator_spec(settings).get("drift"):
        may_fit_start = data.new or data.cumulative or data.join  # that fit reads the dispersion
        keys = ["observation.error", *["observation.dispersion"] * (not may_fit_start)]
        yield Unused(keys, "on the shocks of a replay, which takes the table's levels as exact.")
    yield from _by_table(settings)


def _by_table(settings: Settings) -> Iterator[Unused]:
    yield Unused(["observation.new", "observation.levels"], "on a table. Use data.new and data.columns.")
    yield Unused(["observation.gamma"], "on a table, which records no shocks.")
    if not (settings.data.new or settings.data.cumulative):
        yield Unused(["data.period"], "here, as neither data.new nor data.cumulative names a column.")


def _by_policies(settings: Settings, specs: list[Any], policies: list[Policy]) -> Iterator[Unused]:
    if not takes_optimizer(specs):
        yield Unused(
            ["optimizer"],
            "here, as no policy takes the run's optimizer. A policy takes it if its constructor names the argument "
            "`optimizer` and its own config gives none. Otherwise set policy.optimizer.",
        )
    elif "optimizer" in settings.policy:
        yield Unused(["optimizer"], "on the main policy, whose own is policy.optimizer. It reaches only the baselines.")
    elif missing := [policy for spec, policy in zip(specs, policies, strict=False) if lacks_optimizer(spec, policy)]:
        names = ", ".join(dict.fromkeys(type(unwrapped(policy)).__name__ for policy in missing))
        reason = f"on {names}, whose constructor does not name the argument `optimizer`."
        yield Unused(["optimizer"], f"{reason} It reaches only the other policies.")
    elif settings.optimizer.get("lr") is not None and type(deciding(policies[0])) is GPCSimplexTheory:
        yield Unused(["policy.c"], "here, as it scales a step size that optimizer.lr replaces.")
    if not (settings.limits.ceiling or settings.limits.floor):
        yield Unused(["limits.margin"], "without limits.ceiling or limits.floor.")
    elif not any(map(may_heed_bounds, policies)):
        yield Unused(["limits.margin"], _ONLY_PLANNERS)


def _by_comparators(settings: Settings) -> Iterator[Unused]:
    names = [name for name in settings.comparators if not _needs_no_feedback_class(settings, name)]
    if not settings.comparators:
        yield Unused(["hindsight"], "with comparators=[].")
    if all(name == "constant" for name in names):  # the other classes begin at the best linear policy
        yield Unused(["hindsight.tau"], "without the comparator `linear`.")
    if all(name in ("constant", "linear", "open_loop") for name in names):
        yield Unused(["hindsight.memory"], "without the comparator `disturbance_action`.")


def _needs_no_feedback_class(settings: Settings, entry: Any) -> bool:
    """Return whether an entry of `comparators` is the switching class or a rule, which read what `constant` does."""
    spec = settings.comparator_configs.get(entry, entry) if isinstance(entry, str) else entry
    target = spec.get("_target_") if isinstance(spec, dict) else None
    return spec == "switching" or target in ("popctrl.BestSwitching", "popctrl.BestRule")


def _by_inputs(dynamics: Dynamics, origin: Origin) -> Iterator[Unused]:
    """Yield the parameters that an input or noise replaces. A preset must declare them, so only typed ones count."""
    noise, read = metadata(dynamics).noise, read_by_inputs(dynamics)
    replaced = dict.fromkeys(noise.keys() - read.union(*(formula.names for formula in noise.values())), "noise")
    for name, kind in (replaced | dict.fromkeys(described_inputs(dynamics).keys() - read, "inputs")).items():
        keys = [f"{owner}.{name}" for owner in ("dynamics", "dynamics.parameters", "model", "model.parameters")]
        typed = [key for key in keys if key in origin.settings or key.startswith("model")]
        yield Unused(typed, f"here, as {kind}.{name} sets {name} at every step without reading its own value.")


def note_unused_observation(settings: Settings, origin: Origin) -> None:
    """Note the reporting that a fitted model brings along, in a run whose policies see the state."""
    is_unused = settings.data.path is None and not components.is_reported(settings)
    is_set = any(key.startswith("observation.") for key in origin.keys_set)
    if is_unused and not is_set and components.build_reports(settings) != Reports():
        note("The keys of observation have no effect here: policies see the state. Add observation=reports.")


def warn_of_run(settings: Settings, experiment: Experiment, origin: Origin, rehearsed: list[Policy]) -> None:
    """Give every warning and note on the settings of a run."""
    warn_of(by_run(settings, experiment, origin, rehearsed), origin)
    note_baselines(settings, experiment, origin)
    note_unused_observation(settings, origin)
