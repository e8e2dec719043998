"""Trajectories and checkpoints in a run folder."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from popctrl.core.errors import PopctrlError
from popctrl.reporting.files import slug, write, write_csv
from popctrl.reporting.folder import FORMAT_VERSION, Summary, read_config, read_summary, require_format
from popctrl.simulation.trajectory import Trajectory

_SECTIONS = {"policies": "trajectories", "comparators": "comparators"}


@dataclass(frozen=True)
class Run:
    """What a run folder holds: `summary.json`, `config.yaml`, and the trajectories of policies and comparators."""

    summary: Summary
    config: dict[str, Any]
    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    comparators: dict[str, Trajectory] = field(default_factory=dict)


def _columns(summary: Summary) -> list[str]:
    states, controls = summary["state_names"], summary["control_names"]
    return ["replicate", "t", *(f"x_{n}" for n in states), *(f"u_{n}" for n in controls), "gamma", "cost"]


def _rows(trajectory: Trajectory) -> Iterator[list[float]]:
    parts = [trajectory.states, trajectory.controls, trajectory.gamma[..., None], trajectory.costs[..., None]]
    for replicate in range(len(trajectory.costs)):
        for t, row in enumerate(torch.cat([part[replicate] for part in parts], -1).tolist(), 1):
            yield [replicate, t, *row]


def write_trajectories(folder: Path, run: Run) -> None:
    for subfolder, trajectories in zip(_SECTIONS.values(), (run.trajectories, run.comparators), strict=True):
        for name, trajectory in trajectories.items():
            write_csv(folder / subfolder / f"{slug(name)}.csv", _columns(run.summary), _rows(trajectory), numeric=True)


def _read_trajectory(path: Path, summary: Summary, entry: Mapping[str, Any]) -> Trajectory:
    shape = (summary["replicates"], entry["steps"], len(_columns(summary)))
    try:
        cells = np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8").reshape(shape)
    except (OSError, ValueError) as error:
        raise PopctrlError(f"{path} is missing or damaged: {error}") from None
    d = len(summary["state_names"])
    table = torch.from_numpy(cells)
    return Trajectory(table[..., 2 : 2 + d], table[..., 2 + d : -2], table[..., -2], table[..., -1], entry["seconds"])


def load_run(folder: str | Path) -> Run:
    """Open a run folder, finished or not. Nothing in it is executed."""
    folder = Path(folder)
    summary = read_summary(folder)
    found = [
        {
            name: _read_trajectory(folder / subfolder / f"{slug(name)}.csv", summary, entry)
            for name, entry in summary.get(section, {}).items()
        }
        for section, subfolder in _SECTIONS.items()
    ]
    return Run(summary, read_config(folder), *found)


@dataclass
class Checkpoint:
    """The trajectories so far. If `policy_state` is set, the last one is unfinished and belongs to that state."""

    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    policy_state: dict[str, Any] | None = None
    event_files: dict[str, int] = field(default_factory=dict)

    def save(self, folder: Path, fingerprint: str) -> None:
        plain = {
            name: {key: part.clone() if isinstance(part, torch.Tensor) else part for key, part in vars(run).items()}
            for name, run in self.trajectories.items()
        }
        buffer = io.BytesIO()
        torch.save(
            {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, **vars(self), "trajectories": plain}, buffer
        )
        write(folder / "checkpoint.pt", buffer.getvalue())

    @classmethod
    def load(cls, folder: Path, fingerprint: str) -> "Checkpoint":
        """The folder's checkpoint, or an empty one if the run never got so far."""
        path = folder / "checkpoint.pt"
        if not path.exists():
            return cls()
        way_out = "Delete it, and `popctrl resume` will begin the run again."
        try:
            # torch does not verify the checksums that it writes.
            with zipfile.ZipFile(path) as archive:
                stored = None if archive.testzip() else torch.load(path, weights_only=True)
        except Exception:  # zip and pickle fail in many ways on a cut file
            stored = None
        if stored is None:
            raise PopctrlError(f"{path} is truncated or damaged. {way_out}")
        require_format(path, stored)
        if stored.get("fingerprint") != fingerprint:
            raise PopctrlError(f"{path} belongs to another config, or an input file has changed since. {way_out}")
        trajectories = {name: Trajectory(**parts) for name, parts in stored["trajectories"].items()}
        return cls(trajectories, stored["policy_state"], stored["event_files"])
