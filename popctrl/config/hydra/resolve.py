"""Turns a composed config into plain data that a job can be built from without any config folder."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import cast

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from popctrl.config import reference_curves, settings
from popctrl.config.catalog import BUILT_IN, Catalog
from popctrl.config.example_values import warn_of_example_values
from popctrl.config.fitted_values import warn_of_replaced_values, warn_of_unused_fit
from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.named_options import OptionLookup, with_rule_of
from popctrl.config.hydra.named_policies import expanded_policies, policy_containers
from popctrl.config.hydra.set_keys import keys_set, warn_of_sweep_keys
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import warn
from popctrl.reporting.figures import formats
from popctrl.storage.configs import Document, input_files, leaves, map_sections
from popctrl.storage.fitted import STEP_GROUP
from popctrl.storage.summary import Origin

# Which baselines suit the model is known only once it is built, so a config stores all the usual ones.
_USUAL_BASELINES = ("full_prevention", "no_prevention", "uniform", "idle", "lqr")


@contextmanager
def as_current(composed: DictConfig) -> Iterator[None]:
    """Make `HydraConfig` and `${hydra:...}` refer to this config within the block, as they do within its job."""
    holder = HydraConfig.instance()
    before = holder.cfg
    OmegaConf.set_readonly(composed.hydra, True)
    holder.cfg = cast(HydraConf, composed)  # `set_config` would copy the node `hydra`, which takes milliseconds
    try:
        yield
    finally:
        holder.cfg = before
        OmegaConf.set_readonly(composed.hydra, False)


def resolve(invocation: Invocation, composed: DictConfig) -> tuple[Origin, Document]:
    """Return the current job's origin and its config, with interpolations resolved and files under full paths."""
    hydra: HydraConf = HydraConfig.get()
    own = {key: value for key, value in unresolved(composed).items() if key != "hydra"}
    of_verb = [invocation.verb] * (invocation.verb in settings.OF_VERBS)
    set_by_user = keys_set(invocation, hydra, own)
    document = _resolved(composed, own)
    # A preset may serve several verbs. The verb's own section comes last, where stored fingerprints have it.
    of_verbs = {verb: document.pop(verb) for verb in settings.OF_VERBS if verb in document}
    document |= {verb: section for verb, section in of_verbs.items() if verb == invocation.verb}
    if "experiment" in document and (preset := hydra.runtime.choices.get("experiment")):
        raise missing_header(preset)
    curve = document.pop(reference_curves.KEY, None)
    figure_format = formats.checked_format(document.pop(formats.KEY, "png"))
    settings.require_keys(document, [*settings.KEYS, *of_verb, *settings.LOOKED_UP], [*settings.NEEDED, *of_verb])
    document |= {key: asdict(settings.section(key, document[key])) for key in settings.SECTIONS if key in document}
    document |= {"observation": document.get("observation") or None, "estimator": _custom_estimator(document)}
    document = settings.without_added_defaults(document)
    if invocation.verb == "fit" and document["fit"]["likelihood"] is None and not _may_have_incidence(document):
        document["fit"]["likelihood"] = "least_squares"  # spelt out, as the fingerprints of stored fits have it
    if step := hydra.runtime.choices.get(f"{STEP_GROUP}@dynamics"):
        document["fitted_step"] = str(step)
    policy = hydra.runtime.choices.get("policy") or document.get("policy_name", "policy")
    document["policy_name"] = str(policy).rpartition("/")[2]
    entries = OptionLookup(invocation.catalog, document["optimizer"])
    document["policy"] = entries.with_named_optimizer(document["policy"])
    lists, others = _named_options(document, entries)
    document |= lists | _plain(others, composed)
    linked = [*_linked(own), *_linked(others)]
    for key, holder in policy_containers(document):
        policies = expanded_policies(key, holder, entries)
        holder |= _plain(policies, composed)
        linked += [f"{key}.{within}" for within in _linked(policies)]
    document = settings.without_added_settings(document)  # a baseline may have read the cost since
    for _, owner, place in input_files(document, Path(hydra.runtime.cwd)):
        owner[place] = str(Path(hydra.runtime.cwd, Path(owner[place]).expanduser()).resolve())
    origin = invocation.origin(hydra, linked)
    origin.reference_curve = reference_curves.applicable_curve(curve, document, reference_curves.KEY in origin.settings)
    # Like a key that another is interpolated from, the run's optimizer may act only through a changed copy.
    origin.keys_set = [key for key in set_by_user if not (entries.has_read_optimizer and key.startswith("optimizer."))]
    origin.figure_format = figure_format
    if formats.KEY in origin.settings and document["figures"] is False and origin.sweep_command is None:
        warn(f"{formats.KEY} has no effect with figures=false.")
    warn_of_replaced_values(invocation.catalog, origin, document)
    warn_of_example_values(invocation.catalog, origin, document)
    warn_of_unused_fit(invocation.catalog, origin)
    warn_of_sweep_keys(hydra)
    return origin, document


