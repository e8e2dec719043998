"""`benchmark.json` says which jobs of a folder make up a benchmark. This module does not import torch."""

import json
from pathlib import Path

import msgspec
from msgspec import Struct

from popctrl.core.errors import PopctrlError
from popctrl.storage.files import write
from popctrl.storage.formats import FORMAT_VERSION, require_format

PLAN = "benchmark.json"


class PlannedProblem(Struct):
    """A problem of the suite. A job is named by its folder, and a candidate by its label."""

    name: str
    group: str
    reference: str | None  # the job of popctrl's policies and the offline optimum; None if no candidate can play
    jobs: dict[str, str]  # of each candidate that plays
    refusals: dict[str, str]  # the reason of each candidate that cannot


class Plan(Struct):
    """The last benchmark that was begun in a folder. Its candidates are the policies that the user asked to rank."""

    command: str
    candidates: list[str]
    draws: int
    problems: list[PlannedProblem]
    suite_size: int  # the number of problems in the whole suite
    shared_marks: dict[str, list[str]]
    figure_format: str = "png"


def holds_benchmark(folder: Path) -> bool:
    return (folder / PLAN).exists()


def write_plan(folder: Path, plan: Plan) -> None:
    write(folder / PLAN, json.dumps({"format_version": FORMAT_VERSION, **msgspec.to_builtins(plan)}, indent=2) + "\n")


def read_plan(folder: Path) -> Plan:
    path = folder / PLAN
    try:
        require_format(path, document := msgspec.json.decode(path.read_bytes()))
        return msgspec.convert(document, Plan)
    except msgspec.DecodeError as error:
        raise PopctrlError(f"{path} is damaged: {error}. Run the benchmark's command again to write it anew.") from None
