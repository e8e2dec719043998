"""Sweeps over the labels of a table's column, such as `data.where.region=glob(*)` for every region."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.types import Glob
from omegaconf import DictConfig, OmegaConf

from popctrl.config.hydra.invocation import unresolved
from popctrl.config.hydra.overrides import is_sweep, parse, quoted, split
from popctrl.config.hydra.resolve import as_current
from popctrl.core import validate
from popctrl.core.errors import SettingError, suggest, under
from popctrl.reporting.sweep.varied_keys import WHERE

_LAYOUT = ("path", "sheet", "where", "time")  # the keys under `data` that decide which labels there are


def with_listed_labels(composed: DictConfig) -> list[str]:
    """Return a sweep's overrides, with each glob under `data.where` replaced by the labels that the table has there.

    A glob among a preset's `hydra.sweeper.params` is added to them, unless they set its key.
    """
    typed = unresolved(composed.hydra.overrides.task)
    params = unresolved(composed.hydra.sweeper).get("params") or {}
    keys = {split(word)[0] for word in typed}
    preset = [f"{key}={value}" for key, value in params.items() if key.lstrip("+") not in keys]
    words = [*typed, *filter(_glob_of, preset)]
    swept = [split(word)[0] for word in [*typed, *preset] if is_sweep(word)]
    return [word if (glob := _glob_of(word)) is None else _listed(composed, word, glob, swept) for word in words]


def _glob_of(word: str) -> Glob | None:
    value = parsed.value() if split(word)[0].startswith(WHERE) and (parsed := parse(word)) else None
    return value if isinstance(value, Glob) else None


def _listed(composed: DictConfig, word: str, glob: Glob, swept: Sequence[str]) -> str:
    """Return the override `word` as a list of the labels that match `glob`. They are quoted, so 06 stays text."""
    from popctrl.tables.layout import Layout
    from popctrl.tables.lookup import labels_in

    key = split(word)[0]
    if other := next((name for name in swept if re.fullmatch(r"data(\.path|\.sheet|\.where)?", name)), None):
        raise SettingError(key, f"lists the labels of one table, so {other} cannot be swept beside it.")
    with as_current(composed):
        values = {name: composed.data.get(name) for name in _LAYOUT}
        given: dict[str, Any] = {
            n: OmegaConf.to_container(v, resolve=True) if OmegaConf.is_config(v) else v for n, v in values.items()
        }
    where = validate.mapping("data.where", given["where"])
    given["where"] = {name: value for name, value in where.items() if f"{WHERE}{name}" not in swept}
    with under("data"):
        labels = labels_in(Layout(**given), key.removeprefix(WHERE))
    if not (chosen := glob.filter(labels)):
        raise SettingError(key, f"no label of {given['path']} matches the pattern. {suggest('', labels)}")
    return f"{word.partition('=')[0]}={','.join(quoted(_literal(label)) for label in chosen)}"


def _literal(label: str) -> str:
    """Escape what OmegaConf would take for an interpolation, as a table's cells are only text."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", label)
