"""Reads and writes `config.yaml`, and tells one config from another. This module does not import torch."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from popctrl.core import validate
from popctrl.core.errors import PopctrlError
from popctrl.storage.files import write
from popctrl.storage.folder import CONFIG

Document = dict[str, Any]  # a config as it is stored: plain values, with nothing left to look up
_NOT_INPUTS = ("_target_", "names", "compartments", "controls", "columns", "from", "to", "where", "pivot")


def as_yaml(config: Document) -> str:
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)


def write_config(folder: Path, config: Document) -> None:
    write(folder / CONFIG, as_yaml(config))


def read_config(folder: Path) -> Document:
    path = folder / CONFIG
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise PopctrlError(f"{path} is damaged: {error}") from None
    if not isinstance(config, dict):
        raise PopctrlError(f"{path} is damaged: it holds no settings.")
    return config


def input_files(node: Any, base: Path = Path(), prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yield each place where the config names a file, as its dotted key, its container and its index in that.

    A text names a file if it is under the key `path` or has a dot or a slash, and if that file exists relative to
    `base`.
    """
    for key, value in node.items() if isinstance(node, Mapping) else enumerate(node):
        if key in _NOT_INPUTS:
            continue
        if isinstance(value, dict | list):
            yield from input_files(value, base, f"{prefix}{key}.")
        elif (
            isinstance(value, str)
            and (key == "path" or re.search(r"[./\\]", value))
            and os.path.isfile(os.path.join(base, os.path.expanduser(value)))
        ):
            yield f"{prefix}{key}", node, key


def _contents(config: Document) -> Iterator[tuple[str, bytes]]:
    for key, owner, place in input_files(config):
        with open(os.path.expanduser(owner[place]), "rb") as file:
            yield key, file.read(validate.MAX_FILE_BYTES)


def fingerprint(config: Document) -> str:
    """Return a digest of the config and the files that it names. Checkpoints and a sweep's folder names use it."""
    digest = hashlib.sha256(json.dumps(config, default=str).encode())
    for _, content in _contents(config):
        digest.update(content)
    return digest.hexdigest()


def input_digests(config: Document) -> dict[str, str]:
    """Return a short digest of each file that the config names, by its dotted key."""
    return {key: hashlib.sha256(content).hexdigest()[:8] for key, content in _contents(config)}


def leaves(node: Any, prefix: str = "") -> dict[str, Any]:
    """Return each value of a nested config under its dotted key. A list is one value, unless it holds mappings."""
    if isinstance(node, list) and any(isinstance(item, Mapping) for item in node):
        node = dict(enumerate(node))
    if not (isinstance(node, Mapping) and node):
        return {prefix[:-1]: node}
    return {key: leaf for name, value in node.items() for key, leaf in leaves(value, f"{prefix}{name}.").items()}


def map_sections(node: Any, change: Callable[[Document], Document]) -> Any:
    """Return a copy of a nested config in which `change` has replaced each mapping, the innermost first."""
    if isinstance(node, list):
        return [map_sections(item, change) for item in node]
    if isinstance(node, dict):
        return change({key: map_sections(value, change) for key, value in node.items()})
    return node


def keys_overlap(key: str, other: str) -> bool:
    """Return whether two dotted keys are the same, or one lies below the other."""
    return f"{key}.".startswith(f"{other}.") or f"{other}.".startswith(f"{key}.")


def as_text(leaf: Any) -> str:
    """Return a value as it would be typed on the command line. 10.0 and 10 give the same text."""
    if isinstance(leaf, list):
        return f"[{','.join(map(as_text, leaf))}]"
    return leaf if isinstance(leaf, str) else json.dumps(leaf, default=str).removesuffix(".0")
