"""Prints tables in the terminal. Users' text is never read as markup."""

import io
from collections.abc import Callable, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from popctrl.reporting.tables.cells import Table

Advance = Callable[[str, int, int | None], None]  # takes what is being done, how much is done, and the total if known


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
        if table.header:  # into a file or a pipe, no cell is wrapped
            (console if console.is_terminal else Console(file=file, width=400, force_jupyter=False)).print(grid)
        for remark in table.remarks:
            print(remark, file=file)


def as_text(tables: Sequence[Table]) -> str:
    show(tables, text := io.StringIO())
    return text.getvalue().strip()
