"""The day on which a line list ends. No row means 0 up to that day, so it must not lie after the last real report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from popctrl.core.notes import Severity, note, warn
from popctrl.tables.durations import TimePoint, format_time
from popctrl.tables.layout import Layout
from popctrl.tables.line_lists.reporting_gaps import ReportingGap, final_gap
from popctrl.tables.times.timeline import positions

Entries = Sequence[tuple[int, TimePoint]]  # the number of a row, and a date in it
_SHOWN_ROWS = 5
_FEW_CASES = 3  # if fewer were expected from the end of the file to data.end, 0 is about right anyway
_IF_TRUE = "If those days truly had no cases, set data.absent=zero."


def listed_rows(lines: Sequence[int] | np.ndarray) -> str:
    """Name some rows of the file, as the subject of a sentence with its verb."""
    shown = ", ".join(map(str, lines[:_SHOWN_ROWS])) + " and others" * (len(lines) > _SHOWN_ROWS)
    return f"row {shown} is" if len(lines) == 1 else f"each of {len(lines):,} rows (rows {shown}) is"


@dataclass(frozen=True)
class ListEnd:
    """The `last` day of a line list, and what it is judged by.

    Attributes:
        entries: the dates of the whole file that show how far it reaches.
        end: the time of `data.end`.
        known_on: the time of `data.known_on`.
        is_cut: whether later days were found to be without reports, and are left out.
    """

    path: str
    layout: Layout
    entries: Entries
    end: TimePoint | None
    known_on: TimePoint | None
    last: TimePoint
    is_cut: bool = False

    def checked(self, chosen: Entries) -> "ListEnd":
        """End the list before stray rows, and before days without reports in the `chosen` rows, or warn of those."""
        result = self._without_gap(self.entries, are_chosen=False)
        return result._without_gap(chosen, are_chosen=True) if self.layout.where else result  # noqa: SLF001

    def _known(self, entries: Entries) -> Entries:
        until = min(self.last, self.known_on or self.last)
        return [(line, day) for line, day in entries if day <= until]  # type: ignore[operator]

    def _gap(self, entries: Entries, today: TimePoint) -> tuple[ReportingGap, TimePoint]:
        """Return the gap at the end of the entries, and the last day before it."""
        days = list({day for _, day in entries})
        places = dict(zip(days, positions(days).tolist(), strict=True))
        found = final_gap(np.array([places[day] for _, day in entries]), positions([today])[0], self._has_reports)
        return found, next(day for day, place in places.items() if place == found.last)

    @property
    def _has_reports(self) -> bool:
        return self.layout.as_of is not None

    def _without_gap(self, entries: Entries, are_chosen: bool) -> "ListEnd":
        if not (entries := self._known(entries)):
            return self
        today = max(day for _, day in self._known(self.entries))
        gap, last = self._gap(entries, today)
        is_said_to_be_true = self.layout.absent == "zero"
        if not gap.is_certain and (is_said_to_be_true or not gap.is_doubtful):
            return self
        strays = sorted({line for line, day in entries if day > last})  # type: ignore[operator]
        day, kind = format_time(last), "reports" if self._has_reports else "cases"
        if are_chosen:
            cause = (
                f"the chosen rows have {'next to ' * bool(strays)}no {kind} from after {day} to {format_time(today)}"
            )
        else:
            cause = f"{listed_rows(strays)} dated as late as {format_time(today)}, though the other {kind} end on {day}"
        evidence = f"In {self.path}, the days before promised at least {gap.expected:,.0f} more."
        # Without dates of report, the counts of the chosen rows may only be filling slowly, so their end is not known.
        if gap.is_certain and not is_said_to_be_true and (self._has_reports or not are_chosen):
            later = f", and {listed_rows(strays)} not counted" if strays else ""
            warn(f"{cause}. {evidence} So the list is read as it stood on {day}{later}. {_IF_TRUE}")
            return replace(self, last=last, is_cut=True)
        if self._has_reports or self.end is None or self.end > last:  # type: ignore[operator]
            way_out = f"set data.{'known_on' if self._has_reports else 'end'}={day}"
            way_out = way_out if are_chosen else f"correct the date, or {way_out}"
            has_zeros = self.end is None or self.end > last  # type: ignore[operator]
            note(
                f"{cause}, so the last counts are probably too low. {evidence} Days without a row count as 0. If the "
                f"reports are missing, {way_out}." + f" {_IF_TRUE}" * (not gap.is_certain),
                Severity.CRITICAL if has_zeros else Severity.WARNING,
            )
        return self

    def extended(self) -> TimePoint:
        """Return the day up to which zeros are added for a `data.end` that lies after the last day. Warn of them."""
        assert self.end is not None
        today, day = min(self.end, self.known_on or self.end), format_time(self.last)
        if today <= self.last:  # type: ignore[operator]
            return self.last
        gap = self._gap(self._known(self.entries), today)[0]
        cause = f"the date of data.end lies after the last real report, of {day}"
        is_said_to_be_true = self.layout.absent == "zero"
        if self.is_cut or (gap.is_certain and not is_said_to_be_true):
            warn(f"{cause}. The later days are not known yet, so {self.path} is read up to {day}. {_IF_TRUE}")
            return self.last
        is_confirmed = is_said_to_be_true or self.known_on is not None
        if gap.is_certain or (gap.expected >= _FEW_CASES and not is_confirmed):
            note(
                f"{cause}, and the days from there count as 0. In {self.path}, the days before promised at least "
                f"{gap.expected:,.0f} cases in them. If they are not known yet, set data.end={day}."
                + f" {_IF_TRUE}"
                * (not gap.is_certain),
                Severity.CRITICAL,
            )
        elif not is_confirmed:
            warn(f"{self.path} ends on {day}, and the times from there to data.end count as 0.")
        return today
