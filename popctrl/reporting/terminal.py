"""Prints tables and progress in the terminal. Users' text is never read as markup."""

import io
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from popctrl.reporting.tables.cells import Table

Advance = Callable[[str, int, int | None], None]
_SECONDS_BETWEEN_LINES = 10


def say(text: object) -> None:
    print(text, flush=True)


def show(tables: Sequence[Table], file: TextIO | None = None) -> None:
    console = Console(file=file, highlight=False, force_jupyter=False)
    for table in tables:
        grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for index, heading in enumerate(table.header):
            grid.add_column(Text(heading), justify="left" if index < table.labels else "right", overflow="fold")
        for row in table.rows:
            grid.add_row(*map(Text, row))
        console.print(Text(f"\n{table.title}", style="bold"), soft_wrap=True)
        # Into a file or a pipe, no cell is wrapped.
        (console if console.is_terminal else Console(file=file, width=400, force_jupyter=False)).print(grid)
        for remark in table.remarks:
            print(remark, file=file)


def as_text(tables: Sequence[Table]) -> str:
    show(tables, text := io.StringIO())
    return text.getvalue().strip()


def _lines() -> Advance:
    """Return a progress callback that prints a line every few seconds, for a log file."""
    began = shown = time.monotonic()

    def advance(what: str, done: int, total: int | None) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            print(f"{what}: {done} of at most {total}, after {shown - began:.0f} s", file=sys.stderr, flush=True)

    return advance


@contextmanager
def progress(enabled: bool = True, in_a_log: bool = False) -> Iterator[Advance]:
    """Yield a function of (what, done, total) that moves a progress bar on stderr. With no total, the bar pulses.

    If stderr is not a terminal there is no bar, but `in_a_log` prints a line now and then.
    """
    console = Console(stderr=True)
    if not (enabled and console.is_terminal):
        yield _lines() if enabled and in_a_log else lambda what, done, total: None
        return
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:

        def advance(what: str, done: int, total: int | None) -> None:
            if not bar.tasks or bar.tasks[0].description != what:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(what, total=total)
            bar.update(bar.task_ids[0], completed=done)

        yield advance
