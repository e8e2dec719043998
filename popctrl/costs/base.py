"""Costs, and the one form that they all take over time: c_t = sum_k weight[t, k] term_k."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.components import Component, build
from popctrl.core.errors import SettingError, under
from popctrl.core.shapes import Control, CostFunction, Scalar, State
from popctrl.dynamics.base import Dynamics


class Cost(Component):
    """c(x, u). A subclass writes `forward`.

    A cost that changes with time overrides `terms` and `weights` instead. If the constructor
    has an argument named `dynamics` or `horizon`, the command line fills it in.
    """

    def forward(self, x: State, u: Control) -> Scalar:
        raise NotImplementedError(f"{type(self).__name__} has no forward(x, u): use Scenario.cost_at(t).")

    def terms(self) -> Sequence[CostFunction]:
        """The fixed functions that this cost is a weighted sum of."""
        return [self]

    def weights(self, horizon: int, rng: np.random.Generator | None) -> Float[Tensor, "horizon terms"]:
        """The weight of each term at each step: drawn from `rng`, or their expectation without one."""
        return torch.ones(horizon, 1, dtype=torch.float64)


CostLike = Cost | Mapping[str, Any] | partial[Cost]


def as_cost(key: str, given: CostLike, dynamics: Dynamics | None, horizon: int | None) -> Cost:
    """A cost inside another component. Hydra's `instantiate` cannot hand it the model, so it comes as a config."""
    if isinstance(given, Mapping | partial):
        context = {"dynamics": dynamics, "horizon": horizon}
        with under(key):
            given = build(given, Cost, **{name: value for name, value in context.items() if value is not None})
    if not isinstance(given, Cost):
        raise SettingError(key, f"got {given!r}; give a cost. In YAML that is a mapping with a _target_, or ${{cost}}.")
    return given


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of terms. The weights' batch axes broadcast against the state's."""

    terms: Sequence[CostFunction]
    weights: Float[Tensor, "*batch terms"]

    def _term(self, k: int, x: State, u: Control) -> Scalar:
        value = self.terms[k](x, u)
        if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
            raise SettingError(
                "cost",
                f"{type(self.terms[k]).__name__} gave {getattr(value, 'shape', type(value))} for states of shape "
                f"{tuple(x.shape)}; expected one number for each. Index the last axis, as in x[..., 0].",
            )
        return value

    @classmethod
    def of(cls, cost: CostFunction, like: Tensor) -> "Mixture":
        return cost if isinstance(cost, Mixture) else cls([cost], like.new_ones(1))

    def of_all_terms(self, x: State, u: Control) -> Scalar:
        """With no look at the weights, which compiled code could not take."""
        first, *others = (self.weights[..., k] * self._term(k, x, u) for k in range(len(self.terms)))
        return sum(others, first)

    def __call__(self, x: State, u: Control) -> Scalar:
        if len(self.terms) == 1:
            return self.of_all_terms(x, u)
        used = self.weights.reshape(-1, len(self.terms)).ne(0).any(0).nonzero().flatten().tolist()
        return sum((self.weights[..., k] * self._term(k, x, u) for k in used), x.new_zeros(x.shape[:-1]))