def missing_header(preset: str) -> SettingError:
    """Return the error for a preset without its header, whose keys Hydra would all put below `experiment`."""
    return SettingError("experiment", f"{preset}.yaml must have `# @package _global_` as its very first line.")


def _custom_estimator(document: Document) -> Document | None:
    """Return the estimator's config, or None if it is the unchanged default, which is not stored."""
    given = document.get("estimator")
    return None if given == Catalog().load("estimator", "kalman") else given or None


def _may_have_incidence(document: Document) -> bool:
    """Return whether a fit may be to incidence, so that its default likelihood depends on the data."""
    named = document["fit"]["parameters"]
    has_dispersion = "observation" in document or (isinstance(named, list) and "dispersion" in named)
    return has_dispersion or any(key in document["data"] for key in ("new", "cumulative", "join"))


def _plain(node: Document, composed: DictConfig) -> Document:
    """Return `node` with its interpolations resolved against the whole config, `composed`."""
    with _naming_the_key():
        return _resolved(OmegaConf.create(node, parent=composed), node)


def _resolved(node: DictConfig, keys: Iterable[str]) -> Document:
    """Return these keys of a config as plain data, with their interpolations resolved."""
    with _naming_the_key():
        values = {key: node[key] for key in keys}
        for key in filter(lambda key: OmegaConf.is_config(values[key]), values):
            values[key] = OmegaConf.to_container(values[key], resolve=True, throw_on_missing=True)
    return map_sections(values, _without_recursive)


@contextmanager
def _naming_the_key() -> Iterator[None]:
    """Turn OmegaConf's errors within the block into errors of the key that caused them."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise SettingError(str(error.full_key), f"has no value. Give one, as in {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise SettingError(str(error.full_key), str(error).splitlines()[0]) from None


def _without_recursive(section: Document) -> Document:
    """Drop `_recursive_` from popctrl's components. Only Hydra needs it, and it would change fingerprints."""
    ours = str(section.get("_target_")).startswith("popctrl.")
    return {key: value for key, value in section.items() if not (ours and key == "_recursive_")}


def _named_options(document: Document, entries: OptionLookup) -> tuple[Document, Document]:
    """Return `baselines` and `comparators` as lists of names and labels, and the configs that those stand for.

    The configs that `document` holds already are kept. A built-in comparator without settings needs none, but for
    `rule`, which `Hindsight` does not know by name.
    """
    catalog, is_usual = entries.catalog, document["baselines"] is None
    given = _USUAL_BASELINES if is_usual else document["baselines"]
    baselines, of_baselines = entries.labelled("baselines", "policy", given, [document["policy_name"]])
    comparators, of_comparators = entries.labelled("comparators", "comparator", document["comparators"])
    built_in = [name for name, path in catalog.options("comparator").items() if path.is_relative_to(BUILT_IN)]

    def specs(key: str, group: str, names: Iterable[str], labelled: Document) -> Document:
        known = validate.mapping(key, document.get(key)) | labelled
        return {name: known[name] if name in known else catalog.load(group, name) for name in names}

    with under("baselines"):
        names = validate.names("baselines", baselines, 0)
        found = {"baseline_configs": specs("baseline_configs", "policy", names, of_baselines)}
    with under("comparators"):
        others = [name for name in comparators if isinstance(name, str) and (name not in built_in or name == "rule")]
        plugins = specs("comparator_configs", "comparator", others, of_comparators)
        plugins = {label: with_rule_of(document["policy"], label, spec) for label, spec in plugins.items()}
    lists = {"baselines": None if is_usual else baselines, "comparators": comparators}
    return lists, found | ({"comparator_configs": plugins} if plugins else {})


def _linked(node: Document) -> list[str]:
    """Return the keys whose values are interpolated from other keys, and not from the environment."""
    return [key for key, leaf in leaves(node).items() if "${" in str(leaf) and "oc.env" not in str(leaf)]
