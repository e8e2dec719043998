"""Trajectories in a run folder, and the folder opened as a whole."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from popctrl.core.errors import PopctrlError
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.configs import read_config
from popctrl.storage.files import slug, write_csv
from popctrl.storage.summary import Results, Totals, read_document, read_summary, results_in


@dataclass(frozen=True)
class Run:
    """What a run folder holds: `summary.json`, `config.yaml`, and the trajectories of policies and comparators."""

    summary: dict[str, Any]
    config: dict[str, Any]
    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    comparators: dict[str, Trajectory] = field(default_factory=dict)
    folder: Path | None = None

    @cached_property
    def results(self) -> Results:
        results = results_in(self.summary)
        if results is None:
            raise PopctrlError(
                "This folder holds no trajectories: it is a fit's or a backtest's, or its run never began."
            )
        return results


def _columns(results: Results) -> list[str]:
    states, controls = results.state_names, results.control_names
    return ["replicate", "t", *(f"x_{n}" for n in states), *(f"u_{n}" for n in controls), "gamma", "cost"]


def _rows(trajectory: Trajectory) -> Iterator[list[float]]:
    parts = [trajectory.states, trajectory.controls, trajectory.gamma[..., None], trajectory.costs[..., None]]
    for replicate in range(len(trajectory.costs)):
        for t, row in enumerate(torch.cat([part[replicate] for part in parts], -1).tolist(), 1):
            yield [replicate, t, *row]


def _path(folder: Path, subfolder: str, name: str) -> Path:
    return folder / subfolder / f"{slug(name)}.csv"


def write_trajectories(folder: Path, run: Run) -> None:
    for subfolder, trajectories in (("trajectories", run.trajectories), ("comparators", run.comparators)):
        for name, trajectory in trajectories.items():
            write_csv(_path(folder, subfolder, name), _columns(run.results), _rows(trajectory), numeric=True)


def _read_trajectory(path: Path, results: Results, totals: Totals) -> Trajectory:
    shape = (results.replicates, totals.steps, len(_columns(results)))
    try:
        cells = np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8").reshape(shape)
    except (OSError, ValueError) as error:
        raise PopctrlError(f"{path} is missing or damaged: {error}") from None
    d = len(results.state_names)
    table = torch.from_numpy(cells)
    return Trajectory(table[..., 2 : 2 + d], table[..., 2 + d : -2], table[..., -2], table[..., -1], totals.seconds)


def load_run(folder: str | Path) -> Run:
    """Open a run folder, finished or not. Nothing in it is executed."""
    folder = Path(folder)
    results = read_summary(folder).results
    run = Run(read_document(folder), read_config(folder), folder=folder)
    if results is not None:
        for name, policy in results.policies.items():
            run.trajectories[name] = _read_trajectory(_path(folder, "trajectories", name), results, policy)
        for name, best in results.comparators.items():
            run.comparators[name] = _read_trajectory(_path(folder, "comparators", name), results, best)
    return run
