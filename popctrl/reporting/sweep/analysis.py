"""Reads a sweep's folder, and holds all that its report and `load_sweep` show. This module does not import torch."""

from dataclasses import replace
from pathlib import Path

from popctrl.core.notes import Note
from popctrl.reporting.sweep.advice import Decisions
from popctrl.reporting.sweep.differences import Differences
from popctrl.reporting.sweep.footnotes import Footnotes, warnings_of
from popctrl.reporting.sweep.groups import grouped
from popctrl.reporting.sweep.means import means_sheet, means_table
from popctrl.reporting.sweep.rows import BROKEN, SECONDS, read_jobs, recorded_measures, results_sheet, rows_of
from popctrl.reporting.sweep.slopes import Slopes
from popctrl.reporting.tables.cells import Table
from popctrl.storage.sheets import Sheet


class Analysis:
    """The jobs of a sweep, with their means, paired differences and slopes.

    Attributes:
        keys: the varied keys but the seed.
        measures: the names of the numbers that are averaged.
        unfinished, unreadable: a message for each job that is left out of the means.
    """

    def __init__(self, folder: Path) -> None:
        self.jobs, self.unreadable = read_jobs(folder)
        self.rows = rows_of(self.jobs)
        self.keys = [key for key in self.rows[0].varied if key != "seed"]
        self.measures = [measure for measure in recorded_measures(self.rows) if measure not in (SECONDS, BROKEN)]
        self.groups = grouped(self.rows, self.keys)
        self.differences = Differences(self.groups, self.keys)
        self.slopes = Slopes(self.groups, self.keys, self.measures)
        self.footnotes = Footnotes(self.jobs)
        self.decisions = Decisions(self.rows)
        self.unfinished = [
            f"{job.name}: {job.summary.status}. {job.summary.error or ''}"
            for job in self.jobs
            if job.summary.status != "finished"
        ]

    def tables(self) -> list[Table]:
        """Return the table of means, and those of differences, slopes and advice if the sweep has any.

        Advice for several places has that table alone, as their costs are not to be compared.
        """
        advice = [self.decisions.table(self.footnotes)] if self.decisions else []
        if self.decisions.are_places:
            return advice
        warned = sum(bool(warnings_of(job)) for job in self.jobs)
        title = f"{len(self.jobs) - len(self.unfinished)} of {len(self.jobs)} jobs finished"
        title += f", {warned} with warnings" * bool(warned)
        means = means_table(title, self.groups, self.keys, self.measures, self.footnotes)
        means = replace(means, remarks=[*means.remarks, *self.differences.notices, *self.slopes.notices])
        return [means, *self.differences.tables(), *self.slopes.tables(), *advice]

    def notes(self) -> list[Note]:
        """Return the jobs that are left out, and the footnotes. The table of places has most of those as remarks."""
        if self.decisions.are_places:
            return list(map(Note, self.unreadable))
        return [*map(Note, self.unfinished + self.unreadable), *self.footnotes.notes]

    def tables_with_notes(self) -> list[Table]:
        """Return the tables, with the footnotes and the jobs that are left out as remarks on the first."""
        means, *others = self.tables()
        notes = [] if self.decisions.are_places else [*map(str, self.footnotes.notes), *self.unfinished]
        remarks = [*means.remarks, *notes, *self.unreadable]
        return [replace(means, remarks=remarks), *others]

    def sheets(self) -> dict[str, Sheet]:
        """Return the contents of the sweep's CSV files, by name."""
        return {
            "results": results_sheet(self.rows),
            "means": means_sheet(self.groups, self.keys, self.measures),
            "differences": self.differences.sheet(),
            "slopes": self.slopes.sheet(),
            "advice": self.decisions.sheet(),
        }
