"""Writes TensorBoard's event files: a run of curves for each policy, and one more run for the totals and figures.

The policies' runs use the same tags, so that their curves overlay. This module writes the events itself, one for each
step. That is many times faster than one for each scalar, and a full disk is noticed at once, not in another thread.
"""

import hashlib
import math
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import google_crc32c
import torch
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary

from popctrl.storage.configs import as_text, leaves
from popctrl.storage.files import slug
from popctrl.storage.run import Run
from popctrl.storage.summary import Origin

_MOST_POINTS = 1000  # TensorBoard itself keeps no more of a curve
_LONGEST_SETTING = 100
_ALWAYS_TEXT = ("experiment", "dynamics", "cost", "disturbance", "policy", "optimizer", "baselines", "comparators")
_NO_HPARAMS = ("figures", "tensorboard", "checkpoint_seconds", "threads", "moving_average", "baseline_configs", "draws")


class Board:
    """A `Board` writes the event files of one run folder.

    `kept` gives the length of each file at the last checkpoint. What came later is cut off, so
    that a resumed curve does not double back.
    """

    def __init__(self, folder: Path, horizon: int, kept: Mapping[str, int]) -> None:
        self.root, self.horizon = folder / "tb", horizon
        self.stride = -(-horizon // _MOST_POINTS)
        self._files: dict[str, IO[bytes]] = {}
        self._last_scalars: tuple[list[str], Event, list[Summary.Value]] = [], Event(summary=Summary()), []
        self._flushed = time.monotonic()
        for path in self.root.glob("*/events.out.tfevents.*"):
            length = kept.get(path.relative_to(self.root).as_posix())
            if length is None:
                path.unlink()
            elif path.stat().st_size > length:
                with path.open("r+b") as file:
                    file.truncate(length)

    def _write(self, run: str, step: int, **content: Any) -> None:
        self._append(run, step, Event(**content))

    def _append(self, run: str, step: int, event: Event) -> None:
        if run not in self._files:
            path = self.root / slug(run) / f"events.out.tfevents.{time.time_ns()}.popctrl"
            path.parent.mkdir(parents=True, exist_ok=True)
            self._files[run] = path.open("wb")
            self._write(run, 0, file_version="brain.Event:2")
        event.wall_time, event.step = time.time(), step
        self._files[run].write(_record(event.SerializeToString()))
        if time.monotonic() - self._flushed > 1:
            self.flush()

    def restart(self, run: str, step: int) -> None:
        """Tell a TensorBoard that is already watching to drop the run's events from this step on."""
        self._write(run, step, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, run: str, step: int, values: Mapping[str, float]) -> None:
        """Write one step of these curves. The last event is filled anew if it has the same tags, which is faster."""
        tags, event, entries = self._last_scalars
        if tags != list(values):
            event = Event(summary=Summary(value=[{"tag": tag} for tag in values]))
            self._last_scalars = _, _, entries = list(values), event, list(event.summary.value)
        for entry, value in zip(entries, values.values(), strict=True):
            entry.simple_value = value
        self._append(run, step, event)

    def is_logged(self, step: int) -> bool:
        return step % self.stride == 0 or step in (1, self.horizon)

    def curves(self, run: str, series: Mapping[str, torch.Tensor]) -> None:
        """Write the mean over replicates of each whole curve in `series`, which are shaped (replicates, steps)."""
        means = {tag: values.mean(0).tolist() for tag, values in series.items()}
        for step in filter(self.is_logged, range(1, self.horizon + 1) if means else ()):
            self.scalars(run, step, {tag: values[step - 1] for tag, values in means.items()})

    def conclude(self, run: Run, origin: Origin, versions: Mapping[str, str], pictures: Mapping[str, bytes]) -> None:
        """Write the regrets, the totals and the figures, which are known only when the run has ended.

        `versions` holds the digests of the plugins' code and files.
        """
        feasible = {name: run.comparators[name] for name in run.results.feasible_comparators}
        for name, trajectory in run.trajectories.items():
            regrets = {f"regret/{c}": (trajectory.costs - best.costs).cumsum(1) for c, best in feasible.items()}
            self.curves(name, regrets)
        main = run.results.policies[run.results.policy]
        # TensorBoard sorts the metrics by name, so the total cost comes first.
        regret = {f"total_regret_{c}": value for c, value in main.regret.items() if value is not None}
        self._hyperparameters(_settings(run, origin), {"total_cost": main.total, **regret}, versions)
        for name, png in pictures.items():
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
            self._write("totals", 0, summary=Summary(value=[{"tag": f"figures/{name}", "image": image}]))

    def _hyperparameters(
        self, settings: Mapping[str, str | float], metrics: Mapping[str, float], versions: Mapping[str, str]
    ) -> None:
        """Write the run's row of the HParams tab. No experiment is declared, so the tab shows every run's columns."""
        from tensorboard.plugins.hparams import summary_v2

        # TensorBoard merges rows of the same name, so the name holds the folder's whole path. It also cuts long names
        # short, so the path is written backwards.
        row = " in ".join(reversed(self.root.parent.resolve().parts))
        if versions:  # a sweep fills the same folder again after a plugin is edited
            digest = hashlib.sha256(repr(sorted(versions.items())).encode()).hexdigest()[:8]
            row, settings = f"{row} ({digest})", {**settings, "plugins": digest}
        self._write("totals", 0, summary=summary_v2.hparams_pb(dict(settings), trial_id=row))
        self.scalars("totals", self.horizon, metrics)

    def flush(self) -> None:
        self._flushed = time.monotonic()
        for file in self._files.values():
            file.flush()

    def lengths(self) -> dict[str, int]:
        self.flush()
        paths = self.root.glob("*/events.out.tfevents.*")
        return {path.relative_to(self.root).as_posix(): path.stat().st_size for path in paths}

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()


def _record(data: bytes) -> bytes:
    """Frame `data` as a TFRecord. TensorBoard's own writer sums in pure Python, which takes longer than the run."""
    length = struct.pack("<Q", len(data))
    return length + _checksum(length) + data + _checksum(data)


def _checksum(data: bytes) -> bytes:
    """Return the masked CRC-32C that follows each part of a TFRecord."""
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _settings(run: Run, origin: Origin) -> dict[str, str | float]:
    """Return the columns of the HParams tab: every key of the config, typed or not, and each group's option.

    TensorBoard cannot sort or filter a column that mixes numbers and text, and a run cannot know what the others hold.
    So a null is left blank, and any other value that is no finite number goes in a column `<key> (text)`.
    """
    found = leaves({key: value for key, value in run.config.items() if key not in _NO_HPARAMS})
    found = {key.removesuffix("._target_"): value for key, value in found.items()} | origin.choices
    found["policy"] = found.pop("policy_name")
    columns: dict[str, str | float] = {}
    for key, value in found.items():
        if type(value) in (int, float) and math.isfinite(value):
            columns[key] = float(value)
        elif value is not None:
            columns[key if key in _ALWAYS_TEXT else f"{key} (text)"] = as_text(value)[:_LONGEST_SETTING]
    return columns
