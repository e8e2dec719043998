"""Prints the end of a command's output: the tables, where the files are, and what to try next."""

from collections.abc import Iterable
from pathlib import Path

from popctrl.cli.next_step import NextStep, after_any, after_job
from popctrl.core.shell import as_called, pasteable
from popctrl.reporting import terminal
from popctrl.reporting.sweep.report import report_sweep
from popctrl.reporting.tables.summary import summary_tables
from popctrl.storage.summary import read_summary


def suggest_first(steps: Iterable[NextStep]) -> None:
    """Print the first of `steps`, if there is one, as a command that can be pasted into a shell."""
    if step := next(iter(steps), None):
        program, *words = step.words
        print(f"Next, {step.purpose}:\n  {pasteable([as_called(str(program)), *words])}")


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
