"""A model's flows in matrix form: between which states individuals move, and how many do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import (
    Dynamics,
    arrivals,
    checked_state,
    defines,
    idle_control,
    optional_method,
    sample_points,
)
from popctrl.dynamics.parameters import substep_count

Amounts = Float[Tensor, "*batch flows"]
MOST_TURNS = 100  # how often an individual may move within one substep
_TRIALS = 8
_ROUNDING = 1e-8


def amounts(dynamics: Dynamics, x: State, u: Control) -> Amounts:
    """Return the share of the population that takes each route in one substep."""
    return torch.stack(list(optional_method(dynamics, "flows")(x, u).values()), -1)


class Move(NamedTuple):
    """Each individual in the `source` who has not moved in this turn goes to the `target`, with this `chance`."""

    route: int
    source: int
    target: int
    chance: Scalar  # it is 0 / 0 where no one is expected in the source


@dataclass(frozen=True)
class Routes:
    """The source and the target of each flow, as indices of states. A step is `substeps` rounds of all flows."""

    sources: list[int]
    targets: list[int]
    size: int
    substeps: int

    @classmethod
    @torch.no_grad()
    def of(cls, dynamics: Dynamics) -> "Routes | None":
        """Return the model's routes, or None if the model does not define its flows."""
        if not (dynamics.on_simplex and defines(dynamics, "flows")):
            return None
        names = list(dynamics.state_names)
        flows = optional_method(dynamics, "flows")
        pairs = flows(checked_state(dynamics, "initial_state", None), idle_control(dynamics))
        if not isinstance(pairs, dict) or not all(_is_route(pair, names) for pair in pairs):
            example = f'{{("{names[0]}", "{names[1]}"): amount}}'
            raise SettingError("dynamics.flows", f"must give a dict from pairs of states to amounts, as in {example}.")
        if not pairs:
            return None
        sources, targets = ([names.index(pair[end]) for pair in pairs] for end in (0, 1))
        return cls(sources, targets, len(names), substep_count(dynamics))

    @property
    def entering(self) -> Float[Tensor, "flows d"]:
        """The matrix whose row k marks the state that flow k enters."""
        return torch.eye(self.size, dtype=torch.float64)[self.targets]

    @property
    def change(self) -> Float[Tensor, "flows d"]:
        """The stoichiometric matrix, transposed: row k has -1 at the source of flow k, and 1 at its target."""
        return self.entering - torch.eye(self.size, dtype=torch.float64)[self.sources]

    def turn(self, expected: State, wanted: Amounts) -> tuple[list[Move], State, Amounts]:
        """Return the moves of one turn of a chain binomial, the mean counts after them, and what is still wanted.

        Each individual moves once at most, so that on average each route gets what is `wanted`, as far as the
        `expected` counts allow. A simulation draws the moves, and dynamic programming lists all their outcomes.
        """
        moves, staying, coming, left = [], expected.clone(), torch.zeros_like(expected), []
        # One route after another takes from those who have not moved yet. A negative flow runs from its target.
        for route, amount in enumerate(wanted.unbind(-1)):
            ends = self.sources[route], self.targets[route]
            for (source, target), sign in ((ends, 1), (ends[::-1], -1))[: 1 + bool((amount < 0).any())]:
                mean = (sign * amount).clamp(min=0).minimum(staying[:, source])
                moves.append(Move(route, source, target, mean / staying[:, source]))
                staying[:, source] -= mean
                coming[:, target] += mean
                amount = amount - sign * mean
            left.append(amount)
        return moves, staying + coming, torch.stack(left, -1)

    @torch.no_grad()
    def require_consistent(self, dynamics: Dynamics, counted: Sequence[int] = ()) -> None:
        """Refuse flows that do not add up to the step that `forward` takes, as tried at some random points.

        Warn if they do not add up to the model's `arrivals` in the `counted` states.
        """
        start, u = sample_points(dynamics, _TRIALS, "routes")
        x, entered, expected = start, torch.zeros_like(start), dynamics(start, u)
        for _ in range(self.substeps):
            moved = amounts(dynamics, x, u)
            x, entered = x + moved @ self.change, entered + moved @ self.entering
        wrong = ((x - expected).abs() > _ROUNDING).any(-1)
        if wrong.any():
            at, got, wanted = (tensors.describe(y[wrong][0], dynamics.state_names) for y in (start, x, expected))
            raise SettingError(
                "dynamics.flows",
                f"from {at}, {self.substeps} round(s) of them lead to {got}, but forward() gives {wanted}",
            )
        if counted and ((arrivals(dynamics, start, u) - entered)[:, counted].abs() > _ROUNDING).any():
            warn("a finite population counts new cases from the model's flows, and ignores its arrivals, which differ.")


def _is_route(pair: object, names: list[str]) -> bool:
    return isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1] and set(pair) <= set(names)
