"""A sweep's means over its draws, with their intervals. This module does not import torch."""

import math
from collections.abc import Sequence

from popctrl.reporting.sweep.footnotes import Footnotes
from popctrl.reporting.sweep.groups import Group
from popctrl.reporting.sweep.rows import REGRET, heading
from popctrl.reporting.tables.cells import Table, interval_remarks, with_interval
from popctrl.storage.sheets import Sheet, interval_cells, interval_columns


def means_table(
    title: str, groups: Sequence[Group], keys: Sequence[str], measures: Sequence[str], footnotes: Footnotes
) -> Table:
    """Tabulate the means of each group. Fits and backtests have no policy, and so no column for it."""
    labels = [*keys, "policy"] if any(group.policy for group in groups) else [*keys]
    has_replicates = any(group.draws > len(group.rows) for group in groups)
    estimates = {group: [group.estimate(measure) for measure in measures] for group in groups}

    def cells(group: Group) -> list[str]:
        named = [*group.setting.values(), group.policy + " (breaks limits)" * group.breaks_limits][: len(labels)]
        marks = [footnotes.marks((row.job, row.policy) for row in group.rows)] * bool(footnotes.notes)
        counts = [str(len(group.rows)), *[str(group.draws)] * has_replicates]
        return [*named, *marks, *counts, *map(with_interval, estimates[group])]

    remarks = {
        "A row is the mean of its draws: every replicate of each of its seeds.": has_replicates,
        "Where a job's trajectories cannot be read, the mean of its replicates counts as one draw.": any(
            group.lacks_draws for group in groups
        ),
        "Some jobs ran before a plugin was edited. Sweep over them again to bring them up to date.": any(
            key.endswith(".code") for key in keys
        ),
        "A search may miss the best policy in hindsight, so each regret is a lower bound.": any(
            measure.startswith(REGRET) for measure in measures
        ),
    }
    return Table(
        title,
        [*labels, *["warnings"] * bool(footnotes.notes), "seeds", *["draws"] * has_replicates, *map(heading, measures)],
        [cells(group) for group in groups],
        interval_remarks(each for found in estimates.values() for each in found)
        + [remark for remark, applies in remarks.items() if applies],
        labels=len(labels) + bool(footnotes.notes),
        name="means",
    )


def means_sheet(groups: Sequence[Group], keys: Sequence[str], measures: Sequence[str]) -> Sheet:
    def cells(group: Group) -> list[object]:
        numbers = (cell for measure in measures for cell in interval_cells(group.estimate(measure)))
        return [*group.setting.values(), group.policy, len(group.rows), group.draws, *numbers, group.breaks_limits]

    columns = (column for measure in measures for column in interval_columns(measure))
    return Sheet([*keys, "policy", "seeds", "draws", *columns, "breaks_limits"], [cells(group) for group in groups])


def draws_sheet(groups: Sequence[Group], keys: Sequence[str], measures: Sequence[str]) -> Sheet:
    """Return the numbers behind the means, with a row for each group and draw."""
    rows = []
    for group in groups:
        for row in group.rows:
            samples = [row.sample(measure) or {} for measure in measures]
            for draw in dict.fromkeys(draw for sample in samples for draw in sample):
                numbers = (sample.get(draw, math.nan) for sample in samples)
                seed, replicate = draw[0], draw[1] if draw[1] >= 0 else math.nan
                rows.append([*group.setting.values(), group.policy, seed, replicate, *numbers])
    return Sheet([*keys, "policy", "seed", "replicate", *measures], rows)
