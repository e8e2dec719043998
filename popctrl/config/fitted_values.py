"""A preset outranks every group, so its first guesses would silently take the place of a fitted model's values."""

from collections.abc import Collection
from typing import Any

from popctrl.config.catalog import Catalog
from popctrl.core.notes import warn
from popctrl.core.shell import pasteable
from popctrl.storage.configs import Document, as_text, keys_overlap, leaves
from popctrl.storage.fitted import read_fitted_values
from popctrl.storage.summary import Origin


def restoring_words(fitted: Document, other: Document, typed: Collection[str] = ()) -> list[str]:
    """The overrides that put back each fitted value which `other` changes, but for those under a typed key."""
    theirs = leaves(other)
    return [
        f"{key}={_brief(value)}"
        for key, value in leaves(fitted).items()
        if theirs.get(key, value) != value and not any(keys_overlap(key, given) for given in typed)
    ]


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_brief, value))}]"
    return f"{value:.8g}" if isinstance(value, float) else as_text(value)


def note_lost_values(catalog: Catalog, origin: Origin, config: Document) -> None:
    path, preset = catalog.options("dynamics").get(str(origin.choices["dynamics"])), origin.choices["experiment"]
    if path is None or preset is None:
        return
    typed = [key for key in origin.settings if "." in key]
    if words := restoring_words(read_fitted_values(path), config, typed):
        warn(
            f"experiment={preset} replaces values of the fitted model with its own. To keep the fit's, take "
            f"those keys out of the preset, or add: {pasteable(words)}"
        )
