"""Claims and locks run folders, and finds the jobs of a sweep. This module does not import torch."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from popctrl.core.errors import PopctrlError
from popctrl.core.shell import pasteable
from popctrl.storage.files import slug

SUMMARY, CONFIG, CHECKPOINT, ERROR_LOG = "summary.json", "config.yaml", "checkpoint.pt", "error.log"
_RESULTS = (SUMMARY, CONFIG, CHECKPOINT, "report.html", "results.csv", "trajectories")
_NO_RESULTS = {".lock", "multirun.yaml"}


@contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Hold the folder against other processes. The system releases the lock if we are killed."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise PopctrlError(f"Another run is working in {folder}. Wait for it, or choose another folder.") from None
    with lock:
        yield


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


def require_unused(folder: Path) -> None:
    if any((folder / name).exists() for name in _RESULTS):
        raise PopctrlError(
            f"{folder} already holds results, which a run never overwrites. Choose another folder (hydra.run.dir), "
            f"or finish a stopped run with `{pasteable(['popctrl', 'resume', folder])}`."
        )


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
