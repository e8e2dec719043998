"""Copies of a scenario's replicates side by side, so that one run plays many candidates on the same draws."""

import copy
from typing import TypeVar

from torch import Tensor

from popctrl.core.randomness import repeating
from popctrl.simulation.scenario import Scenario

Kind = TypeVar("Kind", bound=Scenario)


def tiled_rows(values: Tensor, draws: int, copies: int) -> Tensor:
    """Return so many `copies` of the first `draws` rows, one copy after the other."""
    return values[:draws].repeat(copies, *[1] * (values.ndim - 1))


def tiled(scenario: Kind, draws: int, copies: int) -> Kind:
    """Return a scenario with so many `copies` of the first `draws` replicates. It shares all else with this one."""
    trial, seed = copy.copy(scenario), repeating(scenario.seed, draws)
    buffers = scenario.named_buffers("", False, remove_duplicate=False)
    vars(trial).update(
        replicates=draws * copies,
        seed=seed,
        individuals=scenario.individuals and scenario.individuals.under(seed),
        _buffers={name: tiled_rows(own, draws, copies) for name, own in buffers},
    )
    return trial
