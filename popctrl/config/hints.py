"""Adds to a component's error what only the config files can tell, such as which option has a refused setting."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from popctrl.config.catalog import CHOSEN_GROUPS, Catalog
from popctrl.core.errors import NO_SUCH_SETTING, SYNONYMS, PopctrlError, SettingError, listed
from popctrl.core.shell import pasteable
from popctrl.storage.configs import Document, keys_overlap, leaves
from popctrl.storage.summary import Origin


@contextmanager
def adding_hints(origin: Origin, config: Document) -> Iterator[None]:
    """Add a remedy to an error of the block, which builds the components of `config`, if the files suggest one."""
    try:
        yield
    except SettingError as error:
        catalog = Catalog(tuple(map(Path, origin.config_dirs)))
        problem, key = error.problem, error.key
        with suppress(PopctrlError):  # a file that cannot be read gives no hint, and must not hide the error
            if NO_SUCH_SETTING in problem:
                hint = (
                    _left_by_preset(key, catalog, origin)
                    or _of_optimizer(key, config)
                    or _of_other_options(key, catalog, origin)
                )
                problem = problem.replace(NO_SUCH_SETTING, f"{NO_SUCH_SETTING} {hint}".rstrip())
            elif "sums to" in problem:
                problem = f"{problem} {_of_merged_mapping(key, catalog, origin, config)}".rstrip()
        if problem == error.problem:
            raise
        raise SettingError(key, problem) from None


def _presets(catalog: Catalog, origin: Origin) -> list[Document]:
    """Return the contents of the job's presets and of those that they build on, in the order of their merging."""
    chosen = origin.choices.get("experiment") or []
    names = [chosen] if isinstance(chosen, str) else chosen
    return [layer for name in names for layer in catalog.layers(f"experiment/{name}")]


def _left_by_preset(key: str, catalog: Catalog, origin: Origin) -> str:
    """Say how to remove the settings that a preset gives to an option which the command line has replaced."""
    group, _, name = key.partition(".")
    is_typed = any(keys_overlap(key, typed) for typed in origin.settings if typed != group)
    if is_typed or group not in origin.settings or not isinstance(option := origin.choices.get(group), str):
        return ""
    sections = [layer[group] for layer in _presets(catalog, origin) if isinstance(layer.get(group), dict)]
    given = dict.fromkeys(setting for section in sections for setting in section)
    if name not in given:
        return ""
    known = catalog.load(group, option)
    removed = [setting for setting in given if setting not in known and f"~{group}.{setting}" not in origin.settings]
    words = pasteable([f"~{group}.{setting}" for setting in removed])
    return f"The preset sets it, and its settings stay when {group}={option} replaces its {group}. Add {words}."


def _of_optimizer(key: str, config: Document) -> str:
    """Point from a policy's refused setting to the optimizer's, as from `policy.lr` to `optimizer.lr`."""
    owner, _, name = key.rpartition(".")
    meant = SYNONYMS.get(name, f"optimizer.{name}")
    settings = {"lr", *(setting for setting in config.get("optimizer") or () if not setting.startswith("_"))}
    if owner.partition(".")[0] not in ("policy", "baselines") or meant.removeprefix("optimizer.") not in settings:
        return ""
    is_misspelt = bool(difflib.get_close_matches(owner.rpartition(".")[2], ["optimizer"], cutoff=0.8))
    place = ", with that spelling" if is_misspelt else "" if owner == "policy" else " in this entry"
    return f"If the policy learns, its optimizer has that setting: write {meant}{place}."


def _of_other_options(key: str, catalog: Catalog, origin: Origin) -> str:
    """Name the other options of the group that have the setting, and say how to choose one."""
    group, _, name = key.partition(".")
    if group not in CHOSEN_GROUPS:
        return ""
    owners = [option for option in catalog.options(group) if name in catalog.load(group, option)]
    if not owners:
        return ""
    is_in_preset = any(keys_overlap(key, each) for layer in _presets(catalog, origin) for each in leaves(layer))
    choice = f"`- override /{group}: {owners[0]}` under the preset's `defaults`" if is_in_preset else None
    subject = f"The option {owners[0]} has it" if len(owners) == 1 else f"The options {listed(owners, 6)} have it"
    return f"{subject}: add {choice or f'{group}={owners[0]}'}{', for example' * (len(owners) > 1)}."


def _of_merged_mapping(key: str, catalog: Catalog, origin: Origin, config: Document) -> str:
    """Name the entries of a mapping that its last source did not give, and that stayed from an earlier one."""

    def entries(document: Document) -> list[str]:
        return [each.removeprefix(f"{key}.") for each in leaves(document) if each.startswith(f"{key}.")]

    if key in origin.settings:  # a mapping on the command line replaces the old one
        return ""
    last = next(filter(None, map(entries, [origin.settings, *reversed(_presets(catalog, origin))])), [])
    kept = [entry for entry in entries(config) if entry not in last]
    if not (last and kept):
        return ""
    return (
        f"The entries were merged with those of an earlier mapping, which also has {listed(kept, 6)}. "
        f"Give every entry, as in `{kept[0]}: 0`."
    )
