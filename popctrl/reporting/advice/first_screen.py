"""The first screen of advice: what to do and until when, why, what each course risks, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

from popctrl.core.errors import so_many
from popctrl.core.notes import Note
from popctrl.forecasting.advice.names import BUDGET_SPENT
from popctrl.reporting.advice import decision, reasons, wording
from popctrl.reporting.advice.assumptions import SortedNotes, meaning_of_cost
from popctrl.reporting.advice.outcomes import Cell, Outcomes, outcomes
from popctrl.reporting.courses import bounds_of
from popctrl.reporting.tables.cells import Table
from popctrl.storage.configs import Document
from popctrl.storage.results.run import Results

_MOST_FLAGS = 4
_NO_CONTROLS = "No control column was given"  # how the reader's note begins
NO_COST = "No cost was given, so the courses are judged by an example cost. Set `cost` to what matters to you."


@dataclass(frozen=True)
class FirstScreen:
    """The words of the first screen, which the page, the terminal and a notebook each lay out in their own way.

    Attributes:
        subject: the place, the date of the data, and how far the advice looks ahead.
        action: what to do. `period` says from when until when, and `afterwards` what follows.
        flags: the reasons not to trust or not to follow the advice, a line each.
        cost: what the table's costs mean.
    """

    subject: str
    action: str
    period: str
    afterwards: str
    flags: Sequence[str]
    why: Sequence[str]
    outcomes: Outcomes
    cost: str
    sureness: Sequence[str]
    notes: SortedNotes

    @classmethod
    def of(cls, results: Results, notes: Sequence[Note] = (), config: Document | None = None) -> "FirstScreen":
        advice, ordered = results.advice, SortedNotes.of(notes)
        assert advice is not None
        place = "".join(f" for {each}" for each in [advice.place] if each)
        people = "".join(f" ({each:,.0f} people)" for each in [advice.population] if each)
        date = wording.day(advice.last_day or advice.after)
        ahead = wording.length(results.horizon, advice.step)
        flags = [*ordered.flags, *reasons.objections(results, advice)]
        flags += [NO_COST] * any(note.text == NO_COST for note in notes)
        if len(flags) > _MOST_FLAGS:
            flags[_MOST_FLAGS - 1 :] = [" ".join(flags[_MOST_FLAGS - 1 :])]
        compared, budget = outcomes(results, advice), wording.stored_sentences(advice, BUDGET_SPENT)
        sureness = reasons.sureness(results, advice)
        if not bounds_of(results, advice) and advice.end is not None:  # an older summary may lack a bound that is kept
            sureness.append("No ceiling was set.")
        if advice.today is not None and any(note.text.startswith(_NO_CONTROLS) for note in notes):
            sureness.append(
                f"The table has no column of measures, so today counts as {wording.measures(advice, advice.today)}."
            )
        if ordered.warnings:
            sureness.append(f"See {so_many(len(ordered.warnings), 'warning')} below.")
        return cls(
            f"Advice{place}{people}, from data up to {date}, looking {ahead} ahead",
            decision.action(advice),
            decision.period(advice),
            decision.afterwards(advice),
            flags,
            [*budget, reasons.reason(results, advice), *reasons.situation(results, advice)],
            compared,
            meaning_of_cost(config or {}, ahead),
            sureness,
            ordered,
        )

    def tables(self) -> list[Table]:
        """Return the screen as plain tables, for the terminal and a notebook."""

        def text(cell: Cell) -> str:
            return cell.text + f" ({cell.detail})" * bool(cell.detail)

        header = [f"{cell.text}\n{cell.detail}".strip() for cell in self.outcomes.header]
        rows = [[name.text, *map(text, cells)] for name, *cells in self.outcomes.rows]
        plans = [f"{name.text}: {name.detail}." for name, *_ in self.outcomes.rows if name.detail]
        lead = [f"{self.action}, {self.period}.", self.afterwards, *(f"Caution: {flag}" for flag in self.flags)]
        return [
            Table(self.subject, [], [], lead),
            Table("Why", [], [], self.why),
            Table("Each course", header, rows, [*plans, self.cost]),
            Table("How sure this is", [], [], self.sureness),
        ]
