"""Gives a stored run's totals and regrets draw by draw, as samples. This module does not import torch."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from popctrl.core.intervals import MeanEstimate, Sample, estimate, from_standard_error, paired
from popctrl.storage.files import slug
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals
from popctrl.storage.summary import Summary, read_summary


def read_summary_with_draws(folder: Path) -> Summary:
    """Read a summary. If it was stored without the totals of its replicates, add them up from the trajectories."""
    summary = read_summary(folder)
    if (results := summary.results) is not None and results.replicates > 1:
        for subfolder, entries in (("trajectories", results.policies), ("comparators", results.comparators)):
            for name, entry in entries.items():
                if not entry.replicate_totals and entry.steps:
                    import numpy as np

                    with suppress(OSError, ValueError):  # `lacks_draws` then says so
                        path = folder / subfolder / f"{slug(name)}.csv"
                        costs = np.loadtxt(path, delimiter=",", skiprows=1, usecols=-1, encoding="utf-8")
                        entry.replicate_totals = costs.reshape(results.replicates, entry.steps).sum(1).tolist()
    return summary


def lacks_draws(results: Results) -> bool:
    """Return whether only the mean over the replicates is known of some total."""
    entries: list[PolicyTotals | ComparatorTotals] = [*results.policies.values(), *results.comparators.values()]
    return results.replicates > 1 and any(entry.steps and not entry.replicate_totals for entry in entries)


def total_sample(results: Results, entry: PolicyTotals | ComparatorTotals, seed: int = 0) -> Sample:
    """Return the total cost of a policy or a comparator in each draw.

    If only the mean of n replicates is known, it stands as the one replicate -n, and so pairs only with another such.
    """
    if results.replicates == 1 or lacks_draws(results) or not entry.replicate_totals:
        totals = {0 if results.replicates == 1 else -results.replicates: entry.total_cost}
    else:
        totals = dict(enumerate(entry.replicate_totals))
    return {(seed, k): math.nan if total is None else total for k, total in totals.items()}


def total_estimate(results: Results, entry: PolicyTotals | ComparatorTotals) -> MeanEstimate:
    """Return the mean total cost of a policy or a comparator over one run's replicates."""
    if entry.total_cost is None or entry.standard_error is None:
        return MeanEstimate(math.nan if entry.total_cost is None else entry.total_cost, None, results.replicates)
    if entry.replicate_totals and not lacks_draws(results):
        return replace(estimate(total_sample(results, entry)), mean=entry.total_cost)
    return from_standard_error(entry.total_cost, entry.standard_error, results.replicates)


def regret_estimate(results: Results, policy: str, comparator: str) -> MeanEstimate | None:
    """Return a policy's mean regret, paired with the comparator, or None if either of them breaks a limit."""
    entry, best = results.policies[policy], results.comparators[comparator]
    if (regret := entry.fair_regret.get(comparator)) is None:
        return None
    return replace(estimate(paired(total_sample(results, entry), total_sample(results, best))), mean=regret)


def difference_estimate(results: Results, policy: str, other: str) -> MeanEstimate | None:
    """Return the paired difference of two policies' total costs, or None if either stopped before the horizon."""
    first, second = results.policies[policy], results.policies[other]
    if not first.steps == second.steps == results.horizon:
        return None
    return estimate(paired(total_sample(results, first), total_sample(results, second)))
