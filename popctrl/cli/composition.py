"""From the words of a command line to a plain config, through Hydra."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from popctrl.cli.catalog import BUILT_IN, GROUPS, Catalog
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, suggest, under

Config = dict[str, Any]
ROOTS = {"run": "popctrl", "fit": "popctrl_fit", "advise": "popctrl_advise"}
_NOT_INPUTS = ("_target_", "names", "compartments", "controls", "columns", "from", "to")


class _CatalogSearchPath(SearchPathPlugin):
    folders: Sequence[Path] = ()

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in reversed(self.folders):
            search_path.prepend("popctrl", f"file://{folder}", anchor=None)


@contextmanager
def searching(catalog: Catalog) -> Iterator[None]:
    """Have Hydra look in the catalog's folders, and turn its complaints into ours."""
    _CatalogSearchPath.folders = catalog.folders[:-1]
    Plugins.instance().register(_CatalogSearchPath)
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        extras = " Launchers and sweepers come with the extras joblib, slurm and optuna." * group.startswith("hydra")
        if not group:
            raise PopctrlError(str(error).partition("Config search path")[0].strip()) from None
        raise SettingError(group, f"{name!r} is unknown. {suggest(name, error.options or [])}{extras}") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        lines = [line for cause in (error, error.__cause__) if cause for line in str(cause).splitlines()[:4]]
        raise PopctrlError("\n".join(lines)) from None
    finally:
        _CatalogSearchPath.folders = ()


def _defaults(verb: str) -> Config:
    layers = [
        yaml.safe_load((BUILT_IN / f"{name}.yaml").read_bytes()) for name in dict.fromkeys(["popctrl", ROOTS[verb]])
    ]
    return {key: value for layer in layers for key, value in layer.items() if key not in ("defaults", "hydra")}


def split(override: str) -> tuple[str, str]:
    key, _, value = override.partition("=")
    return key.lstrip("+"), value


def for_hydra(verb: str, overrides: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides as Hydra needs them, and the keys that are swept.

    A path needs no quotes, a nested key needs no `+`, and a mapping replaces the one before it.
    Nested keys are checked later, against the constructor that receives them.
    """
    known, parser = [*GROUPS, *_defaults(verb), "hydra"], OverridesParser.create()
    translated, swept = [], []
    for override in overrides:
        head, equals, value = override.partition("=")
        key = head.lstrip("+~")
        root = re.split(r"[./@]", key)[0]
        if root not in known:
            raise SettingError(key, f"there is no such key. {suggest(root, known)}")
        for text in (override, f"{head}={quoted(value)}" if equals and value[:1] not in "[{'\"" else override):
            try:
                parsed = parser.parse_override(text)
                break
            except Exception:  # the parser lets ANTLR's and OmegaConf's errors through
                parsed = None
        if parsed is None:
            raise SettingError(
                key,
                f"cannot read {value!r}. Write lists as [1,2] and mappings as {{a:1}}; quote other text.",
            )
        swept += [key] if parsed.is_sweep_override() else []
        if head == key and root != "hydra" and key not in GROUPS and not re.search("[@/]", key):
            if value.startswith("{"):
                translated.append(f"++{key}=null")
            elif "." in key:
                text = f"++{text}"
        translated.append(text)
    return translated, swept


def quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + ("\\'" if match[2] else ""), text)
    return f"'{escaped}'"


def _resolved(node: Any) -> Any:
    try:
        return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise SettingError(str(error.full_key), f"has no value. Give one, as in {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise SettingError(str(error.full_key), str(error).splitlines()[0]) from None


def plain_config(verb: str, composed: DictConfig, catalog: Catalog, policy_name: str) -> Config:
    """All that a job needs, with nothing left to look up: values resolved, and files by their full paths."""
    config: Config = _resolved(composed)
    config.pop("hydra", None)
    defaults = _defaults(verb)
    known = [*GROUPS[:-1], *defaults]
    for key in config:
        validate.choice(key, key, known)
    for key in known:
        if key not in config:
            raise SettingError(key, "was removed, but it is needed. Give it a value instead.")
    for section in ("hindsight", "limits", "data", "fit"):
        if section in config:
            given = validate.mapping(section, config[section])
            for key in given:
                validate.choice(f"{section}.{key}", key, defaults[section])
            config[section] = {
                key: None if isinstance(v, str) and "$" in v else v for key, v in defaults[section].items()
            } | given
    config["policy_name"] = policy_name.rpartition("/")[2]
    # Which baselines suit is known only once the model is built, so the usual ones all come along.
    usual = ["full_prevention", "no_prevention", "uniform", "idle", "lqr"]
    listed = usual if config["baselines"] is None else validate.names("baselines", config["baselines"], 0)
    with under("baselines"):
        specs = {name: catalog.load("policy", name) for name in listed}
        config["baseline_configs"] = _resolved(OmegaConf.create(specs, parent=composed))
    for owner, key in _file_keys(config):
        owner[key] = str(Path(owner[key]).expanduser().resolve())
    return config


def _file_keys(node: Any) -> Iterator[tuple[Any, Any]]:
    """Where the config names an input file: any text with a suffix or a slash that is a file's path."""
    for key, value in node.items() if isinstance(node, Mapping) else enumerate(node):
        if key in _NOT_INPUTS:
            continue
        if isinstance(value, dict | list):
            yield from _file_keys(value)
        elif (
            isinstance(value, str)
            and (key == "path" or re.search(r"[./\\]", value))
            and os.path.isfile(os.path.expanduser(value))
        ):
            yield node, key


def fingerprint(config: Config) -> str:
    """A digest of the config and of the files that it names."""
    digest = hashlib.sha256(json.dumps(config, default=str).encode())
    for owner, key in _file_keys(config):
        with open(owner[key], "rb") as file:
            digest.update(file.read(validate.MAX_FILE_BYTES))
    return digest.hexdigest()


def compose(overrides: Sequence[str], catalog: Catalog | None = None) -> Config:
    """The config that `popctrl <overrides>` would run."""
    catalog = catalog or Catalog()
    with searching(catalog), hydra.initialize_config_module("popctrl.conf", version_base="1.3"):
        composed = hydra.compose(ROOTS["run"], for_hydra("run", overrides)[0], return_hydra_config=True)
    policy = composed.hydra.runtime.choices["policy"]
    return plain_config(
        "run", OmegaConf.masked_copy(composed, [str(k) for k in composed if k != "hydra"]), catalog, policy
    )
