"""Finds the keys that a user has set, on the command line or in a preset, as opposed to those left at a default."""

import re
from collections.abc import Iterator
from typing import Any

from hydra.conf import HydraConf
from hydra.types import RunMode

from popctrl.config.catalog import GROUPS, Catalog
from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.overrides import split
from popctrl.core.notes import warn
from popctrl.storage.configs import Document, keys_overlap, leaves

_REFERENCE = re.compile(r"\$\{(?:oc\.select:)?\.*([\w.]+)")
_BUILT_IN_LINKS = ("hindsight.memory", "hindsight.tau", "policy.nominal_cost")
_OF_SWEEPS = ("hydra.launcher", "hydra.sweeper", "hydra.sweep.subdir")


def keys_set(invocation: Invocation, hydra: HydraConf, config: Document) -> list[str]:
    """Return the dotted keys that the user has set in `config`, whose interpolations are still text.

    The choice of a group's option counts as its key `_target_`. A key is left out if its value asks for nothing, as
    null, false and [] do, or if another key is interpolated from it, since it may then act through that one.
    """
    named = [*map(_typed_key, unresolved(hydra.overrides.task))]
    if preset := hydra.runtime.choices.get("experiment"):
        for name in [preset] if isinstance(preset, str) else preset:
            named += _keys_in_file(invocation.catalog, f"experiment/{name}")
    if invocation.config_name is not None:
        named += _keys_in_file(invocation.catalog, invocation.config_name.removesuffix(".yaml"))
    values = leaves(config)
    links = [text for key, text in values.items() if isinstance(text, str) and key not in _BUILT_IN_LINKS]
    sources = [source for text in links for source in _REFERENCE.findall(text)]
    return [
        key
        for key, value in values.items()
        if any(keys_overlap(key, name) for name in named)
        and not any(keys_overlap(key, source) for source in sources)
        and not _asks_for_nothing(value)
    ]


def _typed_key(override: str) -> str:
    key, value = split(override)
    return f"{key}._target_" if key in GROUPS and not value.startswith("{") else key


def _keys_in_file(catalog: Catalog, path: str) -> Iterator[str]:
    """Yield the keys of a preset or a primary config, and of the presets that it extends."""
    for content in catalog.layers(path):
        for entry in content.pop("defaults", None) or []:
            if isinstance(entry, dict):
                yield from (f"{re.split('[ /]', group)[-1]}._target_" for group in entry)
        yield from leaves(content)


def _asks_for_nothing(value: Any) -> bool:
    return value is None or value is False or value in ([], {}, "popctrl.NoDisturbance")


def warn_of_sweep_keys(hydra: HydraConf) -> None:
    """Warn if a single run is given a launcher, a sweeper or their keys, which only a sweep uses."""
    if hydra.mode == RunMode.MULTIRUN:
        return
    typed = [split(word)[0] for word in unresolved(hydra.overrides.hydra)]
    groups = [group for group in ("hydra/launcher", "hydra/sweeper") if hydra.runtime.choices.get(group) != "basic"]
    if unused := [*groups, *(key for key in typed if key.startswith(_OF_SWEEPS))]:
        verb = "has" if len(unused) == 1 else "have"
        warn(f"{', '.join(unused)} {verb} no effect without -m, so this one job runs in this process.")
