"""Numbered footnotes to a sweep's table: warnings, broken limits and unfinished searches. It does not import torch."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from popctrl.core.notes import Note, Severity
from popctrl.core.search_status import SearchStatus
from popctrl.reporting.sweep.varied_keys import StoredJob
from popctrl.reporting.tables.searches import WHAT_A_SEARCH_DID
from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals

_MOST_JOBS = 8  # that a footnote names


def warnings_of(job: StoredJob) -> list[Note]:
    """Return the warnings of a finished job. One that is not finished is listed with its error instead."""
    return [note for note in job.summary.notes if note.severity is not Severity.INFO and _is_finished(job)]


def _is_finished(job: StoredJob) -> bool:
    return job.summary.status == "finished"


def _findings(job: StoredJob, policy: str | None = None) -> Iterator[Note]:
    """Yield the job's warnings, the limits that `policy` broke, and the searches behind its row that did not converge.

    None stands for every policy.
    """
    yield from warnings_of(job)
    results = job.summary.results
    if results is None or not _is_finished(job):
        return
    for name, entry in results.policies.items():
        if policy in (None, name):
            severity = Severity.WARNING if name == results.policy and not entry.keeps_limits else Severity.INFO
            accepted = " That is within limits.risk." * entry.keeps_limits
            yield from (Note(f"{name}: {broken.message}.{accepted}", severity) for broken in entry.violations)
            yield from _unconverged(name, entry)
    for name, best in results.comparators.items():
        yield from _unconverged(f"The best {name} policy", best)


def _unconverged(subject: str, entry: PolicyTotals | ComparatorTotals) -> Iterator[Note]:
    if entry.search is not None and entry.search not in (SearchStatus.CONVERGED, SearchStatus.WARM_STARTED):
        yield Note(f"{subject}: the search {WHAT_A_SEARCH_DID[entry.search]}.")


def _wording(note: Note) -> str:
    """Return the text without its numbers, so that what many jobs say alike is shown once. Names keep their digits."""
    return re.sub(r"(?<![\w.])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?", "", note.text)


class Footnotes:
    """One footnote for each wording, the gravest first.

    Attributes:
        notes: each footnote, with its number, the text of the first job that has it, and the names of those jobs.
    """

    def __init__(
        self, jobs: Sequence[StoredJob], names: Mapping[str, str] | None = None, only_warnings: bool = False
    ) -> None:
        """`names` maps the names of jobs to shorter ones. With `only_warnings`, limits and searches get no note."""
        self._only_warnings = only_warnings
        found = [((names or {}).get(job.name, job.name), note) for job in jobs for note in self._of(job, None)]
        alike: dict[str, list[tuple[str, Note]]] = {}
        for name, note in sorted(found, key=lambda pair: list(Severity).index(pair[1].severity)):
            alike.setdefault(_wording(note), []).append((name, note))
        self._numbers = {wording: number for number, wording in enumerate(alike, 1)}
        self.notes = [_footnote(self._numbers[wording], each) for wording, each in alike.items()]

    def _of(self, job: StoredJob, policy: str | None) -> Iterable[Note]:
        return warnings_of(job) if self._only_warnings else _findings(job, policy)

    def marks(self, rows: Iterable[tuple[StoredJob, str]]) -> str:
        """Return the marks, such as "[1] [3]", for a row of the table that averages these jobs and policies."""
        numbers = {self._numbers[_wording(note)] for job, policy in rows for note in self._of(job, policy)}
        return " ".join(f"[{number}]" for number in sorted(numbers))


def _footnote(number: int, alike: Sequence[tuple[str, Note]]) -> Note:
    names, (first, note) = list(dict.fromkeys(name for name, _ in alike)), alike[0]
    more = f" and {len(names) - _MOST_JOBS:,} more" * (len(names) > _MOST_JOBS)
    differ = f", with the numbers of {first}" * any(other.text != note.text for _, other in alike)
    jobs = f"Job{'s' * (len(names) > 1)} {'; '.join(names[:_MOST_JOBS])}{more}{differ}"
    return Note(f"[{number}] {note.text} ({jobs}.)", note.severity)
