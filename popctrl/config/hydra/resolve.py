"""From a composed config to all that a job needs, with nothing left to look up."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from popctrl.config import reference_curves, settings
from popctrl.config.catalog import BUILT_IN, Catalog
from popctrl.config.fitted_values import note_lost_values
from popctrl.config.hydra.invocation import Invocation
from popctrl.config.hydra.named_policies import holders_of_policies, spelt_out
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.storage.configs import Document, input_files, leaves
from popctrl.storage.fitted import STEP_GROUP
from popctrl.storage.summary import Origin

# Which baselines suit is known only once the model is built, so the usual ones all come along.
_USUAL_BASELINES = ("full_prevention", "no_prevention", "uniform", "idle", "lqr")


@contextmanager
def as_current(composed: DictConfig) -> Iterator[None]:
    """Within the block `HydraConfig` and `${hydra:...}` refer to this config, as they do within its job."""
    holder = HydraConfig.instance()
    before = holder.cfg
    holder.set_config(composed)
    try:
        yield
    finally:
        holder.cfg = before
        OmegaConf.set_readonly(composed.hydra, False)


def resolve(invocation: Invocation, composed: DictConfig) -> tuple[Origin, Document]:
    """The current job's origin and config: values resolved, and files by their full paths."""
    hydra: HydraConf = HydraConfig.get()
    own = {key: value for key, value in unresolved(composed).items() if key != "hydra"}
    of_verb = [invocation.verb] * (invocation.verb in settings.OF_VERBS)
    document = _plain(own, composed)
    if "experiment" in document and (preset := hydra.runtime.choices.get("experiment")):
        raise missing_header(preset)
    curve = document.pop(reference_curves.KEY, None)
    settings.require_keys(document, [*settings.KEYS, *of_verb, *settings.LOOKED_UP], [*settings.NEEDED, *of_verb])
    document |= {key: asdict(settings.section(key, document[key])) for key in settings.SECTIONS if key in document}
    document |= {"observation": document.get("observation") or None, "estimator": _own_estimator(document)}
    document = settings.without_added_defaults(document)
    if invocation.verb == "fit" and document["fit"]["likelihood"] is None and not _may_count_arrivals(document):
        document["fit"]["likelihood"] = "least_squares"  # spelt out, as the fingerprints of stored fits have it
    if step := hydra.runtime.choices.get(f"{STEP_GROUP}@dynamics"):
        document["fitted_step"] = str(step)
    policy = hydra.runtime.choices.get("policy") or document.get("policy_name", "policy")
    document["policy_name"] = str(policy).rpartition("/")[2]
    others = _looked_up(document, invocation.catalog)
    document |= _plain(others, composed)
    linked = [*_linked(own), *_linked(others)]
    for key, holder in holders_of_policies(document):
        policies = spelt_out(key, holder, invocation.catalog)
        holder |= _plain(policies, composed)
        linked += [f"{key}.{within}" for within in _linked(policies)]
    for _, owner, place in input_files(document, Path(hydra.runtime.cwd)):
        owner[place] = str(Path(hydra.runtime.cwd, Path(owner[place]).expanduser()).resolve())
    origin = invocation.origin(hydra, linked)
    origin.reference_curve = reference_curves.applicable_curve(curve, document, reference_curves.KEY in origin.settings)
    note_lost_values(invocation.catalog, origin, document)
    return origin, document


def unresolved(node: DictConfig | ListConfig) -> Any:
    """Return the node as plain lists and dicts, with its interpolations left as text."""
    return OmegaConf.to_container(node, resolve=False)


def missing_header(preset: str) -> SettingError:
    """Without one, Hydra puts all of a preset's keys and groups below `experiment`."""
    return SettingError("experiment", f"{preset}.yaml must have `# @package _global_` as its very first line.")


def _own_estimator(document: Document) -> Document | None:
    """None for the default as it comes, which a config need not hold."""
    given = document.get("estimator")
    return None if given == Catalog().load("estimator", "kalman") else given or None


def _may_count_arrivals(document: Document) -> bool:
    named = document["fit"]["parameters"]
    has_dispersion = "observation" in document or (isinstance(named, list) and "dispersion" in named)
    return has_dispersion or any(key in document["data"] for key in ("new", "cumulative", "join"))


def _plain(node: Document, composed: DictConfig) -> Document:
    try:
        within = OmegaConf.create(node, parent=composed)
        return _without_needless_keys(OmegaConf.to_container(within, resolve=True, throw_on_missing=True))
    except MissingMandatoryValue as error:
        raise SettingError(str(error.full_key), f"has no value. Give one, as in {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise SettingError(str(error.full_key), str(error).splitlines()[0]) from None


def _without_needless_keys(node: Any) -> Any:
    """Only Hydra's `instantiate` needs `_recursive_` in our components, and it would change their fingerprints."""
    if isinstance(node, list):
        return [_without_needless_keys(item) for item in node]
    if not isinstance(node, dict):
        return node
    ours = str(node.get("_target_")).startswith("popctrl.")
    return {key: _without_needless_keys(value) for key, value in node.items() if not (ours and key == "_recursive_")}


def _looked_up(document: Document, catalog: Catalog) -> Document:
    """The options that `baselines` and `comparators` name. A stored config that is run again has them already."""
    baselines = _USUAL_BASELINES if document["baselines"] is None else document["baselines"]
    comparators = [name for name in validate.sequence("comparators", document["comparators"]) if isinstance(name, str)]
    built_in = [name for name, path in catalog.options("comparator").items() if path.is_relative_to(BUILT_IN)]

    def specs(key: str, group: str, names: Any) -> Document:
        known = validate.mapping(key, document.get(key))
        return {name: known[name] if name in known else catalog.load(group, name) for name in names}

    with under("baselines"):
        found = {"baseline_configs": specs("baseline_configs", "policy", validate.names("baselines", baselines, 0))}
    with under("comparators"):
        plugins = specs("comparator_configs", "comparator", [name for name in comparators if name not in built_in])
    return found | ({"comparator_configs": plugins} if plugins else {})


def _linked(node: Document) -> list[str]:
    """The keys that take their values from other keys. The environment is no other key."""
    return [key for key, leaf in leaves(node).items() if "${" in str(leaf) and "oc.env" not in str(leaf)]
