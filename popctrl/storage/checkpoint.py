"""Reads and writes `checkpoint.pt`, from which a run is resumed. Loading one never runs code from the file."""

import io
import pickle
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import torch
from torch.serialization import get_unsafe_globals_in_checkpoint, safe_globals

from popctrl.core.notes import warn
from popctrl.core.randomness import GlobalState
from popctrl.core.report_section import ReportSection
from popctrl.hindsight.comparator import Comparator
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.files import write
from popctrl.storage.folder import CHECKPOINT, UnusableCheckpoint
from popctrl.storage.formats import FORMAT_VERSION, require_format

_SECTIONS = tuple[ReportSection, ...]
_PLAIN_DATA = "A policy's state may hold tensors, NumPy arrays, numbers and text, in lists and dicts."


def _plain_dtype(*arguments: Any) -> np.dtype[Any]:
    dtype = np.dtype(*arguments)
    if dtype.kind not in "biufcSU":
        raise pickle.UnpicklingError(f"a NumPy array of the type {dtype}")
    return dtype


def _numpy_globals() -> list[Any]:
    """Return the globals that unpickle NumPy's numbers and text. Arrays of objects are not allowed."""
    rebuild, scalar = np.zeros(0).__reduce__()[0], np.float64(0).__reduce__()[0]

    def empty_array(*_: Any) -> np.ndarray:
        return np.zeros(0)

    def no_bytes() -> bytes:
        return b""

    return [
        (no_bytes, "builtins.bytes"),  # the data of an empty array. The real `bytes` could be told to fill the memory.
        (empty_array, f"{rebuild.__module__}._reconstruct"),
        (empty_array, "numpy.ndarray"),
        # The class must be known for an array to be filled. No file can spell this name, so none can call it.
        (np.ndarray, "\n"),
        (_plain_dtype, "numpy.dtype"),
        scalar,
        *{type(np.dtype(code)) for code in "?bhilqBHILQefdgFDGSU"},
    ]


def _load(content: bytes) -> Any:
    """Load a checkpoint's bytes. Anything but plain data raises an `UnpicklingError` that names what was found."""
    with safe_globals(_numpy_globals()):
        if foreign := get_unsafe_globals_in_checkpoint(io.BytesIO(content)):
            raise pickle.UnpicklingError(", ".join(sorted(foreign)))
        try:
            return torch.load(io.BytesIO(content), weights_only=True)
        except pickle.UnpicklingError:
            raise pickle.UnpicklingError("objects other than plain data") from None


def _loads_again(content: bytes) -> bool:
    try:
        if get_unsafe_globals_in_checkpoint(io.BytesIO(content)):  # tensors alone need no trial
            _load(content)
    except pickle.UnpicklingError:
        return False
    return True


def _read(path: Path) -> Any:
    content = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # torch does not verify the checksums that it writes
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        return _load(content)
    except pickle.UnpicklingError as found:
        raise UnusableCheckpoint(
            f"{path} is whole, but holds {found}, which is not safe to load. {_PLAIN_DATA}"
        ) from None
    except Exception:  # zip and torch fail in many ways on a cut file
        raise UnusableCheckpoint(f"{path} is truncated or damaged.") from None


@dataclass
class Checkpoint:
    """The trajectories so far. If `policy_state` is set, the last one is unfinished and belongs to that state.

    `comparators` holds those whose search in hindsight has ended.
    """

    trajectories: dict[str, Trajectory] = field(default_factory=dict)
    policy_state: dict[str, Any] | None = None
    event_files: dict[str, int] = field(default_factory=dict)
    random_state: GlobalState | None = None
    comparators: dict[str, Comparator] = field(default_factory=dict)

    def save(self, folder: Path, fingerprint: str) -> None:
        """Write the checkpoint. If the policy's state could not be loaded again, leave out that state and its steps."""
        content = _serialised(self, fingerprint)
        if self.policy_state and (content is None or not _loads_again(content)):
            *finished, (unfinished, _) = self.trajectories.items()
            warn(f"if this run stops, {unfinished} will begin again from its first step. {_PLAIN_DATA}")
            content = _serialised(Checkpoint(dict(finished), None, self.event_files), fingerprint)
        assert content is not None
        write(folder / CHECKPOINT, content)

    @classmethod
    def load(cls, folder: Path, fingerprint: str) -> "Checkpoint":
        """Return the folder's checkpoint, or an empty one if the run has written none."""
        path = folder / CHECKPOINT
        if not path.exists():
            return cls()
        stored = _read(path)
        require_format(path, stored)
        if stored.get("fingerprint") != fingerprint:
            raise UnusableCheckpoint(f"{path} belongs to another config, or an input file has changed since.")
        trajectories = {name: _trajectory(parts) for name, parts in stored["trajectories"].items()}
        comparators = {
            name: Comparator(**parts | {"trajectory": _trajectory(parts["trajectory"])})
            for name, parts in stored.get("comparators", {}).items()
        }
        return cls(trajectories, stored["policy_state"], stored["event_files"], stored.get("random_state"), comparators)


def _trajectory(parts: dict[str, Any]) -> Trajectory:
    sections = msgspec.json.decode(parts.pop("sections", "[]"), type=_SECTIONS)
    return Trajectory(**parts, sections=sections)


def _fields(part: Any) -> Any:
    """Return a trajectory or a comparator as a dict. Tensors are cloned, or a view would bring all its storage."""
    if isinstance(part, Trajectory | Comparator):
        # The observables follow from the states.
        left_out = ["observables"] + ["requested"] * (getattr(part, "requested", None) is None)
        kept = {key: _fields(value) for key, value in vars(part).items() if key not in left_out}
        sections = kept.pop("sections", ())
        return kept | ({"sections": msgspec.json.encode(sections).decode()} if sections else {})
    return part.clone() if isinstance(part, torch.Tensor) else part


def _serialised(checkpoint: Checkpoint, fingerprint: str) -> bytes | None:
    """Return the checkpoint's bytes, or None if something in it cannot be pickled."""
    whole = {"format_version": FORMAT_VERSION, "fingerprint": fingerprint, **vars(checkpoint)}
    for key in ("trajectories", "comparators"):
        whole[key] = {name: _fields(part) for name, part in getattr(checkpoint, key).items()}
    buffer = io.BytesIO()
    try:
        torch.save(whole, buffer)
    except (AttributeError, TypeError, pickle.PicklingError):
        return None
    return buffer.getvalue()
