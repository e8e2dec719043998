"""Where popctrl's overrides are easier to write than Hydra's."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from popctrl.core.errors import SettingError, suggest

FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def split(override: str) -> tuple[str, str]:
    key, _, value = override.partition("=")
    return key.lstrip("+"), value


def quoted(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + ("\\'" if match[2] else ""), text)
    return f"'{escaped}'"


@lru_cache
def _parsed(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(override)
    except Exception:  # the parser lets ANTLR's and OmegaConf's errors through
        return None


def is_sweep(override: str) -> bool:
    parsed = _parsed(override)
    return parsed is not None and parsed.is_sweep_override()


def readable(override: str) -> str:
    """In Hydra's grammar: a path needs no quotes, and the name of a folder is always text."""
    head, equals, value = override.partition("=")
    as_text = f"{head}={quoted(value)}" if equals and value[:1] not in ("'", '"') else override
    if head.lstrip("+") in FOLDER_KEYS and _parsed(as_text):
        return as_text
    if _parsed(override):
        return override
    if value[:1] in ("[", "{") or not _parsed(as_text):
        hint = "Write lists as [1,2] and mappings as {a:1}; quote other text."
        raise SettingError(head.lstrip("+~"), f"cannot read {value!r}. {hint}")
    return as_text


def expanded(overrides: Sequence[str], keys: Collection[str], groups: Collection[str]) -> list[str]:
    """A nested key needs no `+`, and a mapping or a list replaces whatever was there.

    Only the first part of a key is checked here. The rest is, by the constructor that receives it.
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
