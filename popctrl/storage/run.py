"""Writes a run's trajectories as CSV files, and opens a whole run folder as a `Run`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch

from popctrl.core.display import Displayed
from popctrl.core.errors import PopctrlError
from popctrl.core.progress import Stage, during
from popctrl.core.report_section import ReportSection
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.configs import read_config
from popctrl.storage.draws import difference_estimate, regret_estimate, total_estimate
from popctrl.storage.files import slug, write, write_numbers
from popctrl.storage.formats import FORMAT_VERSION, require_format
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import STOPPED, STOPPING_STEP, ComparatorTotals, PolicyTotals
from popctrl.storage.sheets import Sheet, interval_cells, interval_columns
from popctrl.storage.summary import read_document, read_summary, results_in


@dataclass(frozen=True)
class Run(Displayed):
    """The results of an experiment, as a run folder holds them.

    The tables of `to_frame` are "trajectories", "totals", "comparators" and "differences".

    Attributes:
        summary: the totals and the notes, as in `summary.json`.
        config: the whole config, as in `config.yaml`.
        trajectories: the trajectory of each policy, by its name.
        comparators: the trajectory of the best policy in hindsight, by the name of its class.
        folder: the run folder, if there is one.
    """

    summary: dict[str, Any]
    config: dict[str, Any]
    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    comparators: dict[str, Trajectory] = field(default_factory=dict)
    folder: Path | None = None

    @cached_property
    def results(self) -> Results:
        results = results_in(self.summary)
        if results is None:
            raise PopctrlError("This folder holds no trajectories: it is a fit or a backtest, or its run never began.")
        for entries, runs in ((results.policies, self.trajectories), (results.comparators, self.comparators)):
            for name, run in runs.items():
                if results.replicates > 1 and not entries[name].replicate_totals:  # early releases did not store them
                    entries[name].replicate_totals = run.costs.sum(1).tolist()
        return results


def _columns(results: Results) -> list[str]:
    states, controls = results.state_names, results.control_names
    columns = ["replicate", "t", *(f"x_{n}" for n in states), *(f"u_{n}" for n in controls), "gamma", "cost"]
    return columns + [f"y_{n}" for n in results.observable_names]


def _rows_by_replicate(trajectory: Trajectory) -> Iterator[list[list[float]]]:
    parts = [trajectory.states, trajectory.controls, trajectory.gamma[..., None], trajectory.costs[..., None]]
    parts += [values[..., None] for values in trajectory.observables.values()]
    for replicate in range(len(trajectory.costs)):
        steps = torch.cat([part[replicate] for part in parts], -1).tolist()
        yield [[replicate, t, *row] for t, row in enumerate(steps, 1)]


def _stacked(results: Results, label: str, trajectories: Mapping[str, Trajectory]) -> Sheet:
    can_stop = any(each.stopping_step is not None for each in trajectories.values())

    def rows() -> Iterator[list[object]]:
        for name, each in trajectories.items():
            for k, block in enumerate(_rows_by_replicate(each)):
                at = math.inf if each.stopping_step is None else float(each.stopping_step[k])
                yield from ([name, *row, *[t >= at] * can_stop] for t, row in enumerate(block, 1))

    return Sheet([label, *_columns(results), *["stopped"] * can_stop], rows())


def _totals(results: Results) -> Sheet:
    regrets = [f"regret_{name}" for name in results.comparators]

    def row(name: str, entry: PolicyTotals) -> list[object]:
        figures = [entry.total_cost, entry.standard_error, *map(entry.fair_regret.get, results.comparators)]
        numbers = (math.nan if value is None else value for value in figures)
        found = [total_estimate(results, entry), *(regret_estimate(results, name, c) for c in results.comparators)]
        ends = (end for each in found for end in interval_cells(each)[1:])
        return [name, *numbers, len(entry.violations), entry.steps, entry.seconds, *ends, *_stop_cells(entry)]

    header = ["policy", "total_cost", "standard_error", *regrets, "limits_broken", "steps", "seconds"]
    header += [end for measure in ("total_cost", *regrets) for end in interval_columns(measure)[1:]]
    header += [STOPPED, STOPPING_STEP] * any(entry.stopping for entry in results.policies.values())
    return Sheet(header, (row(name, entry) for name, entry in results.policies.items()))


def _stop_cells(entry: PolicyTotals) -> list[float]:
    return [] if entry.stopping is None else [entry.stopping.share, entry.stopping.step or math.nan]


def _differences(results: Results) -> Sheet:
    rows = ([*pair, *interval_cells(difference_estimate(results, *pair))] for pair in combinations(results.policies, 2))
    return Sheet(["policy", "against", *interval_columns("difference")], rows)


def run_sheets(run: Run) -> dict[str, Sheet]:
    """Return the tables of `Run.to_frame`, by name."""
    return {
        "trajectories": _stacked(run.results, "policy", run.trajectories),
        "totals": _totals(run.results),
        "comparators": _stacked(run.results, "comparator", run.comparators),
        "differences": _differences(run.results),
    }


def _path(folder: Path, subfolder: str, name: str) -> Path:
    return folder / subfolder / f"{slug(name)}.csv"


def write_trajectories(folder: Path, run: Run) -> None:
    with during(Stage("the trajectories", len(run.trajectories) + len(run.comparators))) as stage:
        for subfolder, trajectories in (("trajectories", run.trajectories), ("comparators", run.comparators)):
            for name, trajectory in trajectories.items():
                write_numbers(_path(folder, subfolder, name), _columns(run.results), _rows_by_replicate(trajectory))
                stage.count()
    for name, trajectory in run.trajectories.items():
        if trajectory.sections:
            stored = _StoredSections(FORMAT_VERSION, tuple(trajectory.sections))
            write(_sections_path(folder, name), msgspec.json.encode(stored))


class _StoredSections(msgspec.Struct):
    """A file of the folder `policies`. It has a policy's sections with their panels, so they can be drawn again."""

    format_version: int
    sections: tuple[ReportSection, ...]


