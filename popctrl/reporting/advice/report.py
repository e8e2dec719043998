"""The parts of a report of advice, in the order that the page and the terminal share."""

from collections.abc import Sequence
from dataclasses import dataclass

from popctrl.reporting.advice.assumptions import as_configured
from popctrl.reporting.advice.first_screen import FirstScreen
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.summary import summary_tables
from popctrl.storage.configs import Document
from popctrl.storage.summary import Summary


@dataclass(frozen=True)
class AdviceReport:
    """The first screen, with its warnings; then the assumptions and the tables in `details`; and last the `log`."""

    screen: FirstScreen
    details: Sequence[Table]
    log: str

    @classmethod
    def of(cls, summary: Summary, config: Document) -> "AdviceReport | None":
        """Return the report of a job, or None unless that is finished advice."""
        results = summary.results
        if summary.status != "finished" or results is None or results.advice is None:
            return None
        screen = FirstScreen.of(results, summary.notes, config)
        sentences = [*as_configured(config), *map(str, screen.notes.assumed), *filter(None, [results.advice.forecasts])]
        details = [Table("Assumptions", [], [], sentences), *summary_tables(summary)]
        return cls(screen, details, "\n".join(map(str, screen.notes.log)))

    def tables(self) -> list[Table]:
        """Return the whole report as plain tables, for the terminal."""
        warnings = [str(note) for note in self.screen.notes.warnings]
        first = [*self.screen.tables(), *[Table("Warnings", [], [], warnings)] * bool(warnings)]
        return [*first, *self.details, *[Table("Reading log", [], [], [self.log])] * bool(self.log)]
