"""Reads the jobs of a benchmark, and compares its policies draw by draw. This module does not import torch."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from popctrl.core.intervals import MeanEstimate, Sample, estimate, paired
from popctrl.reporting.sweep.rows import read_jobs
from popctrl.reporting.sweep.varied_keys import StoredJob
from popctrl.storage.benchmark import PlannedProblem, read_plan
from popctrl.storage.draws import total_sample
from popctrl.storage.folder import jobs_in
from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals

# Totals are tied if they differ by less than this share of the larger, or of 1. Rounding can move a total that far.
TIE = 1e-4


class Outcome(Enum):
    """How one policy fares against another on one problem. The value is its share of the point."""

    WIN, TIE, LOSS = 1.0, 0.5, 0.0


@dataclass(frozen=True)
class Score:
    """One policy's total cost in each draw of one problem. With a `fault`, such as "failed", it has no totals."""

    job: StoredJob
    totals: Sample
    seconds: float = math.nan
    fault: str | None = None

    def minus(self, other: "Score") -> MeanEstimate:
        return estimate(paired(self.totals, other.totals))

    def against(self, other: "Score") -> Outcome:
        """Return a tie unless the paired interval leaves out 0. A fault loses to any result."""
        if self.fault or other.fault:
            return Outcome.TIE if self.fault and other.fault else Outcome.LOSS if self.fault else Outcome.WIN
        difference, size = self.minus(other), max(1, *(abs(estimate(each.totals).mean) for each in (self, other)))
        if abs(difference.mean) <= max(difference.half or 0, TIE * size):
            return Outcome.TIE
        return Outcome.WIN if difference.mean < 0 else Outcome.LOSS


@dataclass(frozen=True)
class ScoredProblem:
    """A problem's offline optimum, and the score of each policy, with the candidates first."""

    name: str
    group: str
    offline: Score
    scores: dict[str, Score]

    def gap(self, policy: str) -> MeanEstimate | None:
        """Return the policy's total cost above the offline optimum, or None if it has no result here."""
        score = self.scores.get(policy)
        return None if score is None or score.fault else score.minus(self.offline)

    def outcomes(self, policy: str) -> dict[str, Outcome]:
        """Return how the policy fares against each of the others."""
        return {name: self.scores[policy].against(other) for name, other in self.scores.items() if name != policy}

    def place(self, policy: str) -> int:
        """Return 1 plus the number of policies that beat this one."""
        return 1 + Counter(self.outcomes(policy).values())[Outcome.LOSS]


def _score(job: StoredJob, entry: PolicyTotals | ComparatorTotals, draws: int) -> Score:
    """Return the score of a finished job. Where nothing is random, its one total stands for every draw."""
    assert job.summary.results is not None
    totals = total_sample(job.summary.results, entry)
    if job.replicates == 1:
        totals = {(0, k): totals[0, 0] for k in range(draws)}
    if isinstance(entry, PolicyTotals) and entry.violations:
        return Score(job, {}, fault="breaks limits")
    return Score(job, totals, entry.seconds) if math.isfinite(entry.total) else Score(job, {}, fault="not finite")


class Scores:
    """The results in a benchmark's folder.

    Attributes:
        problems: those whose reference job has finished, and in which no candidate's job is still to end.
        pending: the names of the problems that are left out for want of a job.
    """

    def __init__(self, folder: Path) -> None:
        self.plan = plan = read_plan(folder)
        stored, self.unreadable = read_jobs(folder) if any(jobs_in(folder)) else ([], [])
        self._by_name: dict[str | None, StoredJob] = {job.name: job for job in stored}
        self.problems: list[ScoredProblem] = []
        self.pending: list[str] = []
        for planned in plan.problems:
            if planned.reference is not None and (scored := self._scored(planned)):
                self.problems.append(scored)
            elif planned.reference is not None:
                self.pending.append(planned.name)

    def _scored(self, planned: PlannedProblem) -> ScoredProblem | None:
        reference, draws, scores = self._by_name.get(planned.reference), self.plan.draws, {}
        if reference is None or reference.summary.status != "finished" or reference.summary.results is None:
            return None
        for label, name in planned.jobs.items():
            job = self._by_name.get(name)
            if job is None or job.summary.status not in ("finished", "failed"):
                return None
            if job.summary.status == "failed" or (results := job.summary.results) is None:
                scores[label] = Score(job, {}, fault="failed")
            else:
                scores[label] = _score(job, results.policies[results.policy], draws)
        ours = reference.summary.results
        for name, entry in ours.policies.items():
            if name not in scores:  # a candidate that has this name is this very policy
                scores[name] = _score(reference, entry, draws)
        return ScoredProblem(
            planned.name, planned.group, _score(reference, ours.comparators["open_loop"], draws), scores
        )

    def jobs(self) -> Iterator[tuple[str, str | None, StoredJob]]:
        """Yield each stored job of the plan after its problem's name and its candidate, if it has one."""
        for planned in self.plan.problems:
            for label, name in [*planned.jobs.items(), (None, planned.reference)]:
                if name in self._by_name:
                    yield planned.name, label, self._by_name[name]

    def failures(self) -> list[tuple[str, str | None, StoredJob]]:
        return [entry for entry in self.jobs() if entry[2].summary.status == "failed"]


def policies_in(problems: Sequence[ScoredProblem]) -> list[str]:
    return list(dict.fromkeys(name for problem in problems for name in problem.scores))
