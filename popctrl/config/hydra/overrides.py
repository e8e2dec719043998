"""Translates popctrl's overrides, which need fewer quotes and no `+`, into Hydra's grammar."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from popctrl.core.errors import SettingError, suggest

FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def split(override: str) -> tuple[str, str]:
    """Return the key and the value of an override."""
    key, _, value = override.partition("=")
    return key.lstrip("+"), value


def quoted(text: str) -> str:
    """Return `text` as a quoted string of Hydra's grammar."""
    escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + ("\\'" if match[2] else ""), text)
    return f"'{escaped}'"


@lru_cache(maxsize=4096)
def parse(override: str) -> Override | None:
    """Return the override as Hydra reads it, or None if Hydra cannot read it."""
    try:
        return OverridesParser.create().parse_override(override)
    except Exception:  # the parser lets ANTLR's and OmegaConf's errors through
        return None


def parse_all(overrides: Sequence[str]) -> list[Override]:
    """Return the overrides as Hydra reads them. One that it cannot read raises Hydra's own error."""
    return [parse(word) or OverridesParser.create().parse_overrides([word])[0] for word in overrides]


def is_sweep(override: str) -> bool:
    parsed = parse(override)
    return parsed is not None and parsed.is_sweep_override()


def combinations(overrides: Sequence[str]) -> list[list[str]]:
    """Return the overrides of each job that a sweep over these would have."""
    for override in parse_all(overrides):
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise SettingError(override.key_or_group, "got an interval. List its values, as in a,b or range(1,4).")
    return BasicSweeper.split_arguments(parse_all(overrides), None)[0]


def readable(override: str) -> str:
    """Return the override in a form that Hydra can parse. Paths and the names of folders are quoted."""
    head, equals, value = override.partition("=")
    as_text = f"{head}={quoted(value)}" if equals and value[:1] not in ("'", '"') else override
    if head.lstrip("+") in FOLDER_KEYS and parse(as_text):
        return as_text
    if parse(override):
        return override
    if value[:1] in ("[", "{") or not parse(as_text):
        hint = "Write lists as [1,2] and mappings as {a:1}; quote other text."
        raise SettingError(head.lstrip("+~"), f"cannot read {value!r}. {hint}")
    return as_text


def expanded(overrides: Sequence[str], keys: Collection[str], groups: Collection[str]) -> list[str]:
    """Return Hydra's overrides for popctrl's, where a nested key needs no `+` and a mapping replaces the old one.

    Only the first part of a key is checked here. The constructor that receives the rest checks that.
    """
    words = []
    for override in overrides:
        head, _, value = override.partition("=")
        key = head.lstrip("+~")
        root = re.split(r"[./@]", key)[0]
        if root not in keys and root not in groups:
            raise SettingError(key, f"there is no such key. {suggest(root, dict.fromkeys([*keys, *groups]))}")
        plain = head == key and root != "hydra" and key not in groups and not re.search("[@/]", key)
        if plain and value.startswith(("{", "[")):
            words.append(f"++{key}=null")
        words.append(f"++{override}" if plain and "." in key else override)
    return words
