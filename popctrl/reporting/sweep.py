"""One table and one report for all the jobs of a sweep. Nothing here needs torch."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from popctrl.core.errors import PopctrlError
from popctrl.reporting.digest import Table, entries, figure
from popctrl.reporting.files import write_csv
from popctrl.reporting.folder import Summary, read_config, read_summary
from popctrl.reporting.page import write_page

Row = dict[str, Any]
Estimate = tuple[float, float | None, int]  # a mean, half its 95% interval, and the number of values


def interval(values: Sequence[float]) -> Estimate:
    """Student's interval for the mean."""
    if len(values) < 2:
        return values[0], None, 1
    from scipy.special import stdtrit

    half = stdtrit(len(values) - 1, 0.975) * statistics.stdev(values) / math.sqrt(len(values))
    return statistics.fmean(values), float(half), len(values)


def _natural(text: str) -> list[tuple[float, str]]:
    """A key that puts c3=5 before c3=10."""
    return [(float(part), "") if k % 2 else (math.inf, part) for k, part in enumerate(re.split(r"(\d+\.?\d*)", text))]


def _jobs(folder: Path) -> tuple[dict[str, Summary], list[str]]:
    jobs, unreadable = {}, []
    paths = {path.parent for depth in ("*", "*/*") for path in folder.glob(f"{depth}/summary.json")}
    for job in sorted(paths, key=lambda path: _natural(str(path))):
        try:
            jobs[job.relative_to(folder).as_posix()] = read_summary(job) | {"config": read_config(job)}
        except (PopctrlError, OSError) as error:
            unreadable.append(f"Left out: {error}")
    if not jobs:
        raise PopctrlError(
            " ".join([f"{folder} holds no run and no sweep: no summary.json can be read there.", *unreadable])
        )
    return jobs, unreadable


def _setting(job: Summary, key: str) -> str:
    """What the job was given for a key, or else what its config holds."""
    given = job.get("choices", {}) | job["settings"]
    if key in given:
        return str(given[key])
    value = job["config"]
    for part in key.split("."):
        value = value.get(part, "") if isinstance(value, dict) else ""
    return str(value)


def _rows(jobs: dict[str, Summary]) -> tuple[list[str], list[Row]]:
    keys = dict.fromkeys(key for job in jobs.values() for key in job["settings"])
    swept = {key for job in jobs.values() for key in job.get("swept", [])}
    varied = [key for key in keys if key in swept or len({_setting(job, key) for job in jobs.values()}) > 1]
    # The column `policy` names the row's policy, which may be a baseline.
    columns = {key: "main_policy" if key == "policy" else key for key in varied}
    rows = []
    for name, job in jobs.items():
        base = {"job": name, **{column: _setting(job, key) for key, column in columns.items()}, "status": job["status"]}
        if job["status"] != "finished":
            rows.append(base | {"policy": job.get("policy", ""), "error": job.get("error", "")})
        elif "fit" in job:
            fitted = (pair for key, value in job["fit"]["parameters"].items() for pair in entries(f"fit.{key}", value))
            rows.append(base | {"rmse": job["fit"]["rmse"], **dict(fitted)})
        else:
            for policy, entry in job["policies"].items():
                regrets = {f"regret_{comparator}": value for comparator, value in entry["regret"].items()}
                rows.append(
                    base | {"policy": policy, "total_cost": entry["total_cost"], **regrets, "seconds": entry["seconds"]}
                )
    return list(columns.values()), rows


def _chart(means: dict[tuple[str, ...], dict[str, Estimate]], keys: list[str]) -> bytes:
    from matplotlib.axes import Axes

    from popctrl.reporting.plotting import COLOURS, render

    settings = list(dict.fromkeys(group[:-1] for group in means))
    policies = list(dict.fromkeys(group[-1] for group in means))

    def draw(axes: Sequence[Axes]) -> None:
        for k, policy in enumerate(policies):
            points = [(settings.index(g[:-1]), *m["total_cost"][:2]) for g, m in means.items() if g[-1] == policy]
            places = [place + 0.5 * ((k + 0.5) / len(policies) - 0.5) for place, _, _ in points]
            centres, colour = [mean for _, mean, _ in points], COLOURS[k % len(COLOURS)]
            axes[0].errorbar(centres, places, xerr=[half or 0 for _, _, half in points], fmt="none", ecolor=colour)
            axes[0].plot(centres, places, "os^Dv"[k % 5], color=colour, label=policy)
        step = 1 + len(settings) // 25
        axes[0].set_yticks(range(0, len(settings), step), [", ".join(s)[:40] or "all" for s in settings[::step]])
        axes[0].set(xlabel="total cost", ylabel=", ".join(keys)[:60], ylim=(len(settings) - 0.5, -0.5))

    return render(draw, height=min(8, 2.2 + 0.4 * len(settings)))


def summarise_sweep(folder: Path) -> tuple[Table, int]:
    """Write `results.csv` and `report.html`. Returns the table of means, and the number of unfinished jobs."""
    jobs, unreadable = _jobs(folder)
    varied, rows = _rows(jobs)
    header = list(
        dict.fromkeys(
            ["job", *varied, "policy", "status", *(key for row in rows for key in row if key != "error"), "error"]
        )
    )
    write_csv(folder / "results.csv", header, ([row.get(key, "") for key in header] for row in rows))
    keys = [key for key in varied if key != "seed"]
    measures = [key for key in header[len(varied) + 3 : -1] if key != "seconds"]
    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        if row["status"] == "finished":
            groups[(*(row[key] for key in keys), row.get("policy", ""))].append(row)
    means = {
        group: {
            m: interval(values) for m in measures if (values := [row[m] for row in members if row.get(m) is not None])
        }
        for group, members in groups.items()
    }

    def cell(estimate: Estimate | None) -> str:
        return (
            "-"
            if estimate is None
            else figure(estimate[0]) + ("" if estimate[1] is None else f" \u00b1 {estimate[1]:.3g}")
        )

    unfinished = [
        f"{name}: {job['status']}. {job.get('error', '')}" for name, job in jobs.items() if job["status"] != "finished"
    ]
    table = Table(
        f"{len(jobs) - len(unfinished)} of {len(jobs)} jobs finished",
        [
            *keys,
            "policy",
            "seeds",
            *(measure.replace("regret_", "regret vs ").replace("_cost", " cost") for measure in measures),
        ],
        [[*group, str(len(groups[group])), *(cell(found.get(m)) for m in measures)] for group, found in means.items()],
        ["Means over seeds, with 95% Student intervals where there are several. Regret is a lower bound."],
        labels=len(keys) + 1,
    )
    costed = {group: found for group, found in means.items() if "total_cost" in found}
    commands = dict.fromkeys(job.get("sweep_command") or job["command"] for job in jobs.values())
    write_page(
        folder,
        f"popctrl sweep: {folder.resolve().name}",
        [table],
        {"total cost": _chart(costed, keys)} if costed else {},
        notes=unfinished + unreadable,
        listings={"Repeat it": "\n".join(commands)},
    )
    return Table(table.title, table.header, table.rows, [*table.remarks, *unfinished, *unreadable], table.labels), len(
        unfinished
    )
