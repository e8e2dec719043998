"""Finds the keys in which the jobs of a sweep's folder differ. This module does not import torch.

The command line does not show them all: between two sweeps into one folder, a preset, an input file or a plugin
may have been edited.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from popctrl.storage.configs import Document, as_text, keys_overlap, leaves
from popctrl.storage.plugin_code import target_modules
from popctrl.storage.summary import Summary

Column = list[str]  # a key's value in each job
VERSIONS = (".code", ".contents")  # the endings of the columns that hold digests
WHERE = "data.where."  # and a column's name make the key that chooses a table's rows, such as a region's
# A change in one of these keys explains changes in others: each brings settings, and may choose those after it.
_STRUCTURE = ("experiment", "dynamics", "disturbance", "cost", "policy", "optimizer", "baselines", "comparators")


@dataclass(frozen=True)
class StoredJob:
    name: str
    summary: Summary
    config: Document

    @property
    def seed(self) -> int:
        return self.config.get("seed", 0)

    @property
    def replicates(self) -> int:
        return 1 if self.summary.results is None else self.summary.results.replicates

    @cached_property
    def values(self) -> dict[str, str]:
        """Each group's option, each value of the config that is not null, and a digest of each input file."""
        found = leaves(self.config) | self.summary.origin.choices
        found |= {f"{key}.contents": digest for key, digest in self.summary.inputs.items()}
        return {key: as_text(value) for key, value in found.items() if value is not None}

    @cached_property
    def versions(self) -> dict[str, str]:
        """A digest of each of the plugins' modules, and of each file that they read. Early releases stored none."""
        modules = self.summary.plugin_code or dict.fromkeys(target_modules(self.config), "unknown")
        files = {f"{path}.contents": digest for path, digest in self.summary.plugin_files.items()}
        return {f"{name}.code": digest for name, digest in modules.items()} | files

    @cached_property
    def linked(self) -> list[str]:
        """The keys whose values are interpolated from other keys."""
        origin = self.summary.origin
        if origin.linked is not None:
            return origin.linked
        # The first release did not record them.
        by_default = [key for key in ("hindsight.memory", "hindsight.tau") if key not in origin.settings]
        return by_default + [key for key, text in origin.settings.items() if "${" in text]

    def typed(self, key: str) -> str:
        """Return the value that the command line gave for a key, or else the value in the config."""
        typed = self.summary.origin.settings.get(key, self.values.get(key, ""))
        return self.values.get(key, typed) if key.startswith(WHERE) else typed  # a label has no quotes there


def varied_columns(jobs: Sequence[StoredJob]) -> dict[str, Column]:
    """Return each job's value for the swept keys, and for any other key that varies in a way they do not explain."""
    swept = dict.fromkeys(key for job in jobs for key in job.summary.origin.swept)
    columns = {key: [job.typed(key) for job in jobs] for key in swept}
    finished = [k for k, job in enumerate(jobs) if job.summary.status == "finished"]
    for key in dict.fromkeys(key for k in finished for key in jobs[k].versions):
        if len({jobs[k].versions.get(key) for k in finished} - {None}) > 1:
            columns[key] = [job.versions.get(key, "") for job in jobs]

    def add_unless_explained(key: str, column: Column, by: Iterable[str], among: Sequence[int] = finished) -> None:
        cells, causes = defaultdict(set), [columns[cause] for cause in by]
        for k in among:
            cells[tuple(cause[k] for cause in causes)].add(column[k])
        if any(len(values) > 1 for values in cells.values()):
            columns[key] = column

    keys = dict.fromkeys([*_STRUCTURE, *(key for k in finished for key in jobs[k].values)])
    stored = {key: [job.values.get(key, "") for job in jobs] for key in keys}
    stored = {key: column for key, column in stored.items() if len(set(column)) > 1}
    for key, column in stored.items():
        # A value that is interpolated, as from the seed, varies with its source.
        own = [k for k in finished if not any(keys_overlap(key, link) for link in jobs[k].linked)]
        add_unless_explained(key, column, [c for c in columns if c in _STRUCTURE or keys_overlap(key, c)], own)
    # Add whatever it takes to tell apart any two different jobs that still have the same columns.
    for key, column in (stored | {"config": [(job.summary.fingerprint or "")[:8] for job in jobs]}).items():
        add_unless_explained(key, column, list(columns), [k for k in finished if column[k] or key != "config"])
    return columns
