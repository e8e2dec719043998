"""Writes the tables, the figure and the report of a benchmark. This module does not import torch."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from popctrl.benchmark import tables
from popctrl.benchmark.scores import Scores
from popctrl.core.errors import so_many
from popctrl.core.notes import Note, Severity
from popctrl.reporting.figures import formats
from popctrl.reporting.page import write_figures, write_page
from popctrl.reporting.sweep.footnotes import warnings_of
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.latex import write_latex


def _findings(scores: Scores) -> Iterator[tuple[str, Note]]:
    """Yield each failure, warning and refusal, after the name of its problem."""
    for name, label, job in scores.failures():
        subject = label or "the job of popctrl's policies"
        yield name, Note(f"{subject} failed: {job.summary.error}", Severity.CRITICAL)
    for name, label, job in scores.jobs():
        yield from ((name, Note(f"{label or 'the suite'}: {each.text}", each.severity)) for each in warnings_of(job))
    for planned in scores.plan.problems:
        for label, reason in planned.refusals.items():
            yield planned.name, Note(f"{label} cannot play: {reason}")


def notes_on(scores: Scores) -> list[Note]:
    """Return what the reader must know beside the numbers. What several problems say alike is said once."""
    alike: dict[Note, list[str]] = defaultdict(list)
    for name, note in _findings(scores):
        alike[note].append(name)
    notes = [
        Note(f"{note.text} ({so_many(len(names), 'problem')}: {'; '.join(names)}.)", note.severity)
        for note, names in alike.items()
    ]
    if scores.pending:
        text = f"the ranking leaves out these problems, whose jobs have not all finished: {'; '.join(scores.pending)}."
        notes.insert(0, Note(text, Severity.CRITICAL))
    for label in scores.plan.candidates:
        digests = defaultdict(set)
        for job in (job for _, candidate, job in scores.jobs() if candidate == label):
            for source, digest in (job.summary.plugin_code | job.summary.plugin_files).items():
                digests[source].add(digest)
        if edited := [source for source, versions in digests.items() if len(versions) > 1]:
            text = f"{', '.join(edited)} was edited between the jobs of {label}. Run the benchmark's command again."
            notes.insert(0, Note(text, Severity.CRITICAL))
    return [*notes, *map(Note, scores.unreadable)]


def _pictures(folder: Path, scores: Scores, figure_format: str | None) -> dict[str, bytes]:
    if not scores.problems:
        return {}
    from popctrl.benchmark.figure import gaps_figure

    wanted = [figure_format or "png", scores.plan.figure_format, *formats.formats_in(folder)]
    with formats.drawing_as(map(formats.checked_format, wanted)):
        return {"gaps": gaps_figure(scores)}


def report_benchmark(folder: Path, scores: Scores, figure_format: str | None = None) -> list[Table]:
    """Write the benchmark's files, and return the tables for the terminal."""
    ranking, of_groups = tables.ranking_table(scores), list(tables.group_tables(scores))
    of_candidates = [tables.candidate_table(scores, label) for label in scores.plan.candidates]
    pictures = _pictures(folder, scores, figure_format)
    for old in (*folder.glob("gaps_*.tex"), *folder.glob("figures/gaps.*")):  # an earlier command may have had more
        old.unlink()
    tables.ranking_sheet(scores).write(folder / "ranking.csv")
    tables.gaps_sheet(scores).write(folder / "gaps.csv")
    write_latex(folder, [ranking, *of_groups])
    write_figures(folder, pictures)
    write_page(
        folder,
        f"popctrl benchmark: {', '.join(scores.plan.candidates) or 'the built-in policies'}",
        [ranking, *of_candidates, *of_groups],
        {"each policy's cost above the best plan found": pictures["gaps"]} if pictures else {},
        notes=notes_on(scores),
        caption="A mark is the mean over the draws. A line through a star is its 95% interval." * bool(of_candidates),
        listings={"Repeat it": scores.plan.command},
    )
    return [*(of_candidates or of_groups), ranking]
