"""Where configs come from: the user's folders, installed plugins, and popctrl itself."""

import copy
import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import warn

CHOSEN_GROUPS = ("dynamics", "cost", "disturbance", "policy", "optimizer", "experiment")  # a config has one of each
GROUPS = (*CHOSEN_GROUPS, "observation", "estimator", "comparator")
BUILT_IN = Path(str(files("popctrl.conf")))


@dataclass(frozen=True)
class Catalog:
    """Config folders. The user's come first, so that a later release cannot shadow a name of theirs."""

    own: tuple[Path, ...] = ()
    installed: tuple[Path, ...] = ()

    @classmethod
    def discover(cls, folders: Sequence[str] = ()) -> "Catalog":
        """Return the catalog of these folders and the installed plugins. A broken plugin gets a warning."""
        for folder in folders:
            if not Path(folder).is_dir():
                raise SettingError("--config-dir", f"{folder} is not a folder.")
        installed = []
        for entry in entry_points(group="popctrl.plugins"):
            try:
                root = Path(next(iter(entry.load().__path__)))
                installed.append(root / "conf" if (root / "conf").is_dir() else root)
            except (Exception, SystemExit) as error:  # a plugin's import can fail in any way
                warn(f"the plugin {entry.name!r} is broken, and left out: {error!r}")
        return cls(tuple(Path(folder).resolve() for folder in folders), tuple(installed))

    @property
    def folders(self) -> tuple[Path, ...]:
        return (*self.own, *self.installed, BUILT_IN)

    def make_importable(self, working_folder: Path | None) -> None:
        """Let `_target_` find a module that lies beside its YAML file, above it, or in the working folder."""
        places = [place for root in self.own for place in (root, *(root / group for group in GROUPS))]
        places += [] if working_folder is None else [working_folder]
        sys.path += [str(place) for place in places if place.is_dir() and str(place) not in sys.path]

    def options(self, group: str) -> dict[str, Path]:
        found = {path.stem: path for root in reversed(self.folders) for path in (root / group).glob("*.yaml")}
        return dict(sorted(found.items()))

    def load(self, group: str, name: str) -> dict[str, Any]:
        """One option by itself, over any options of the same group that it extends."""
        paths = [root / group / f"{name}.yaml" for root in self.folders]
        path = next((path for path in paths if path.is_file()), None)
        if path is None:
            raise PopctrlError(f"{name!r} is unknown. {suggest(name, self.options(group))}")
        try:
            content = copy.deepcopy(_parsed(path.read_text(encoding="utf-8")))
        except Exception as error:  # YAML, OmegaConf and dict() each have errors of their own
            raise PopctrlError(f"{path} is not a valid config: {error}") from None
        parents = [entry for entry in content.pop("defaults", []) if isinstance(entry, str) and entry != "_self_"]
        inherited = [self.load(group, parent.partition("@")[0].removeprefix(f"/{group}/")) for parent in parents]
        return {key: value for layer in (*inherited, content) for key, value in layer.items()}


@lru_cache
def _parsed(text: str) -> dict[str, Any]:
    return dict(OmegaConf.to_container(OmegaConf.load(io.StringIO(text))))  # type: ignore[arg-type]


def describe(path: Path) -> str:
    """An option's line of help: the first comment of its file that is not Hydra's header or the file's own path."""
    comments = (
        line[1:].strip() for line in path.read_text(encoding="utf-8", errors="replace").splitlines() if line[:1] == "#"
    )
    return next((text for text in comments if not text.startswith("@package") and Path(text).name != path.name), "")
