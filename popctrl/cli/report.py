"""`popctrl report` rebuilds and prints the report of a stored job or sweep.

Every verb that runs jobs ends with the same output: the tables, where the files are, and what to try next.
"""

from pathlib import Path

from popctrl.cli.command_line import CommandLine
from popctrl.cli.next_step import after_any, after_job, suggest_first
from popctrl.reporting import terminal
from popctrl.reporting.page import rebuild_report
from popctrl.reporting.sweep.report import report_sweep
from popctrl.reporting.tables.summary import summary_tables
from popctrl.storage.folder import holds_job
from popctrl.storage.summary import read_summary


def show_job(folder: Path) -> None:
    summary = read_summary(folder)
    terminal.show(summary_tables(summary))
    print(f"\nReport: {folder / 'report.html'}")
    suggest_first(after_job(folder, summary))


def show_sweep(folder: Path) -> int:
    """Write the sweep's report, print its table, and return the number of unfinished jobs."""
    table, unfinished = report_sweep(folder)
    terminal.show([table])
    print(f"\nResults: {folder / 'results.csv'}\nReport: {folder / 'report.html'}")
    suggest_first(after_any(folder))
    return unfinished


def main(command: CommandLine) -> int:
    folder = command.one_folder()
    if holds_job(folder):
        rebuild_report(folder)
        show_job(folder)
    else:
        show_sweep(folder)
    return 0
