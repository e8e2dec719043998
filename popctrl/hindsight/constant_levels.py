"""The best constant control where some controls have levels: try the combinations, and descend on the other dials."""

from collections.abc import Iterator, Sequence

import torch

from popctrl.constraints.levels import Choice, combinations
from popctrl.core.notes import note
from popctrl.core.shapes import Rows
from popctrl.hindsight.comparator import PolicyClass
from popctrl.hindsight.fixed_times import FixedTimes
from popctrl.hindsight.ranking import best_member, ended_as, members_at_once
from popctrl.solvers.lbfgs import Solution

MOST_COMBINATIONS = 4096  # of the dials whose levels are enumerated together
_MOST_SWEEPS = 10


def search_levels(family: PolicyClass, starts: Rows) -> Solution:
    """Return the best allowed constant control. The continuous dials descend from each of the `starts`.

    Too many combinations are searched a few dials at a time, until no such group gains (block coordinate descent).
    """
    limits, groups = family.scenario.limits, list(_groups(family.scenario.limits.choices))
    if len(groups) > 1:
        note(
            f"limits.levels has more than {MOST_COMBINATIONS:,} combinations, so the best constant control is "
            "searched for among a few dials at a time. A better one may exist."
        )
    starts = limits.snapped(starts if limits.budget is None else torch.cat([limits.cheapest(starts[:1]), starts]))
    at_once = members_at_once(family)
    best, cost = best_member(family, starts)
    for _ in range(_MOST_SWEEPS if len(groups) > 1 else 1):
        before = best
        for group in groups:
            bases = best if limits.has_levels.all() else best.where(limits.has_levels.to(best.device), starts)
            for some in combinations(group, bases).split(at_once):
                phases = some.new_zeros(*some.shape[:2], limits.decisions(family.scenario.horizon), dtype=torch.long)
                found = FixedTimes(family.scenario, phases, 1, family.evaluations).search(some)
                best, cost = best_member(family, torch.cat([best, found.point]))
        if best.equal(before):
            break
    return ended_as(found, best, cost)


def _groups(choices: Sequence[Choice]) -> Iterator[list[Choice]]:
    """Yield the choices in groups that have few enough combinations."""
    group, count = list[Choice](), 1
    for choice in choices:
        if group and count * len(choice.values) > MOST_COMBINATIONS:
            yield group
            group, count = [], 1
        group, count = [*group, choice], count * len(choice.values)
    yield group
