"""Claims run folders, and finds the jobs of a sweep. This module does not import torch."""

import itertools
import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from popctrl.core.errors import PopctrlError
from popctrl.core.shell import pasteable
from popctrl.storage.files import slug
from popctrl.storage.lock import LOCK

SUMMARY, CONFIG, CHECKPOINT, ERROR_LOG = "summary.json", "config.yaml", "checkpoint.pt", "error.log"
_RESULTS = (SUMMARY, CHECKPOINT, "report.html", "results.csv", "trajectories")
_NO_RESULTS = {LOCK, "multirun.yaml"}
_SUPERSEDED = ".superseded"  # hidden, so that `jobs_in` passes it by


class UnusableCheckpoint(PopctrlError):
    """A run cannot go on from its checkpoint. A sweep then begins the job again, while `resume` asks the user."""

    def __str__(self) -> str:
        return f"{self.args[0]} Delete {CHECKPOINT}, and the run will begin again from its first step."


def claim_new(name: str) -> Path:
    """Make and return a new folder under `outputs`. Making it is atomic, so two launches never get the same one."""
    stem = f"{datetime.now():%y%m%d-%H%M%S}_{slug(name, 30)}"
    Path("outputs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = Path("outputs") / (stem if attempt == 1 else f"{stem}_{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def holds_job(folder: Path) -> bool:
    return (folder / SUMMARY).exists()


def require_unused(folder: Path, config_text: str | None = None) -> None:
    """Refuse a folder with results, or with a `config.yaml` other than `config_text`.

    This very config, with no summary beside it, is what a start leaves if it is stopped between its first two files.
    """
    found = [name for name in _RESULTS if (folder / name).exists()]
    if config_text is not None and (folder / CONFIG).exists():
        found += [CONFIG] * ((folder / CONFIG).read_bytes() != config_text.encode())
    if found:
        resume = f", or finish a stopped run with `{pasteable(['popctrl', 'resume', folder])}`"
        raise PopctrlError(
            f"{folder} already holds {'results' if holds_job(folder) else found[0]}, which a run never overwrites. "
            f"Choose another folder (hydra.run.dir){resume * holds_job(folder)}."
        )


def supersede(folder: Path, staying: Collection[str] = ()) -> Path:
    """Move a locked job's files to a new folder in `.superseded` beside it, and return that folder."""
    home = folder.parent / _SUPERSEDED
    old = next(path for k in itertools.count(1) if not (path := home / f"{folder.name}.{k}").exists())
    old.mkdir(parents=True)
    # Whenever a kill falls, no checkpoint is left without its summary, and no summary without its results.
    names = sorted(os.listdir(folder), key=lambda name: (name != CHECKPOINT, name != SUMMARY))
    for name in names:
        if name != LOCK and name not in staying:
            (folder / name).rename(old / name)
    return old


def discard(folder: Path) -> None:
    """Delete the files that a job wrote before its config was refused."""
    for name in (SUMMARY, CONFIG):
        (folder / name).unlink(missing_ok=True)


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        if {entry.name for entry in folder.iterdir()} <= _NO_RESULTS:
            for name in _NO_RESULTS:
                (folder / name).unlink(missing_ok=True)
            folder.rmdir()


def jobs_in(sweep: Path) -> Iterator[Path]:
    """Yield the run folders below this one, at any depth."""
    for parent, children, _ in os.walk(sweep):
        yield from filter(holds_job, (Path(parent, name) for name in children))
        children[:] = [name for name in children if not name.startswith(".")]
