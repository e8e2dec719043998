"""Detects a fitted model that a job does not select, or that its experiment preset overrides.

A preset outranks every config group, so its starting values would silently replace the fitted ones.
"""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from popctrl.config.catalog import Catalog, parents_of
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shell import pasteable
from popctrl.storage.configs import Document, as_text, keys_overlap, leaves
from popctrl.storage.fitted import FITTED_MODEL, read_fitted_values
from popctrl.storage.folder import SUMMARY
from popctrl.storage.results.fit import Estimates
from popctrl.storage.summary import Origin, read_summary


def restoring_overrides(fitted: Document, other: Document, typed: Collection[str] = ()) -> list[str]:
    """Return the overrides that restore each fitted value which `other` changes, except under `typed` keys."""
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


def estimates_behind(origin: Origin) -> Estimates | None:
    """Return the estimates of the fit whose model the job selects, if that model is still in the fit's folder."""
    for folder in map(Path, origin.config_dirs):
        if origin.choices.get("dynamics") == FITTED_MODEL.stem and (folder / FITTED_MODEL).exists():
            with suppress(PopctrlError, OSError):  # they serve only to word a warning
                return read_summary(folder).fit
    return None


def warn_of_replaced_values(catalog: Catalog, origin: Origin, config: Document) -> None:
    """Warn if the job's preset replaces values of its fitted model, and name the overrides that restore them."""
    path, preset = catalog.options("dynamics").get(str(origin.choices["dynamics"])), origin.choices["experiment"]
    if path is None or preset is None:
        return
    typed = [key for key in origin.settings if "." in key]
    if words := restoring_overrides(read_fitted_values(path), config, typed):
        warn(
            f"experiment={preset} replaces values of the fitted model with its own. To keep the fit's, take "
            f"those keys out of the preset, or add: {pasteable(words)}"
        )


def is_folder_of_a_fit(folder: str | Path) -> bool:
    """Return whether a fit wrote its results into this folder, as against one to which its model was copied."""
    return Path(folder, FITTED_MODEL).is_file() and Path(folder, SUMMARY).is_file()


def warn_of_unused_fit(catalog: Catalog, origin: Origin) -> None:
    """Warn of each fit's folder among the config folders whose model the job does not use.

    A job that selects no option of `dynamics`, as a stored config does not, or that sweeps over them, gets no warning.
    """
    chosen = origin.choices.get("dynamics")
    if not isinstance(chosen, str) or "dynamics" in origin.swept:
        return
    selected = catalog.options("dynamics").get(FITTED_MODEL.stem)
    is_selected = _extends_fitted(catalog, f"dynamics/{chosen}")
    for folder in map(Path, origin.config_dirs):
        model = folder.resolve() / FITTED_MODEL
        if not is_folder_of_a_fit(folder) or (is_selected and model == selected):
            continue
        cause = f"the model is dynamics={chosen}. To use the fit, add dynamics={FITTED_MODEL.stem}."
        if model != selected:
            cause = f"{selected} comes first under that name. Give only one fit's folder."
        warn(f"the fitted model in {folder.as_posix()} is not used, as {cause}")


def _extends_fitted(catalog: Catalog, name: str) -> bool:
    """Return whether the config file `name` is the fitted model's, or builds on it through its defaults."""
    if Path(name).stem == FITTED_MODEL.stem:
        return True
    return any(_extends_fitted(catalog, parent) for parent in parents_of(name, catalog.read(name) or {}))
