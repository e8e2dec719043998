"""Counts the jobs of a sweep that have ended, under any launcher.

Launchers return only when all their jobs have ended, and the jobs may run on other machines. So each job leaves an
empty file in a temporary folder within the sweep's, and the command counts those.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.plugins.sweeper import Sweeper

from popctrl.core.progress import Stage, Status, during


def tally_in(sweep: Path) -> Path:
    """Return the path of a hidden folder for one command's count. Several commands may share the sweep's folder."""
    return sweep.resolve() / f".ended-{uuid.uuid4().hex}"


@contextmanager
def counting_jobs(sweeper: Sweeper, tally: Path) -> Iterator[None]:
    """Make the folder `tally` for the time of the block, and show how many of the sweeper's jobs it has marks of."""
    tally.mkdir(parents=True)
    try:
        with during(_SweepStage(sweeper, tally)):
            yield
    finally:
        shutil.rmtree(tally, ignore_errors=True)


def mark_ended(tally: Path, number: int) -> None:
    with suppress(OSError):  # a cluster's job may outlive the command, and so the folder
        (tally / str(number)).touch()


class _SweepStage(Stage):
    """The stage of a whole sweep, which looks up its count whenever it is shown."""

    def __init__(self, sweeper: Sweeper, tally: Path) -> None:
        super().__init__("the sweep")
        self.sweeper, self.tally = sweeper, tally

    def status(self) -> Status:
        holder: Any = getattr(self.sweeper, "sweeper", self.sweeper)  # Optuna's sweeper holds the real one
        total = getattr(holder, "n_trials", None) or sum(map(len, getattr(holder, "overrides", None) or ()))
        self.wording = "{done} of {total} jobs ended" if total else "{done} jobs ended"
        try:
            return Status("the sweep", len(os.listdir(self.tally)), total or None)
        except OSError:  # the folder has just been deleted
            return super().status()
