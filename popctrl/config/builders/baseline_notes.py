"""Says when a baseline is less independent of the main policy than its name suggests."""

from popctrl.config.builders.policy_needs import takes_optimizer
from popctrl.config.catalog import Catalog
from popctrl.config.settings import Settings, Spec
from popctrl.core.errors import listed
from popctrl.core.notes import Severity, note
from popctrl.dynamics.models.linear import LDS
from popctrl.experiments.experiment import Experiment
from popctrl.storage.configs import as_text
from popctrl.storage.summary import Origin


def note_baselines(settings: Settings, experiment: Experiment, origin: Origin) -> None:
    """Note a baseline that is the main policy itself, and those that share a changed optimizer with it."""
    is_classic = (
        isinstance(experiment.scenario.nominal_dynamics, LDS) or origin.choices.get("optimizer") == "gradient_descent"
    )
    usual = "gradient_descent" if is_classic else "mirror_descent"
    changes = _changes(settings.optimizer, usual, origin) if takes_optimizer(settings.policy) else {}
    _note_merged(settings, origin, usual if changes else None)
    baselines = list(experiment.policies)[1:]
    if sharing := [name for name in baselines if _shares(settings.baseline_configs.get(name), settings, changes)]:
        chosen = origin.choices.get("optimizer") or settings.optimizer.get("_target_")
        words = [
            f"optimizer={chosen}" if key == "_target_" else f"optimizer.{key}={as_text(value)}"
            for key, value in changes.items()
        ]
        note(
            f"The run's optimizer ({', '.join(words)}) serves not only the main policy, but also the "
            f"baseline{'s' * (len(sharing) > 1)} {listed(sharing)}. To keep a baseline as it comes, give its entry "
            f"`optimizer: {usual}`."
        )


def _changes(optimizer: Spec, usual: str, origin: Origin) -> Spec:
    """Return the optimizer's class if that is not the usual option's, and each setting that is not at its default."""
    catalog, chosen = Catalog(), origin.choices.get("optimizer")
    defaults = catalog.load("optimizer", usual)
    if optimizer.get("_target_") != defaults["_target_"]:
        own = (
            catalog.load("optimizer", chosen)
            if isinstance(chosen, str) and chosen in catalog.options("optimizer")
            else optimizer
        )
        defaults = own | {"_target_": defaults["_target_"]}
    return {key: value for key, value in optimizer.items() if value != defaults.get(key)}


def _shares(baseline: Spec | None, settings: Settings, changes: Spec) -> bool:
    """Return whether a baseline takes the changed optimizer, or has a copy of it in which a change survives."""
    own = (baseline or {}).get("optimizer")
    if isinstance(own, dict) and own.get("_target_") == settings.optimizer.get("_target_"):
        return any(own.get(key) == value for key, value in changes.items())
    return bool(changes) and takes_optimizer(baseline)


def _note_merged(settings: Settings, origin: Origin, usual_optimizer: str | None) -> None:
    """Say why a baseline that has the main policy's name gets no row of its own.

    `usual_optimizer` is the option that an untuned baseline must name, or None if the run's optimizer is unchanged.
    """
    name = settings.policy_name
    if name not in (settings.baselines or ()):
        return
    is_tuned = any(key.startswith(("policy.", "optimizer.")) and key != "policy._target_" for key in origin.keys_set)
    if is_tuned:
        entry = "label:untuned" + ("" if usual_optimizer is None else f",optimizer:{usual_optimizer}")
        note(
            f"baselines names {name}, which is the main policy, so it is played once, with the settings under "
            "`policy` and `optimizer`. To compare two settings, sweep over them with -m, or give the baseline a "
            f"label of its own, as in 'baselines=[{{{name}:{{{entry}}}}}]'.",
            Severity.WARNING if "baselines" in origin.settings else Severity.INFO,
        )
    elif "baselines" in origin.settings:
        note(f"baselines names {name}, which is the main policy, so it is played once.")
