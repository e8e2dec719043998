"""Finds config files in the user's folders, in installed plugins, and in popctrl itself."""

import copy
import glob
import io
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import entry_points
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.core.notes import warn
from popctrl.core.shell import dir_flags, pasteable

CHOSEN_GROUPS = ("dynamics", "cost", "disturbance", "policy", "optimizer", "experiment")  # a config has one of each
GROUPS = (*CHOSEN_GROUPS, "observation", "estimator", "comparator")
BUILT_IN = Path(str(files("popctrl.conf")))


@dataclass(frozen=True)
class Catalog:
    """The config folders, in order of precedence. The user's come first, so no release can shadow their names."""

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
        """Return the file of each option in `group`, by the option's name."""
        found = {path.stem: path for root in reversed(self.folders) for path in (root / group).glob("*.yaml")}
        return dict(sorted(found.items()))

    def read(self, name: str) -> dict[str, Any] | None:
        """Return the content of the first config file of this name, such as "cost/sum", or None if there is none."""
        paths = [root / f"{name}.yaml" for root in self.folders]
        path = next((path for path in paths if path.is_file()), None)
        try:
            return None if path is None else copy.deepcopy(_parsed(path.read_text(encoding="utf-8")))
        except Exception as error:  # YAML, OmegaConf and dict() each have errors of their own
            raise PopctrlError(f"{path} is not a valid config: {error}{quoting_hint(error)}") from None

    def layers(self, name: str) -> Iterator[dict[str, Any]]:
        """Yield the contents of the files that a preset or a primary config extends, and then its own."""
        content = self.read(name)
        if content is None or name.startswith("popctrl") or "policy_name" in content:  # a stored config has every key
            return
        for parent in parents_of(name, content):
            yield from self.layers(parent)
        yield content

    def folder_hint(self, group: str, name: str) -> str:
        """Say which `--config-dir` would find an option that is in none of the folders."""
        file = f"{group}/{name}.yaml"
        for root in self.own:
            if root.name == group and (root / f"{name}.yaml").is_file():
                return f"--config-dir names the folder {group} itself. Name the one above it, {root.parent}."
            if (root / f"{name}.yaml").is_file():
                return f"Move {name}.yaml into the folder {root / group}."
        if found := sorted(glob.glob(f"*/{glob.escape(file)}")):
            return f"To use {found[0]}, add {pasteable(dir_flags([Path(found[0]).parts[0]]))}."
        if self.own:
            return f"No folder of --config-dir has the file {file}."
        return f"For a file of your own, FOLDER/{file}, add --config-dir FOLDER."

    def load(self, group: str, name: str) -> dict[str, Any]:
        """Return the settings of one option, laid over those of the options in its group that it extends."""
        content = self.read(f"{group}/{name}")
        if content is None:
            raise PopctrlError(
                f"{name!r} is unknown. {suggest(name, self.options(group), self.folder_hint(group, name))}"
            )
        parents = [entry for entry in content.pop("defaults", []) if isinstance(entry, str) and entry != "_self_"]
        inherited = [self.load(group, parent.partition("@")[0].removeprefix(f"/{group}/")) for parent in parents]
        return {key: value for layer in (*inherited, content) for key, value in layer.items()}


def parents_of(name: str, content: dict[str, Any]) -> Iterator[str]:
    """Yield the names of the config files that the file `name`, which has this content, extends."""
    for entry in content.get("defaults") or []:
        if isinstance(entry, str) and entry != "_self_":
            parent, folder = entry.partition("@")[0], name.rpartition("/")[0]
            yield (parent if parent.startswith("/") else f"{folder}/{parent}").lstrip("/")


@lru_cache
def _parsed(text: str) -> dict[str, Any]:
    return dict(OmegaConf.to_container(OmegaConf.load(io.StringIO(text))))  # type: ignore[arg-type]


def quoting_hint(error: BaseException) -> str:
    """Return a line on quotes for an error in a file's YAML syntax, and nothing for any other error."""
    if not isinstance(error, yaml.scanner.ScannerError | yaml.parser.ParserError | yaml.composer.ComposerError):
        return ""
    return (
        "\nCheck the indentation there. A formula needs quotes if it begins with a sign or a bracket, or holds a "
        'colon, as in running: "- harvest * stock".'
    )


def describe(path: Path) -> str:
    """Return an option's help: the first comment in its file that is neither Hydra's header nor a file's path."""
    lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
    comments = (line[1:].strip() for line in lines if line.startswith("#"))
    others = (text for text in comments if Path(text).name != path.name and not re.fullmatch(r"\S+\.ya?ml", text))
    return next((text for text in others if not text.startswith("@package")), "")
