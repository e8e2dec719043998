"""Reads the jobs of a sweep as rows, one for each job and policy. This module does not import torch."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import PopctrlError
from popctrl.core.intervals import Sample, paired
from popctrl.core.progress import Stage, during
from popctrl.reporting.sweep.footnotes import warnings_of
from popctrl.reporting.sweep.varied_keys import StoredJob, varied_columns
from popctrl.reporting.tables.fit import entries
from popctrl.storage.configs import read_config
from popctrl.storage.draws import read_summary_with_draws, total_sample
from popctrl.storage.folder import jobs_in
from popctrl.storage.results.numbers import Measure
from popctrl.storage.results.totals import STOPPED, STOPPING_STEP
from popctrl.storage.sheets import Sheet

TOTAL, SECONDS = "total_cost", "seconds"
BROKEN = "limits_broken"  # a measure that only the rows which break a limit have
REGRET = "regret_"  # this and `_CHANCES` are the first parts of the names of measures
_CHANCES = {"ceiling": "chance_over_ceiling_", "floor": "chance_under_floor_"}
_BACKTEST_MEASURES = ("relative_wis", "coverage_95")


@dataclass(frozen=True)
class Row:
    """A row of `results.csv`: one policy of a run, or the whole of any other job or of an unfinished one."""

    job: StoredJob
    varied: dict[str, str]
    policy: str
    measures: dict[str, Measure]

    def sample(self, measure: str) -> Sample | None:
        """Return a measure in each of the job's draws, or None if the row lacks it."""
        value, results, seed = self.measures.get(measure), self.job.summary.results, self.job.seed
        if value is None:
            return None
        if results is not None and results.advice is None and measure in (STOPPED, STOPPING_STEP):
            stopping = results.policies[self.policy].stopping
            steps = {(seed, k): step for k, step in enumerate(stopping.steps if stopping else ())}
            if measure == STOPPED:
                return {draw: float(step is not None) for draw, step in steps.items()}
            return {draw: step for draw, step in steps.items() if step is not None}
        if results is None or not (measure == TOTAL or measure.startswith(REGRET)):
            return {(seed, 0): value}
        totals = total_sample(results, results.policies[self.policy], seed)
        if measure == TOTAL:
            return totals
        return paired(totals, total_sample(results, results.comparators[measure.removeprefix(REGRET)], seed))

    @property
    def breaks_limits(self) -> bool:
        """Whether the policy breaks a limit, or its advice misses `limits.risk`. Breaches within the risk are none."""
        results = self.job.summary.results
        if results is not None and results.advice is None and BROKEN in self.measures:
            return not results.policies[self.policy].keeps_limits
        if results is None or results.advice is None or results.advice.risk is None:
            return BROKEN in self.measures
        chances = results.policies[self.policy].passing.values()
        return BROKEN in self.measures or any(chance > results.advice.risk for chance in chances)


def heading(measure: str) -> str:
    """Return a measure's name in words."""
    for prefix, words in (
        (REGRET, "regret vs "),
        *((each, each[:-1].replace("_", " ") + ", ") for each in _CHANCES.values()),
    ):
        if measure.startswith(prefix):
            return words + measure.removeprefix(prefix)
    of_stops = {STOPPED: "share stopped", STOPPING_STEP: "stopping step, if stopped"}
    return {TOTAL: "total cost", "expected_cost": "expected cost", **of_stops}.get(measure, measure)


def _chance_measure(label: str) -> str:
    kind, name = Bounded.of(label)
    return _CHANCES[kind] + name


def _natural_sort_key(text: str) -> list[tuple[float, str]]:
    """Return a key that sorts the numbers within a text by value, so that c3=5 comes before c3=10."""
    parts = re.split(r"(\d+\.?\d*(?:e-\d+)?)", text)
    return [(float(part), "") if k % 2 else (math.inf, part) for k, part in enumerate(parts)]


def read_jobs(folder: Path) -> tuple[list[StoredJob], list[str]]:
    """Return the jobs in the folder, and a message for each that cannot be read."""
    jobs, unreadable = [], []
    found = sorted(jobs_in(folder), key=lambda path: _natural_sort_key(str(path)))
    with during(Stage("reading the jobs", len(found))) as stage:
        for job in found:
            try:
                name = job.relative_to(folder).as_posix()
                jobs.append(StoredJob(name, read_summary_with_draws(job), read_config(job)))
            except (PopctrlError, OSError) as error:
                unreadable.append(f"Left out: {error}")
            stage.count()
    if not jobs:
        problem = f"{folder} holds no run and no sweep: no summary.json can be read there."
        raise PopctrlError(" ".join([problem, *unreadable]))
    return jobs, unreadable


def _measures(job: StoredJob) -> dict[str, dict[str, Measure]]:
    """Return the job's numbers by policy. Fits and backtests have theirs under the empty name."""
    results, fit, scores = job.summary.results, job.summary.fit, job.summary.backtest
    if job.summary.status != "finished":
        return {"" if results is None else results.policy: {}}
    if fit is not None:
        fitted = (pair for key, value in fit.parameters.items() for pair in entries(f"fit.{key}", value))
        return {"": {"rmse": fit.rmse, **dict(fitted)}}
    if results is None:
        return {"": {f"{key}.{ahead}": getattr(scores[ahead], key) for ahead in scores for key in _BACKTEST_MEASURES}}
    return {
        policy: {
            TOTAL: entry.total_cost,
            **({} if entry.expected_cost is None else {"expected_cost": entry.expected_cost}),
            **{_chance_measure(label): chance for label, chance in entry.passing.items() if results.advice},
            **{f"{REGRET}{comparator}": value for comparator, value in entry.fair_regret.items()},
            **({STOPPED: entry.stopping.share, STOPPING_STEP: entry.stopping.step} if entry.stopping else {}),
            **({BROKEN: len(entry.violations)} if entry.violations else {}),
            SECONDS: entry.seconds,
        }
        for policy, entry in results.policies.items()
    }


def rows_of(jobs: Sequence[StoredJob]) -> list[Row]:
    # The column `policy` names the row's policy, which may be a baseline.
    columns = {"main_policy" if key == "policy" else key: column for key, column in varied_columns(jobs).items()}
    return [
        Row(job, {key: column[k] for key, column in columns.items()}, policy, measures)
        for k, job in enumerate(jobs)
        for policy, measures in _measures(job).items()
    ]


def recorded_measures(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(measure for row in rows for measure in row.measures))


def results_sheet(rows: Sequence[Row]) -> Sheet:
    """Return the contents of `results.csv`."""
    has_warnings, measures = any(warnings_of(row.job) for row in rows), recorded_measures(rows)

    def cells(row: Row) -> list[object]:
        summary, numbers = row.job.summary, (row.measures.get(measure) for measure in measures)
        said = ["\n".join(each.text for each in warnings_of(row.job))] * has_warnings
        return [row.job.name, *row.varied.values(), row.policy, summary.status, *numbers, summary.error, *said]

    header = ["job", *rows[0].varied, "policy", "status", *measures, "error", *["warnings"] * has_warnings]
    return Sheet(header, [cells(row) for row in rows])
