"""Locks a run folder against other processes. This module does not import torch.

The system releases an `flock` when its holder dies. Some cluster file systems have none, and there the lock is a file
that outlives a killed job. Its holder touches it every few seconds, so that a job that waits can tell if it is alive.
"""

import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import note

if TYPE_CHECKING:
    from filelock import BaseFileLock

LOCK = ".lock"
_HEARTBEAT_SECONDS = 2.0
_STALE_SECONDS = 30.0


@contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Hold the folder. If another process does, raise an error, or with `wait` say so and wait for it."""
    from filelock import FileLock, SoftFileLock

    folder.mkdir(parents=True, exist_ok=True)
    path, is_soft = folder / LOCK, not _has_flock(folder)
    lock = SoftFileLock(path) if is_soft else FileLock(path)
    if not _acquired(lock, 0):
        if_dead = f" This file system has no flock, so a killed job leaves its lock behind: if so, delete {path}."
        if not wait:
            raise PopctrlError(
                f"Another run is working in {folder}. Wait for it, or choose another folder.{if_dead * is_soft}"
            )
        note(f"Waiting for another job that is working in {folder}.{if_dead * is_soft}")
        _wait(lock, path, is_soft)
    try:
        with _heartbeat(path) if is_soft else nullcontext():
            yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _acquired(lock: "BaseFileLock", seconds: float) -> bool:
    try:
        lock.acquire(timeout=seconds)
    except TimeoutError:
        return False
    return True


def _wait(lock: "BaseFileLock", path: Path, is_soft: bool) -> None:
    """Wait for the lock, and remove a soft one whose heartbeat has stopped. No two machines' clocks are compared."""
    last_beat, since = None, time.monotonic()
    while not _acquired(lock, _HEARTBEAT_SECONDS):
        with suppress(FileNotFoundError):
            with path.open("rb") as file:  # opening it makes NFS refresh its cached times
                beat = os.fstat(file.fileno()).st_mtime_ns
            if beat != last_beat:
                last_beat, since = beat, time.monotonic()
            elif is_soft and time.monotonic() - since > _STALE_SECONDS:
                note(f"The job that left {path} gave no sign of life for {_STALE_SECONDS:g} seconds. This one goes on.")
                path.unlink()


@contextmanager
def _heartbeat(path: Path) -> Iterator[None]:
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
