"""`Summary`, which is all of `summary.json`, with its reader and writer. This module does not import torch.

The package `results` has the types of each kind of job. A new field needs a default, which older files are read with.
"""

import json
import math
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from popctrl import __version__
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, Severity
from popctrl.storage.files import write
from popctrl.storage.folder import SUMMARY
from popctrl.storage.formats import FORMAT_VERSION, require_format
from popctrl.storage.results.backtest import Scores
from popctrl.storage.results.fit import Estimates
from popctrl.storage.results.run import Results

Status = Literal["starting", "running", "interrupted", "failed", "finished"]


class Origin(Struct, omit_defaults=True):
    """How a job was asked for. One that was put together in Python has no command."""

    title: str
    command: str | None
    sweep_command: str | None
    config_dirs: list[str]
    choices: dict[str, str | list[str] | None]  # each group's option
    settings: dict[str, str]  # the overrides, as typed
    swept: list[str]
    linked: list[str] | None = None  # the keys whose values are interpolated from others
    # A published solution for the figures. It is no part of the config, where it would change the fingerprint.
    reference_curve: str | None = None
    keys_set: list[str] = []  # by the overrides or the preset; the job warns of those that it does not use
    figure_format: str = "png"  # no part of the config either, so that a sweep in another format keeps its jobs


class Filling(Struct):
    """The share of a count that is in after 0, 1, 2... rows, and the relative standard deviation of each."""

    shares: list[float]
    revision: list[float]
    revisions: int | None = None  # if it was learnt, the most revisions that were seen at any one age


class Summary(Struct, omit_defaults=True):
    """All of `summary.json`. In the file, the fields of `origin` and `results` stand at the top level."""

    kind: str
    status: Status
    origin: Origin
    notes: list[Note]
    fingerprint: str | None = None
    inputs: dict[str, str] = {}  # a digest of each input file, by the key that names it
    plugin_code: dict[str, str] = {}  # a digest of each of the plugins' modules, by its name
    plugin_files: dict[str, str] = {}  # a digest of each file that those modules read, by its path
    error: str | None = None
    results: Results | None = None
    fit: Estimates | None = None
    backtest: dict[str, Scores] = {}  # by the periods ahead, the nearest first
    completeness: dict[str, Filling] = {}  # by the title of the series, such as "new I"

    @property
    def objective(self) -> float:
        """The number that a sweeper minimises: the total cost, a fit's RMSE, or a backtest's nearest relative WIS."""
        if self.status != "finished":
            return math.inf
        if self.results is not None:
            return self.results.policies[self.results.policy].total
        score = self.fit.rmse if self.fit else next((s.relative_wis for s in self.backtest.values()), None)
        return math.inf if score is None else score

    @property
    def objective_name(self) -> str:
        """What `objective` measures, in words."""
        if self.results is not None:
            return "total cost"
        return "root mean squared error" if self.fit else "relative WIS"


def as_document(part: Summary | Results) -> dict[str, Any]:
    """Return a summary, or its results alone, as the plain data that the file holds."""
    document = {"format_version": FORMAT_VERSION, "popctrl_version": __version__}
    for key, value in json.loads(msgspec.json.encode(part)).items():
        document |= value if key in ("origin", "results") else {key: value}
    if isinstance(part, Summary):
        # `notes` holds each note as it is printed, which is what programs that read the file expect.
        document["notes"] = [str(note) for note in part.notes]
        document["note_severities"] = [note.severity.value for note in part.notes]
    return document


def results_in(document: dict[str, Any]) -> Results | None:
    # The first release wrote no `comparators` for advice.
    return msgspec.convert({"comparators": {}} | document, Results) if "policies" in document else None


def write_summary(folder: Path, summary: Summary) -> None:
    write(folder / SUMMARY, json.dumps(as_document(summary), indent=2) + "\n")


def amend_summary(folder: Path, **fields: object) -> None:
    """Add fields to a stored summary, and leave the rest as the version that wrote it had it."""
    write(folder / SUMMARY, json.dumps(read_document(folder) | fields, indent=2) + "\n")


def read_document(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        raise PopctrlError(
            f"{folder} is not a run folder: it has no {SUMMARY}. If a run was stopped at once, start it again."
        )
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise PopctrlError(f"{path} is damaged: {error}.") from None
    require_format(path, document)
    return dict(document)


def _severity_by_prefix(text: str) -> Severity:
    if text.startswith("Warning: the curve misses the data"):
        return Severity.CRITICAL
    return Severity.WARNING if text.startswith("Warning: ") else Severity.INFO


def _notes_in(document: dict[str, Any]) -> list[Note]:
    """Return the stored notes. A file without `note_severities` shows them only by how each note begins."""
    texts = msgspec.convert(document.get("notes", []), list[str])
    severities = msgspec.convert(document.get("note_severities", []), list[Severity])
    if len(severities) != len(texts):
        severities = [_severity_by_prefix(text) for text in texts]
    return [
        Note(text if level is Severity.INFO else text.removeprefix("Warning: "), level)
        for text, level in zip(texts, severities, strict=True)
    ]


def summary_in(document: dict[str, Any]) -> Summary:
    parts = {"origin": msgspec.convert(document, Origin), "results": results_in(document), "notes": _notes_in(document)}
    summary = msgspec.convert(document | parts, Summary)
    if summary.results and summary.results.figures and summary.results.figures.ketcheson:
        summary.origin.reference_curve = "ketcheson"  # older files say so only among their figure hints
    return summary


def read_summary(folder: Path) -> Summary:
    try:
        return summary_in(read_document(folder))
    except msgspec.ValidationError as error:
        raise PopctrlError(f"{folder / SUMMARY} is damaged: {error}.") from None
