"""Shows the stages of `progress.py` on stderr: as a line now and then, or in a terminal as a bar."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from typing import TextIO

from popctrl.core.progress import STAGES, Stage, Status, during

_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 60.0  # in seconds
_PAUSE_SHARE = 0.1  # of the time so far, so that a job of a day does not fill its log
_BAR_IS_SHOWN = threading.Event()


@contextmanager
def progress(stage: Stage, bar: bool = False) -> Iterator[Stage]:
    """Show the progress of the block, which is `stage`. Within another such block, it adds to that one's lines.

    With `bar`, a terminal gets a bar in the place of the lines. Nothing but this thread should print meanwhile.
    """
    with _lines() if STAGES.get() is None else nullcontext(), during(stage), _bar(stage) if bar else nullcontext():
        yield stage


@contextmanager
def shown_as(what: str, wording: str = "{done} of {total}") -> Iterator[None]:
    """Decorate a public function that may take long. Called by a user, it shows its progress under this name."""
    with progress(Stage(what, wording=wording)) if STAGES.get() is None else nullcontext():
        yield


def in_words(stages: Sequence[Stage]) -> str:
    return " > ".join(filter(None, map(str, stages)))


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _pause(elapsed: float) -> float:
    """Return the seconds until the next line."""
    return max(_FIRST_PAUSE, min(_PAUSE_SHARE * elapsed, _LONGEST_PAUSE))


@contextmanager
def _lines() -> Iterator[None]:
    """Record the stages of the block, and have a thread print them after each pause."""
    stages, has_ended = list[Stage](), threading.Event()
    printer = threading.Thread(target=_print_lines, args=(stages, has_ended, sys.stderr), daemon=True)
    token = STAGES.set(stages)
    try:
        printer.start()
        yield
    finally:
        has_ended.set()
        STAGES.reset(token)
        if printer.is_alive():  # Ctrl-C may have kept it from starting
            printer.join()


def _print_lines(stages: list[Stage], has_ended: threading.Event, file: TextIO | None) -> None:
    began = time.monotonic()
    while file is not None and not has_ended.wait(_pause(time.monotonic() - began)):
        if (words := in_words(stages.copy())) and not _BAR_IS_SHOWN.is_set():
            with suppress(OSError, ValueError):  # a log that is full or closed is no reason to stop the work
                file.write(f"After {_duration(time.monotonic() - began)}: {words}\n")
                file.flush()


@contextmanager
def _bar(stage: Stage) -> Iterator[None]:
    """Show `stage` and those within it beside a bar, if stderr is a terminal. With no total, the bar pulses."""
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal or console.is_dumb_terminal or _BAR_IS_SHOWN.is_set():
        yield
        return
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Column, Table
    from rich.text import Text

    stages, began = STAGES.get() or [], time.monotonic()
    first = stages.index(stage)

    def row() -> Table:
        shown = stages[first:]
        counts = (each.status() for each in reversed(shown))
        _, done, total = next((each for each in counts if each.done < (each.total or 0)), Status(""))
        grid = Table.grid(Column(no_wrap=True), Column(width=20), Column(), padding=(0, 1))
        grid.add_row(_duration(time.monotonic() - began), ProgressBar(total, done, 20), Text(in_words(shown)))
        return grid

    _BAR_IS_SHOWN.set()
    try:
        # What is printed into a file or a pipe must not be moved to the terminal, above the bar.
        with Live(console=console, get_renderable=row, transient=True, redirect_stdout=sys.stdout.isatty()):
            yield
    finally:
        _BAR_IS_SHOWN.clear()
