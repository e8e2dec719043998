"""The tables of a benchmark. This module does not import torch."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from popctrl.benchmark.scores import Outcome, ScoredProblem, Scores, policies_in
from popctrl.core.errors import so_many
from popctrl.core.intervals import estimate
from popctrl.reporting.tables.cells import Table, interval_remarks, number, with_interval
from popctrl.storage.files import slug
from popctrl.storage.sheets import Sheet

_GAP = "A gap is the total cost above the best plan found in hindsight."


@dataclass(frozen=True)
class Standing:
    """One policy's record over the problems that it played."""

    policy: str
    problems: int
    unbeaten: int
    outcomes: Counter[Outcome]
    seconds: float

    @property
    def score(self) -> float:
        """The percentage of its comparisons that the policy won, with a tie as half a win."""
        return 100 * sum(outcome.value * count for outcome, count in self.outcomes.items()) / self.outcomes.total()


def _standings(problems: Sequence[ScoredProblem]) -> list[tuple[int, Standing]]:
    """Return each policy's rank and record, the best first. Equal scores have the same rank."""
    found = []
    for policy in policies_in(problems):
        played = [problem for problem in problems if policy in problem.scores]
        outcomes = Counter(outcome for problem in played for outcome in problem.outcomes(policy).values())
        seconds = [problem.scores[policy].seconds for problem in played if not problem.scores[policy].fault]
        unbeaten = sum(problem.place(policy) == 1 for problem in played)
        found.append(Standing(policy, len(played), unbeaten, outcomes, statistics.median(seconds or [math.nan])))
    found.sort(key=lambda each: -each.score)
    return [(1 + sum(other.score > each.score for other in found), each) for each in found]


def _record(outcomes: Counter[Outcome]) -> str:
    return " / ".join(str(outcomes[outcome]) for outcome in Outcome) if outcomes else "-"


def ranking_table(scores: Scores) -> Table:
    plan, problems = scores.plan, scores.problems
    duels: dict[str, dict[str, Counter[Outcome]]] = {label: defaultdict(Counter) for label in plan.candidates}
    for label, problem in ((label, problem) for label in duels for problem in problems if label in problem.scores):
        for rival, outcome in problem.outcomes(label).items():
            duels[label][rival][outcome] += 1
    marks = {label: "yours" + f" #{k}" * (len(duels) > 1) for k, label in enumerate(duels, 1)}
    rows = [
        [
            str(rank),
            f"{each.policy} ({marks[each.policy]})" if each.policy in marks else each.policy,
            f"{each.score:.1f}",
            f"{each.unbeaten} of {each.problems}",
            *(_record(against[each.policy]) for against in duels.values()),
            "-" if math.isnan(each.seconds) else f"{each.seconds:.2f}",
        ]
        for rank, each in _standings(problems)
    ]
    remarks = [
        "The score is the percentage of its comparisons that a policy wins, against each other policy on each problem.",
        "A tie counts half: the paired 95% interval of the difference holds 0, or the totals nearly agree.",
        "A policy is scored only on the problems that it plays, so compare scores over different problems with care.",
        *["A job that fails or breaks a limit loses all of its comparisons."]
        * any(score.fault for problem in problems for score in problem.scores.values()),
    ]
    of_duels = [f"{mark} wins / ties / loses" for mark in marks.values()]
    return Table(
        f"Ranking on {len(problems)} of the suite's {so_many(plan.suite_size, 'problem')}, with {plan.draws} draws",
        ["rank", "policy", "score", "unbeaten on", *of_duels, "median seconds"],
        rows,
        remarks,
        labels=2,
        name="ranking",
    )


def _gap_cell(problem: ScoredProblem, policy: str) -> str:
    score = problem.scores.get(policy)
    return "-" if score is None else score.fault or with_interval(problem.gap(policy))


def best_rival(problem: ScoredProblem, candidates: Sequence[str]) -> str | None:
    """Return that one of popctrl's policies which has the least mean cost, unless none has a result."""
    gaps = {name: gap.mean for name in problem.scores if name not in candidates and (gap := problem.gap(name))}
    return min(gaps, key=gaps.__getitem__, default=None)


def candidate_table(scores: Scores, label: str) -> Table:
    """Return a row for each problem that a candidate played, with its place and the best of popctrl's policies."""
    rows, estimates = [], []
    for problem in (problem for problem in scores.problems if label in problem.scores):
        own, rival = problem.scores[label], best_rival(problem, scores.plan.candidates)
        difference = None if own.fault or rival is None else own.minus(problem.scores[rival])
        cells = _gap_cell(problem, rival or ""), _gap_cell(problem, label), with_interval(difference)
        rows.append([problem.name, rival or "-", *cells, f"{problem.place(label)} of {len(problem.scores)}"])
        estimates += [each for each in (difference, problem.gap(label)) if each is not None and each.half]
    header = ["problem", "best built-in rival", "its gap", "your gap", "paired difference", "your place"]
    return Table(f"{label}, problem by problem", header, rows, [_GAP, *interval_remarks(estimates)], labels=2)


def group_tables(scores: Scores) -> Iterator[Table]:
    """Yield a table of every policy's gap for each group of problems."""
    for title in dict.fromkeys(problem.group for problem in scores.problems):
        problems = [problem for problem in scores.problems if problem.group == title]
        policies = policies_in(problems)
        rows = [
            [each.name, number(estimate(each.offline.totals).mean), *(_gap_cell(each, name) for name in policies)]
            for each in problems
        ]
        gaps = [gap for each in problems for name in policies if (gap := each.gap(name)) and gap.half]
        header, remarks = ["problem", "best plan found", *policies], [_GAP, *interval_remarks(gaps)]
        yield Table(f"{title}: each policy's gap", header, rows, remarks, name=f"gaps_{slug(title.lower())}")


def ranking_sheet(scores: Scores) -> Sheet:
    rows = [
        [rank, each.policy, each.score, each.problems, each.unbeaten, *map(each.outcomes.__getitem__, Outcome)]
        for rank, each in _standings(scores.problems)
    ]
    return Sheet(["rank", "policy", "score", "problems", "unbeaten", "wins", "ties", "losses"], rows)


def gaps_sheet(scores: Scores) -> Sheet:
    """Return a row for each problem and policy, also where a candidate cannot play."""
    numbers = ["total_cost", "gap", "gap_low", "gap_high", "place", "seconds"]
    rows: list[list[object]] = []
    for problem in scores.problems:
        for name, score in problem.scores.items():
            found: list[float | None] = [None, None, None, None, problem.place(name), None]
            if gap := problem.gap(name):
                ends = [gap.low, gap.high] if gap.half else [None, None]
                found = [estimate(score.totals).mean, gap.mean, *ends, problem.place(name), score.seconds]
            status = score.fault or "finished"
            rows.append([problem.group, problem.name, name, status, *found, score.job.name, score.job.summary.error])
    for planned in scores.plan.problems:
        for label, reason in planned.refusals.items():
            rows.append([planned.group, planned.name, label, "cannot play", *[None] * len(numbers), None, reason])
    return Sheet(["group", "problem", "policy", "status", *numbers, "job", "reason"], rows)