def _sections_path(folder: Path, name: str) -> Path:
    return folder / "policies" / f"{slug(name)}.json"


def _read_sections(path: Path) -> tuple[ReportSection, ...]:
    try:
        document = msgspec.json.decode(path.read_bytes())
        require_format(path, document)
        return msgspec.convert(document, _StoredSections).sections
    except (OSError, msgspec.DecodeError) as error:
        raise PopctrlError(f"{path} is missing or damaged: {error}") from None


def _read_trajectory(path: Path, results: Results, totals: PolicyTotals | ComparatorTotals) -> Trajectory:
    shape = (results.replicates, totals.steps, len(_columns(results)))
    try:
        with during(Stage(f"reading {path}")):
            cells = np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8").reshape(shape)
    except (OSError, ValueError) as error:
        raise PopctrlError(f"{path} is missing or damaged: {error}") from None
    sizes = [2, len(results.state_names), len(results.control_names), 2, len(results.observable_names)]
    _, states, controls, gamma_and_costs, observed = torch.from_numpy(cells).split(sizes, -1)
    parts = states, controls, gamma_and_costs[..., 0], gamma_and_costs[..., 1]
    observables = dict(zip(results.observable_names, observed.unbind(-1), strict=True))
    search, at = totals.search and totals.search.value, None
    if totals.stopping is not None:
        at = states.new_tensor([step or math.inf for step in totals.stopping.steps])
    return Trajectory(*parts, totals.seconds, search, observables=observables, stopping_step=at)


def load_run(folder: str | Path) -> Run:
    """Open a run folder, finished or not. Nothing in it is executed."""
    folder = Path(folder)
    results = read_summary(folder).results
    run = Run(read_document(folder), read_config(folder), folder=folder)
    if results is not None:
        for name, policy in results.policies.items():
            played = _read_trajectory(_path(folder, "trajectories", name), results, policy)
            sections = _read_sections(_sections_path(folder, name)) if policy.sections else ()
            run.trajectories[name] = replace(played, sections=sections)
        for name, best in results.comparators.items():
            run.comparators[name] = _read_trajectory(_path(folder, "comparators", name), results, best)
    return run
