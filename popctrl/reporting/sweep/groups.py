"""Groups the rows of a sweep that differ only in their draws. This module does not import torch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from popctrl.core.intervals import MeanEstimate, Sample, estimate
from popctrl.reporting.sweep.rows import Row
from popctrl.storage.draws import lacks_draws
from popctrl.storage.plugin_code import target_modules
from popctrl.storage.results.run import Results


@dataclass(frozen=True, eq=False)
class Group:
    """One policy under one setting of the varied keys, with a finished row for each seed."""

    setting: dict[str, str]
    policy: str
    rows: Sequence[Row]
    _samples: dict[str, Sample | None] = field(default_factory=dict)

    def sample(self, measure: str) -> Sample | None:
        """Return a measure in each draw. If some row lacks it there is none, as the rest would be a biased sample."""
        if measure not in self._samples:
            parts = [row.sample(measure) for row in self.rows]
            merged = {draw: value for part in parts for draw, value in (part or {}).items()}
            self._samples[measure] = merged if all(parts) else None
        return self._samples[measure]

    def estimate(self, measure: str) -> MeanEstimate | None:
        sample = self.sample(measure)
        return None if sample is None else estimate(sample, self.by_seed)

    @cached_property
    def by_seed(self) -> bool:
        """Whether the replicates of a seed count as one observation, as the seed may set something they share.

        It does if a key follows it, as with `dynamics.seed=${seed}`. A plugin may draw its weights from it.
        """
        if self.draws == len(self.rows):
            return False
        first, *others = ({k: v for k, v in row.job.values.items() if k != "seed"} for row in self.rows)
        has_plugin = bool(target_modules(self.rows[0].job.config))
        return any(other != first for other in others) or has_plugin or self.lacks_draws

    @property
    def lacks_draws(self) -> bool:
        return any(lacks_draws(results) for row in self.rows if (results := row.job.summary.results))

    @property
    def draws(self) -> int:
        return sum(row.job.replicates for row in self.rows)

    @property
    def run_results(self) -> Results | None:
        """The results of the first job, if the jobs are runs."""
        summary = self.rows[0].job.summary
        return summary.results if summary.kind == "run" else None

    @property
    def breaks_limits(self) -> bool:
        return any(row.breaks_limits for row in self.rows)


def grouped(rows: Sequence[Row], keys: Sequence[str]) -> list[Group]:
    """Group the finished rows by policy and by the values of `keys`.

    A seed counts once in a group. Of several jobs with that seed, the one with most replicates holds all their draws.
    """
    found: dict[tuple[str, ...], dict[int, Row]] = defaultdict(dict)
    for row in rows:
        if row.job.summary.status == "finished":
            seeds = found[*(row.varied[key] for key in keys), row.policy]
            if row.job.replicates >= seeds.get(row.job.seed, row).job.replicates:
                seeds[row.job.seed] = row
    return [
        Group(dict(zip(keys, values, strict=True)), policy, list(seeds.values()))
        for (*values, policy), seeds in found.items()
    ]
