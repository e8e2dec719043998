"""The run folder: claiming it, and its config and summary. Nothing here needs torch."""

import itertools
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import yaml

from popctrl import __version__
from popctrl.core.errors import PopctrlError
from popctrl.reporting.files import slug, write

FORMAT_VERSION = 1
Summary = dict[str, Any]

_RESULTS = ("summary.json", "config.yaml", "checkpoint.pt", "report.html", "results.csv", "trajectories")


def require_format(path: Path, stored: object) -> None:
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int) or version < 1:
        raise PopctrlError(f"{path} has no format_version, so popctrl did not write it.")
    if version > FORMAT_VERSION:
        raise PopctrlError(
            f"{path} has format {version}, from a newer popctrl; this one, {__version__}, reads up to "
            f"format {FORMAT_VERSION}. Upgrade popctrl."
        )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder against other processes. The system releases the lock if we are killed."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise PopctrlError(
            f"Another run is working in {folder}. Wait for it, or choose another hydra.run.dir."
        ) from None
    try:
        yield
    finally:
        lock.release()


def claim_new(name: str) -> Path:
    """A folder under `outputs` that no other launch can have: making it is the claim."""
    stem = f"{datetime.now():%y%m%d-%H%M%S}_{slug(name, 30)}"
    Path("outputs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = Path("outputs") / (stem if attempt == 1 else f"{stem}_{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def require_unused(folder: Path) -> None:
    if any((folder / name).exists() for name in _RESULTS):
        raise PopctrlError(
            f"hydra.run.dir: {folder} already holds results, which a run never overwrites. "
            f"Choose another folder, or finish a stopped run with `popctrl resume {folder}`."
        )


def discard(folder: Path) -> None:
    """Take back what a run wrote before its config was refused."""
    for name in ("summary.json", "config.yaml"):
        (folder / name).unlink(missing_ok=True)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        if [entry.name for entry in folder.iterdir()] == [".lock"]:
            (folder / ".lock").unlink()
        folder.rmdir()


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(folder: Path, summary: Summary) -> None:
    whole = {"format_version": FORMAT_VERSION, "popctrl_version": __version__, **summary}
    write(folder / "summary.json", json.dumps(_finite(whole), indent=2) + "\n")


def read_summary(folder: Path) -> Summary:
    path = folder / "summary.json"
    if not path.is_file():
        raise PopctrlError(
            f"{folder} is not a run folder: it has no summary.json. If a run was stopped at once, start it again."
        )
    try:
        summary = json.loads(path.read_bytes())
    except ValueError as error:
        raise PopctrlError(f"{path} is damaged: {error}.") from None
    require_format(path, summary)
    for key in ("kind", "status", "settings", "command"):
        if key not in summary:
            raise PopctrlError(f"{path} is damaged: it has no {key!r}.")
    return dict(summary)


def as_yaml(config: dict[str, Any]) -> str:
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100)


def write_config(folder: Path, config: dict[str, Any]) -> None:
    write(folder / "config.yaml", as_yaml(config))


def read_config(folder: Path) -> dict[str, Any]:
    path = folder / "config.yaml"
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise PopctrlError(f"{path} is damaged: {error}") from None
    if not isinstance(config, dict):
        raise PopctrlError(f"{path} is damaged: it holds no settings.")
    return config
