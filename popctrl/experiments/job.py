"""Runs one job in its folder: it holds the lock, keeps the status and the notes, and records failures.

This module does not import torch, so that a job's folder can be resumed even if it is killed during that import.
"""

import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, taking_notes
from popctrl.core.shell import pasteable
from popctrl.experiments.failures import FAILURES, explain
from popctrl.experiments.signals import StopSignals
from popctrl.reporting import terminal
from popctrl.reporting.page import write_report
from popctrl.storage import folder as folders
from popctrl.storage.configs import Document, as_text, fingerprint, input_digests, leaves, read_config, write_config
from popctrl.storage.files import write
from popctrl.storage.summary import Origin, Status, Summary, read_summary, write_summary

Pictures = Mapping[str, bytes]
# Work fills the job's folder and its summary's results, and returns the figures for the report.
Work = Callable[[terminal.Advance, StopSignals], Pictures]
# Preparing checks the config and builds the work. An error in it refuses the job, and leaves no results.
Prepare = Callable[["Job"], Work]


@dataclass
class Job:
    """A config with the folder that it fills.

    `start`, `start_or_resume`, `resume` and `run_in_sweep` all run the job, and differ in what the folder may hold
    already. `tell` is called with each new note.
    """

    folder: Path
    config: Document
    summary: Summary
    tell: Callable[[Note], object] = terminal.say
    shows_progress: bool = True

    @classmethod
    def new(cls, folder: Path, kind: str, origin: Origin, config: Document, notes: list[Note]) -> "Job":
        return cls(folder, config, Summary(kind, "starting", origin, notes, fingerprint(config), input_digests(config)))

    def start(self, prepare: Prepare) -> None:
        """Run the job in a folder that holds no results."""
        with folders.locked(self.folder):
            self._start(prepare)

    def start_or_resume(self, prepare: Prepare) -> bool:
        """Run the job, or resume it if the folder holds this same job. Return False if it had finished."""
        with folders.locked(self.folder):
            before = self._earlier_attempt()
            if before is None:
                self._start(prepare)
                return True
            return self._resume(before, prepare)

    @classmethod
    def resume(cls, folder: Path, prepare: Prepare) -> bool:
        """Resume whichever job the folder holds. Return False if it had finished."""
        if not folders.holds_job(folder) and any(folders.jobs_in(folder)):
            again = pasteable([f"hydra.sweep.dir={folder}"])
            raise PopctrlError(f"{folder} holds a sweep. Run its command again with {again}.")
        read_summary(folder)  # before the lock, which would make the folder
        with folders.locked(folder):
            summary = read_summary(folder)
            if summary.origin.command is None and summary.status != "finished":
                raise PopctrlError(f"{folder} was begun from Python. Call that Experiment's run() with it again.")
            return cls(folder, read_config(folder), summary)._resume(summary, prepare)  # noqa: SLF001

    def run_in_sweep(self, prepare: Prepare) -> bool:
        """Run the job as part of a sweep, where a refused config is stored as a failure. Return False if it had
        finished.

        If an equal job is at work in the folder, this one waits for it and shares its result.
        """
        with folders.locked(self.folder, wait=True):
            before = self._earlier_attempt()
            if before is not None and before.status == "finished":
                self.summary = before
                return False
            if before is not None and before.status == "failed":
                # The code may have been mended since, so its steps are stale.
                (self.folder / folders.CHECKPOINT).unlink(missing_ok=True)
            self._write_config_and_summary()
            try:
                self._execute(prepare)
            except FAILURES as error:
                self._fail(error)
                raise
            return True

    def _earlier_attempt(self) -> Summary | None:
        """Return the summary of this same job in the folder, if there is one. Another job there is an error."""
        if not folders.holds_job(self.folder):
            return None
        before, config = read_summary(self.folder), read_config(self.folder)
        if (before.fingerprint or fingerprint(config)) == self.summary.fingerprint:
            return before
        then, now = ({key: as_text(leaf) for key, leaf in leaves(c).items()} for c in (config, self.config))
        key = next((key for key in now if then.get(key, now[key]) != now[key]), None)
        difference = "" if key is None else f" ({key} was {then[key][:40]}, and is now {now[key][:40]})"
        raise PopctrlError(
            f"{self.folder} holds the results of another config or input{difference}, which a run never overwrites. "
            "Choose another folder."
        )

    def _write_config_and_summary(self) -> None:
        """Write the two files that `resume` needs. This comes before torch is imported, which takes seconds."""
        write_config(self.folder, self.config)
        write_summary(self.folder, self.summary)

    def _start(self, prepare: Prepare) -> None:
        folders.require_unused(self.folder)
        self._write_config_and_summary()
        try:
            self._attempt(prepare)
        except PopctrlError:
            if self.summary.status != "failed":
                folders.discard(self.folder)
            raise

    def _resume(self, before: Summary, prepare: Prepare) -> bool:
        if before.status == "finished":
            self.summary = before
            return False
        self.summary = replace(before, status="starting", error=None)
        self._attempt(prepare)
        return True

    def _attempt(self, prepare: Prepare) -> None:
        """Execute the job, and record a failure unless it is a mistake in the input that left nothing to keep."""
        try:
            self._execute(prepare)
        except FAILURES as error:
            # Only a run that has begun has steps that are worth keeping.
            nothing_done = self.summary.status == "starting" or self.summary.kind != "run"
            if not (nothing_done and isinstance(error, PopctrlError)):
                self._fail(error)
            raise

    def _execute(self, prepare: Prepare) -> None:
        """Prepare and do the work. `summary.json` says `finished` only once every other file is in place."""
        with StopSignals().installed() as signals, taking_notes(self.summary.notes, self.tell):
            try:
                # An exception raised in the middle of torch's import can abort the process.
                with signals.deferred():
                    work = prepare(self)
                self.summary.status = "running"
                write_summary(self.folder, self.summary)
                with terminal.progress(self.shows_progress, in_a_log=self.summary.kind == "fit") as advance:
                    pictures = work(advance, signals)
                with signals.deferred():
                    self._finish(pictures)
            except KeyboardInterrupt:
                self._end("interrupted")
                raise

    def _finish(self, pictures: Pictures) -> None:
        finished = replace(self.summary, status="finished")
        write_report(self.folder, finished, pictures)
        write_summary(self.folder, finished)
        self.summary = finished
        for leftover in (folders.CHECKPOINT, folders.ERROR_LOG):
            (self.folder / leftover).unlink(missing_ok=True)

    def _fail(self, error: BaseException) -> None:
        self.summary.error = explain(error)
        with suppress(OSError):
            write(self.folder / folders.ERROR_LOG, "".join(traceback.format_exception(error)))
        self._end("failed")

    def _end(self, status: Status) -> None:
        if self.summary.status != "finished":
            self.summary.status = status
            with suppress(OSError):  # if the disk is the trouble, the first error says so
                write_summary(self.folder, self.summary)
                write_report(self.folder, self.summary, {})
