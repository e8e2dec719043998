"""Runs one job in its folder: it holds the lock, keeps the status and the notes, and records failures.

This module does not import torch, so that a job's folder can be resumed even if it is killed during that import.
"""

import inspect
import traceback
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol, runtime_checkable

from msgspec.structs import replace

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, note, taking_notes, warn
from popctrl.core.progress import Stage
from popctrl.core.progress_display import progress
from popctrl.core.shell import pasteable
from popctrl.experiments.failures import FAILURES, explain
from popctrl.experiments.signals import Stopped, StopSignals
from popctrl.reporting import terminal
from popctrl.reporting.figures.formats import drawing_as
from popctrl.reporting.page import write_report
from popctrl.storage import folder as folders
from popctrl.storage.configs import (
    Document,
    as_text,
    as_yaml,
    fingerprint,
    input_digests,
    leaves,
    read_config,
    write_config,
)
from popctrl.storage.files import write
from popctrl.storage.lock import locked
from popctrl.storage.plugin_code import PluginCode
from popctrl.storage.summary import Origin, Status, Summary, amend_summary, read_summary, write_summary

Pictures = Mapping[str, bytes]
# Work fills the job's folder and its summary's results, and returns the figures for the report.
Work = Callable[[terminal.Advance, StopSignals], Pictures]
# Preparing checks the config and builds the work. An error in it refuses the job, and leaves no results.
Prepare = Callable[["Job"], Work]
_STOPPED_BY_CLUSTER = (
    "A time-out or a pre-emption stopped it. If submitit has not requeued it, sweep again into this folder to go on. "
    "hydra.launcher.timeout_min must allow for a whole fit, advice, backtest or search in hindsight."
)


@runtime_checkable
class Repeatable(Protocol):
    """Work that can tell whether it would give the finished results in its folder again."""

    def repeats_results(self, thoroughly: bool) -> bool: ...


