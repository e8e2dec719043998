"""Writes and reads TensorBoard's event files. This module does not import torch.

It writes the events itself, one for each step. That is many times faster than one for each scalar, and a full disk is
noticed at once, not in another thread.
"""

import struct
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import google_crc32c
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary

from popctrl.core.errors import PopctrlError
from popctrl.storage.files import slug

OF_A_JOB = "tb"  # the subfolder that holds a job's runs
FILES = "events.out.tfevents.*"
Curves = dict[str, dict[int, float]]  # by tag, and then by step
_HEAD, _CHECKSUM = 12, 4  # the bytes before a record's data, and after it


class EventWriter:
    """Appends events to a new file for each of TensorBoard's runs, which are the subfolders of `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._files: dict[str, IO[bytes]] = {}
        self._last_scalars: tuple[list[str], Event, list[Summary.Value]] = [], Event(summary=Summary()), []
        self._flushed = time.monotonic()

    def folder_of(self, run: str) -> Path:
        return self.root / slug(run)

    def write(self, run: str, step: int, **content: Any) -> None:
        self._append(run, step, Event(**content))

    def _append(self, run: str, step: int, event: Event) -> None:
        if run not in self._files:
            path = self.folder_of(run) / f"events.out.tfevents.{time.time_ns()}.popctrl"
            path.parent.mkdir(parents=True, exist_ok=True)
            self._files[run] = path.open("wb")
            self.write(run, 0, file_version="brain.Event:2")
        event.wall_time, event.step = time.time(), step
        self._files[run].write(_record(event.SerializeToString()))
        if time.monotonic() - self._flushed > 1:
            self.flush()

    def restart(self, run: str, step: int) -> None:
        """Tell a TensorBoard that is already watching to drop the run's events from this step on."""
        self.write(run, step, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, run: str, step: int, values: Mapping[str, float]) -> None:
        """Write one step of these curves. The last event is filled anew if it has the same tags, which is faster."""
        tags, event, entries = self._last_scalars
        if tags != list(values):
            event = Event(summary=Summary(value=[{"tag": tag} for tag in values]))
            self._last_scalars = _, _, entries = list(values), event, list(event.summary.value)
        for entry, value in zip(entries, values.values(), strict=True):
            entry.simple_value = value
        self._append(run, step, event)

    def flush(self) -> None:
        self._flushed = time.monotonic()
        for file in self._files.values():
            file.flush()

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()


def read_curves(job: Path, run: str, prefixes: tuple[str, ...]) -> Curves:
    """Return those curves of a job's run whose tags begin with one of the prefixes. A step's last value counts."""
    curves: Curves = defaultdict(dict)
    for path in sorted((job / OF_A_JOB / slug(run)).glob(FILES)):
        for event in map(Event.FromString, _records_in(path)):
            for value in event.summary.value:
                if value.tag.startswith(prefixes):
                    curves[value.tag][event.step] = value.simple_value
    return dict(curves)


def _records_in(path: Path) -> Iterator[bytes]:
    content, at = path.read_bytes(), 0
    while at < len(content):
        end = at + _HEAD + int.from_bytes(content[at : at + 8], "little")
        data = content[at + _HEAD : end]
        if content[end : end + _CHECKSUM] != _checksum(data):
            raise PopctrlError(f"{path} is damaged.")
        yield data
        at = end + _CHECKSUM


def _record(data: bytes) -> bytes:
    """Frame `data` as a TFRecord. TensorBoard's own writer sums in pure Python, which takes longer than the run."""
    length = struct.pack("<Q", len(data))
    return length + _checksum(length) + data + _checksum(data)


def _checksum(data: bytes) -> bytes:
    """Return the masked CRC-32C that follows each part of a TFRecord."""
    crc = google_crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
