"""`popctrl report` rebuilds and prints the report of a stored job or sweep.

Every verb that runs jobs ends with the same output: the tables, where the files are, and what to try next.
"""

from dataclasses import replace
from pathlib import Path

from popctrl.benchmark.report import notes_on, report_benchmark
from popctrl.benchmark.scores import Scores
from popctrl.cli.command_line import CommandLine
from popctrl.cli.next_step import after_a_benchmark, after_any, after_job, suggest_first
from popctrl.reporting import terminal
from popctrl.reporting.advice.report import AdviceReport
from popctrl.reporting.figures import formats
from popctrl.reporting.page import rebuild_report
from popctrl.reporting.sweep.report import report_sweep
from popctrl.reporting.tables.summary import summary_tables
from popctrl.storage.benchmark import holds_benchmark
from popctrl.storage.configs import read_config
from popctrl.storage.draws import read_summary_with_draws
from popctrl.storage.folder import holds_job


def show_job(folder: Path) -> None:
    summary = read_summary_with_draws(folder)
    advice = AdviceReport.of(summary, read_config(folder)) if summary.kind == "advise" else None
    terminal.show(summary_tables(summary) if advice is None else advice.tables())
    print(f"\nReport: {folder / 'report.html'}")
    suggest_first(after_job(folder, summary))


def show_sweep(folder: Path, figure_format: str | None = None) -> int:
    """Write the sweep's report, print its tables, and return the number of unfinished jobs."""
    tables, unfinished = report_sweep(folder, figure_format)
    terminal.show(tables)
    results = "advice.csv" if tables[-1].name == "advice" else "results.csv"
    print(f"\nResults: {folder / results}\nReport: {folder / 'report.html'}")
    suggest_first(after_any(folder))
    return unfinished


def show_benchmark(folder: Path, figure_format: str | None = None) -> int:
    """Write the benchmark's report, print its tables, and return the number of failed jobs and unfinished problems."""
    scores = Scores(folder)
    terminal.show(report_benchmark(folder, scores, figure_format))
    for each in notes_on(scores):
        print(f"\n{each}")
    print(f"\nResults: {folder / 'gaps.csv'}\nReport: {folder / 'report.html'}")
    suggest_first(after_a_benchmark(folder, scores))
    return len(scores.failures()) + len(scores.pending)


def without_figure_format(command: CommandLine) -> tuple[CommandLine, str | None]:
    """Take `figure_format=NAME` out of a command that has no other settings. Return the rest, and the name."""
    typed = [word for word in command.rest if word.startswith(f"{formats.KEY}=")]
    rest = tuple(word for word in command.rest if word not in typed[:1])
    return replace(command, rest=rest), formats.checked_format(typed[0].partition("=")[2]) if typed else None


def main(command: CommandLine) -> int:
    command, figure_format = without_figure_format(command)
    folder = command.one_folder()
    if holds_job(folder):
        rebuild_report(folder, figure_format)
        show_job(folder)
    elif holds_benchmark(folder):
        show_benchmark(folder, figure_format)
    else:
        show_sweep(folder, figure_format)
    return 0