@dataclass
class Job:
    """A config with the folder that it fills.

    `start`, `start_or_resume`, `resume` and `run_in_sweep` all run the job, and differ in what the folder may hold
    already. `tell` is called with each new note, and `shows_bar` allows a progress bar in a terminal.
    """

    folder: Path
    config: Document
    summary: Summary
    tell: Callable[[Note], object] = terminal.say
    shows_bar: bool = True

    @classmethod
    def new(cls, folder: Path, kind: str, origin: Origin, config: Document, notes: list[Note]) -> "Job":
        return cls(folder, config, Summary(kind, "starting", origin, notes, fingerprint(config), input_digests(config)))

    @cached_property
    def code(self) -> PluginCode:
        """The plugins' code. A job that was put together in Python has none, as its config describes its code."""
        return PluginCode({} if self.summary.origin.command is None else self.config)

    def start(self, prepare: Prepare) -> None:
        """Run the job in a folder that holds no results."""
        with locked(self.folder):
            self._start(prepare)

    def start_or_resume(self, prepare: Prepare) -> bool:
        """Run the job, or resume it if the folder holds this same job. Return False if it had finished."""
        with locked(self.folder):
            before = self._earlier_attempt()
            if before is None:
                self._start(prepare)
                return True
            if before.status == "finished" and (changed := self._changed_since(before)):
                raise PopctrlError(f"{self.folder} holds results from before {changed} changed. Choose another folder.")
            return self._resume(before, prepare)

    @classmethod
    def resume(cls, folder: Path, prepare: Prepare) -> bool:
        """Resume whichever job the folder holds. Return False if it had finished."""
        if not folders.holds_job(folder) and any(folders.jobs_in(folder)):
            again = pasteable([f"hydra.sweep.dir={folder}"])
            raise PopctrlError(f"{folder} holds a sweep. Run its command again with {again}.")
        read_summary(folder)  # before the lock, which would make the folder
        with locked(folder):
            summary = read_summary(folder)
            if summary.origin.command is None and summary.status != "finished":
                raise PopctrlError(f"{folder} was begun from Python. Call that Experiment's run() with it again.")
            return cls(folder, read_config(folder), summary)._resume(summary, prepare)  # noqa: SLF001

    def run_in_sweep(self, prepare: Prepare, staying: Collection[str] = ()) -> bool:
        """Run the job as part of a sweep, where a refused config is stored as a failure. Return False if it had
        finished.

        If an equal job is at work in the folder, this one waits for it and shares its result. What other code left
        there is moved aside, but for the files in `staying`.
        """
        with locked(self.folder, wait=True):
            before = self._earlier_attempt()
            if before is not None and (changed := self._changed_since(before) or self._changed_unseen(before, prepare)):
                self._supersede(f"{changed} changed after this job had run.", staying)
            elif before is not None and before.status == "finished":
                self.summary = before
                return False
            elif before is not None and (self.folder / folders.CHECKPOINT).exists():
                self.summary.plugin_code, self.summary.plugin_files = before.plugin_code, before.plugin_files
                self.summary.notes = list(dict.fromkeys(before.notes + self.summary.notes))
            try:
                self._write_config_and_summary()
                try:
                    self._execute(prepare)
                except folders.UnusableCheckpoint as error:
                    self._supersede(error.args[0], staying)
                    self._write_config_and_summary()
                    self._execute(prepare)
            except FAILURES as error:
                self._fail(error)
                raise
            return True

    def store_summary(self) -> None:
        """Write the summary, with the notes and the plugins' files so far, which a resumed job must know of."""
        self._record_code()
        write_summary(self.folder, self.summary)

    def _record_code(self) -> None:
        self.summary.plugin_code = self.summary.plugin_code | self.code.modules  # some may not be found now
        self.summary.plugin_files = self.code.files(self.summary.plugin_files)

    def _changed_since(self, before: Summary) -> str:
        """Name the plugins' modules and files that differ from those of an earlier attempt, if any do."""
        return ", ".join(self.code.changed(before.plugin_code, before.plugin_files))

    def _changed_unseen(self, before: Summary, prepare: Prepare) -> str:
        """Do likewise for an attempt that stored no digests. If it is finished and still holds, give it today's.

        The stored steps of a run are tried against the code. For other jobs, only the times of the files can tell.
        """
        if before.plugin_code or not self.code:
            return ""
        newer = self.code.saved_after(self.folder / folders.SUMMARY)
        if before.status != "finished":
            return ", ".join(newer)
        holds = not newer
        with self.code.watching(), taking_notes([]), suppress(*FAILURES):
            if isinstance(work := inspect.unwrap(prepare(self)), Repeatable):
                holds = work.repeats_results(thoroughly=bool(newer))
        if holds:
            amend_summary(self.folder, plugin_code=self.code.modules, plugin_files=self.code.files())
        return "" if holds else ", ".join(newer or self.code.modules)

    def _supersede(self, cause: str, staying: Collection[str]) -> None:
        note(f"{cause} The job begins again, and its old files are in {folders.supersede(self.folder, staying)}.")
        self.summary.status, self.summary.results = "starting", None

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
        self.store_summary()

    def _start(self, prepare: Prepare) -> None:
        folders.require_unused(self.folder, as_yaml(self.config))
        try:
            self._write_config_and_summary()
        except OSError:
            folders.discard(self.folder)
            raise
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
        if not (self.folder / folders.CHECKPOINT).exists():
            self.summary.plugin_code, self.summary.plugin_files = {}, {}
        elif changed := self._changed_since(before):
            raise folders.UnusableCheckpoint(
                f"{changed} changed after the run in {self.folder} began, and its steps so far are those of the old "
                "code. To go on from them, put that code back."
            )
        elif not before.plugin_code and (newer := self.code.saved_after(self.folder / folders.CHECKPOINT)):
            with taking_notes(self.summary.notes, self.tell):
                warn(
                    f"{', '.join(newer)} was saved after this run stopped. If its code has changed, the run joins the "
                    "steps of two versions, and should be started anew."
                )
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
        with StopSignals().installed() as signals, taking_notes(self.summary.notes, self.tell), self.code.watching():
            try:
                # An exception raised in the middle of torch's import can abort the process.
                with signals.deferred(), progress(Stage("preparing")):
                    work = prepare(self)
                self.summary.status = "running"
                self.store_summary()
                figure_format = self.summary.origin.figure_format
                with progress(Stage("starting"), self.shows_bar) as stage, drawing_as([figure_format]):
                    pictures = work(stage.advance, signals)
                with signals.deferred(), progress(Stage("writing the report")):
                    self._finish(pictures)
            except KeyboardInterrupt as stop:
                if isinstance(stop, Stopped) and stop.is_by_cluster:
                    self.summary.error = _STOPPED_BY_CLUSTER
                self._end("interrupted")
                raise

    def _finish(self, pictures: Pictures) -> None:
        self._record_code()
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
                self.store_summary()
                write_report(self.folder, self.summary, {})
