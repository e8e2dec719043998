"""Copies of a scenario with other replicates, for the trial runs of tuning, comparators, adversaries and checks.

A copy shares all but its draws with the scenario, so a trial run meets every setting that the real run does.
"""

import copy
from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from popctrl.core.randomness import repeating
from popctrl.simulation.scenario import Scenario

Kind = TypeVar("Kind", bound=Scenario)


def with_replicates(scenario: Kind, rows: Sequence[int], **replaced: Tensor) -> Kind:
    """Return a copy whose replicate k has the start, the shocks, the costs and the noise of the replicate `rows[k]`.

    Args:
        replaced: take the place of the buffers of these names, such as `inflow`. Each has a row for each of `rows`.
    """
    trial, rows = copy.copy(scenario), list(rows)
    buffers = {name: own[rows] for name, own in scenario.named_buffers(recurse=False, remove_duplicate=False)}
    vars(trial).update(replicates=len(rows), _buffers=buffers | replaced)
    return trial


def tiled_rows(draws: int, copies: int) -> list[int]:
    """Return the numbers of the first `draws` replicates, repeated `copies` times."""
    return list(range(draws)) * copies


def tiled(scenario: Kind, draws: int, copies: int) -> Kind:
    """Return a scenario with so many `copies` of the first `draws` replicates, one copy after the other.

    The draws of individuals and reports repeat too, so that one run plays many candidates on common random numbers.
    """
    trial, seed = with_replicates(scenario, tiled_rows(draws, copies)), repeating(scenario.seed, draws)
    vars(trial).update(seed=seed, individuals=scenario.individuals and scenario.individuals.under(seed))
    return trial
