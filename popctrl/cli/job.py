"""The life of one job in its folder: its status, its notes, and how it ends."""

import errno
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from popctrl.cli.composition import Config
from popctrl.core.errors import PopctrlError, PopctrlWarning
from popctrl.reporting import terminal
from popctrl.reporting.files import write
from popctrl.reporting.folder import Summary, write_summary
from popctrl.reporting.page import write_report


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM. `advice` says how to go on."""

    number: int = signal.SIGINT
    advice: str = ""


class StopSignals:
    """Turns SIGINT and SIGTERM into `Stopped`: at once, or inside `deferred` at the next `check`."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._waiting = False

    @contextmanager
    def installed(self) -> Iterator["StopSignals"]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        insistent, self.received = self.received is not None, number
        if insistent or not self._waiting:
            self.check()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._waiting = True
        try:
            yield
        finally:
            self._waiting = False
        self.check()

    def check(self) -> None:
        if self.received is not None:
            stop = Stopped()
            stop.number = self.received
            raise stop


def explain(error: BaseException) -> str:
    """An error in a line or two."""
    if isinstance(error, PopctrlError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        fix = (
            "Make room or choose another hydra.run.dir; `popctrl resume` goes on from the last checkpoint."
            if error.errno in (errno.EFBIG, errno.ENOSPC, errno.EDQUOT)
            else "Check the path and its permissions."
        )
        return f"Cannot use {error.filename or 'the run folder'}: {error.strerror}. {fix}"
    frames = traceback.extract_tb(error.__traceback__)
    package = str(Path(__file__).parents[1])
    own = [
        frame
        for frame in frames
        if "site-packages" not in frame.filename and not frame.filename.startswith((package, "<"))
    ]
    place = (own if own[1:] else frames)[-1]
    return f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"


@dataclass
class Job:
    """A config with the folder that it fills. The caller holds the folder's lock."""

    folder: Path
    config: Config
    summary: Summary
    quiet: bool = False

    @contextmanager
    def _taking_notes(self) -> Iterator[None]:
        """Our warnings become notes: printed at once, and kept for the report."""
        notes = self.summary["notes"] = []
        with warnings.catch_warnings():
            usual = warnings.showwarning

            def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
                if not issubclass(category, PopctrlWarning):
                    usual(message, category, *details, **more)
                elif str(message) not in notes:
                    notes.append(str(message))
                    if not self.quiet:
                        print(message, flush=True)

            warnings.simplefilter("always", PopctrlWarning)
            warnings.showwarning = show
            yield

    def _worker(self) -> Callable[[terminal.Advance, StopSignals], Mapping[str, bytes]]:
        if self.summary["kind"] == "run":
            from popctrl.cli.run import Runner

            return Runner(self)
        from popctrl.cli.data_verbs import Adviser, Fitter

        return Fitter(self) if self.summary["kind"] == "fit" else Adviser(self)

    def execute(self) -> None:
        """Do the work. `summary.json` says `finished` only once every other file is in place."""
        self.summary.pop("error", None)
        with StopSignals().installed() as signals, self._taking_notes():
            try:
                # An exception raised in the middle of torch's import can abort the process.
                with signals.deferred():
                    work = self._worker()
                self.summary["status"] = "running"
                write_summary(self.folder, self.summary)
                with terminal.progress(not self.quiet) as advance:
                    pictures = work(advance, signals)
                with signals.deferred():
                    write_report(self.folder, self.summary | {"status": "finished"}, pictures)
                    write_summary(self.folder, self.summary | {"status": "finished"})
                    self.summary["status"] = "finished"
                    for leftover in ("checkpoint.pt", "error.log"):
                        (self.folder / leftover).unlink(missing_ok=True)
            except KeyboardInterrupt:
                self._end("interrupted")
                raise

    def fail(self, error: BaseException) -> None:
        """Record the error, and its traceback in `error.log`."""
        self.summary["error"] = explain(error)
        with suppress(OSError):
            write(self.folder / "error.log", "".join(traceback.format_exception(error)))
        self._end("failed")

    def _end(self, status: str) -> None:
        if self.summary["status"] != "finished":
            self.summary["status"] = status
            with suppress(OSError):  # if the disk is the trouble, the first error says so
                write_summary(self.folder, self.summary)
                write_report(self.folder, self.summary, {})
