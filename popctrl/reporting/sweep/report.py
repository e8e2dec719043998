"""Writes one table and one report for all the jobs of a sweep. This module does not import torch."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note
from popctrl.core.progress import Stage, during
from popctrl.reporting.page import write_figures, write_page
from popctrl.reporting.sweep.footnotes import Footnotes, warnings_of
from popctrl.reporting.sweep.varied_keys import VERSIONS, StoredJob, varied_columns
from popctrl.reporting.tables.cells import Table, number
from popctrl.reporting.tables.fit import entries
from popctrl.storage.configs import read_config
from popctrl.storage.files import slug, write_csv
from popctrl.storage.folder import jobs_in
from popctrl.storage.summary import Measure, read_summary

Group = tuple[str, ...]  # the values of the varied keys but the seed, and a policy
Estimate = tuple[float, float | None, int]  # a mean, half its 95% interval, and the number of values
_BROKEN = "limits_broken"  # a measure that only the rows which break a limit have
_CHANCE = "chance_over_ceiling_"  # the first part of the name of a measure of advice
_BACKTEST_MEASURES = ("relative_wis", "coverage_95")
_CAPTION = "Where the keys form a grid, small marks are the settings of the other keys, and large ones their mean."


def interval(values: Sequence[float]) -> Estimate:
    """Return the mean, the half-width of its 95% Student interval, and the number of values."""
    if len(values) < 2:
        return values[0], None, 1
    from scipy.special import stdtrit

    half = stdtrit(len(values) - 1, 0.975) * statistics.stdev(values) / math.sqrt(len(values))
    return statistics.fmean(values), float(half), len(values)


def _natural_sort_key(text: str) -> list[tuple[float, str]]:
    """Return a key that sorts the numbers within a text by value, so that c3=5 comes before c3=10."""
    parts = re.split(r"(\d+\.?\d*(?:e-\d+)?)", text)
    return [(float(part), "") if k % 2 else (math.inf, part) for k, part in enumerate(parts)]


@dataclass(frozen=True)
class _Row:
    """A row of `results.csv`: one policy of a run, or the whole of any other job or of an unfinished one."""

    job: StoredJob
    varied: dict[str, str]
    policy: str
    measures: dict[str, Measure]


Groups = dict[Group, list[_Row]]


def _jobs(folder: Path) -> tuple[list[StoredJob], list[str]]:
    """Return the jobs in the folder, and a message for each that cannot be read."""
    jobs, unreadable = [], []
    found = sorted(jobs_in(folder), key=lambda path: _natural_sort_key(str(path)))
    with during(Stage("reading the jobs", len(found))) as stage:
        for job in found:
            try:
                jobs.append(StoredJob(job.relative_to(folder).as_posix(), read_summary(job), read_config(job)))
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
            "total_cost": entry.total_cost,
            **({} if entry.expected_cost is None else {"expected_cost": entry.expected_cost}),
            **{f"{_CHANCE}{state}": chance for state, chance in entry.passing.items() if results.advice},
            **{f"regret_{comparator}": value for comparator, value in entry.fair_regret.items()},
            **({_BROKEN: len(entry.violations)} if entry.violations else {}),
            "seconds": entry.seconds,
        }
        for policy, entry in results.policies.items()
    }


def _rows(jobs: Sequence[StoredJob]) -> list[_Row]:
    # The column `policy` names the row's policy, which may be a baseline.
    columns = {"main_policy" if key == "policy" else key: column for key, column in varied_columns(jobs).items()}
    return [
        _Row(job, {key: column[k] for key, column in columns.items()}, policy, measures)
        for k, job in enumerate(jobs)
        for policy, measures in _measures(job).items()
    ]


def _write_results(folder: Path, rows: Sequence[_Row], measures: Sequence[str]) -> None:
    has_warnings = any(warnings_of(row.job) for row in rows)

    def cells(row: _Row) -> list[object]:
        summary, numbers = row.job.summary, (row.measures.get(measure) for measure in measures)
        said = ["\n".join(each.text for each in warnings_of(row.job))] * has_warnings
        return [row.job.name, *row.varied.values(), row.policy, summary.status, *numbers, summary.error, *said]

    header = ["job", *rows[0].varied, "policy", "status", *measures, "error", *["warnings"] * has_warnings]
    write_csv(folder / "results.csv", header, map(cells, rows))


def _by_seed(rows: Sequence[_Row], keys: Sequence[str]) -> Groups:
    """Group the finished rows that differ only in their seed. A job that was run twice counts once."""
    groups: dict[Group, dict[str, _Row]] = defaultdict(dict)
    for row in rows:
        if row.job.summary.status == "finished":
            groups[*(row.varied[key] for key in keys), row.policy][row.job.values.get("seed", "")] = row
    return {group: list(draws.values()) for group, draws in groups.items()}


def _breaks_limits(draws: Sequence[_Row]) -> bool:
    return any(_BROKEN in row.measures or _misses_risk(row) for row in draws)


def _misses_risk(row: _Row) -> bool:
    results = row.job.summary.results
    if results is None or results.advice is None or results.advice.risk is None:
        return False
    return any(chance > results.advice.risk for chance in results.policies[row.policy].passing.values())


def _means(rows: Sequence[_Row], measures: Sequence[str]) -> dict[str, Estimate]:
    """Average each measure over the rows. One that some rows lack is left out, as the rest are a biased sample."""
    values = {m: [value for row in rows if (value := row.measures.get(m)) is not None] for m in measures}
    return {measure: interval(found) for measure, found in values.items() if len(found) == len(rows)}


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return "-"
    return number(estimate[0]) + ("" if estimate[1] is None else f" \u00b1 {estimate[1]:.3g}")


def _heading(measure: str) -> str:
    return measure.replace("regret_", "regret vs ").replace("_cost", " cost").replace(_CHANCE, "chance over ceiling, ")


def _table(title: str, groups: Groups, keys: Sequence[str], measures: Sequence[str], footnotes: Footnotes) -> Table:
    """Tabulate the means of each group. Fits and backtests have no policy, and so no column for it."""
    labels = [*keys, "policy"] if any(group[-1] for group in groups) else [*keys]

    def cells(group: Group, draws: Sequence[_Row]) -> list[str]:
        means, policy = _means(draws, measures), group[-1] + " (breaks limits)" * _breaks_limits(draws)
        named = [*group[:-1], policy][: len(labels)]
        marks = [footnotes.marks((row.job, row.policy) for row in draws)] * bool(footnotes.notes)
        return [*named, *marks, str(len(draws)), *(_cell(means.get(measure)) for measure in measures)]

    remarks = {
        "Means over seeds, with 95% Student intervals.": any(len(draws) > 1 for draws in groups.values()),
        "Some jobs ran before a plugin was edited. Sweep over them again to bring them up to date.": any(
            key.endswith(".code") for key in keys
        ),
        "Regret is a lower bound.": any(measure.startswith("regret_") for measure in measures),
    }
    return Table(
        title,
        [*labels, *["warnings"] * bool(footnotes.notes), "seeds", *map(_heading, measures)],
        [cells(group, draws) for group, draws in groups.items()],
        [remark for remark, applies in remarks.items() if applies],
        labels=len(labels) + bool(footnotes.notes),
    )


def _charts(rows: Sequence[_Row], keys: Sequence[str], measure: str) -> dict[str, bytes]:
    """Return a figure of `measure` against each of the keys."""
    from popctrl.reporting.sweep.figures import Point, against

    points = [
        Point(dict(zip(keys, group[:-1], strict=True)), group[-1], *mean[:2], _breaks_limits(draws))
        for group, draws in _by_seed(rows, keys).items()
        if (mean := _means(draws, [measure]).get(measure))
    ]

    def by_version(point: Point, key: str) -> Point:
        """Give each version of a plugin or a file a line of its own, as a line is a mean over the other keys."""
        digests = [value for name, value in point.setting.items() if name != key and name.endswith(VERSIONS)]
        return replace(point, policy=" ".join([point.policy, *digests]).strip())

    return {key: against(key, _heading(measure), [by_version(p, key) for p in points]) for key in keys if points}


def report_sweep(folder: Path) -> tuple[Table, int]:
    """Write `results.csv`, the figures and the report. Return the table of means and the count of unfinished jobs."""
    jobs, unreadable = _jobs(folder)
    rows = _rows(jobs)
    recorded = list(dict.fromkeys(measure for row in rows for measure in row.measures))
    _write_results(folder, rows, recorded)
    keys = [key for key in rows[0].varied if key != "seed"]
    measures = [measure for measure in recorded if measure not in ("seconds", _BROKEN)]
    unfinished = [
        f"{job.name}: {job.summary.status}. {job.summary.error or ''}"
        for job in jobs
        if job.summary.status != "finished"
    ]
    footnotes, warned = Footnotes(jobs), sum(bool(warnings_of(job)) for job in jobs)
    title = f"{len(jobs) - len(unfinished)} of {len(jobs)} jobs finished" + f", {warned} with warnings" * bool(warned)
    table = _table(title, _by_seed(rows, keys), keys, measures, footnotes)
    # The seed has a figure only where nothing else was swept.
    charts = _charts(rows, keys or list(rows[0].varied), measures[0]) if measures else {}
    write_figures(folder, {slug(key): png for key, png in charts.items()})
    origins = [job.summary.origin for job in jobs]
    commands = dict.fromkeys(command for origin in origins if (command := origin.sweep_command or origin.command))
    write_page(
        folder,
        f"popctrl sweep: {folder.resolve().name}",
        [table],
        {f"{_heading(measures[0])} against {key}": png for key, png in charts.items()},
        notes=[*(Note(text) for text in unfinished + unreadable), *footnotes.notes],
        caption=_CAPTION * (len(keys) > 1),
        listings={"Repeat it": "\n".join(commands)} if commands else {},
    )
    remarks = [*table.remarks, *map(str, footnotes.notes), *unfinished, *unreadable]
    return replace(table, remarks=remarks), len(unfinished)
