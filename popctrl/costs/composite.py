"""Costs made of other costs. They nest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, CostFunction, Scalar, State
from popctrl.costs.base import Cost, CostLike, Ending, Timed, as_cost, timed_terms
from popctrl.costs.epidemic import HospitalCost
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics, numbered

PartWeights = Float[Tensor, "horizon parts"]


class Composite(Cost):
    """The base of the costs that weight several parts. A part is a cost, or a config from which one is built."""

    def __init__(self, costs: Sequence[CostLike], dynamics: Dynamics | None, horizon: int | None) -> None:
        super().__init__()
        entries = enumerate(validate.sequence("costs", costs, 1))
        self.parts = [as_cost(f"costs.{index}", entry, dynamics, horizon) for index, entry in entries]
        self.costs = nn.ModuleList(self.parts)

    def _part_weights(self, horizon: int, rng: np.random.Generator | None) -> PartWeights:
        """Return the weight of each part at each step: drawn from `rng`, or their expectation without one."""
        raise NotImplementedError

    def _require_no_endings(self) -> None:
        for index, part in enumerate(self.parts):
            if part.endings():
                problem = f"has {describe_endings(part.endings())}, which belongs to no single step."
                raise SettingError(f"costs.{index}", f"{problem} Add that in a cost=sum.")

    def _has_own_forward(self) -> bool:
        # A global hook, such as a profiler's, must not change the terms of every composite.
        return is_overridden(self, "forward", CostSum if isinstance(self, CostSum) else Cost, by_global_hooks=False)

    def _timed_terms(self) -> list[Timed]:
        return timed_terms(self.parts)

    def terms(self) -> Sequence[CostFunction]:
        """Return the parts' terms, or else the cost itself, if its `forward` has been changed and can stand for it."""
        if self._has_own_forward() and _is_given_by_forward(self):
            return [self]
        return [term for part in self.parts for term in part.terms()]

    def weights(self, horizon: int, rng: np.random.Generator | None) -> Float[Tensor, "horizon terms"]:
        if self._has_own_forward():
            if _is_given_by_forward(self):
                return super().weights(horizon, rng)
            warn(
                f"{type(self).__name__}.forward and its hooks are not called in a run, which charges terms() with "
                "weights() that may change with time. Change a part's forward, or those two methods, instead."
            )
        own, *streams = [None] * (len(self.parts) + 1) if rng is None else rng.spawn(len(self.parts) + 1)
        outer = self._part_weights(horizon, own)
        return torch.cat([outer[:, k, None] * p.weights(horizon, streams[k]) for k, p in enumerate(self.parts)], 1)


class CostSum(Composite):
    """The sum of `costs`, each times its entry of `factors`, which is 1 by default.

    A part is a cost, or its config, which is built with `dynamics` and `horizon`.
    """

    def __init__(
        self,
        costs: Sequence[CostLike],
        factors: Sequence[float] | None = None,
        dynamics: Dynamics | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(costs, dynamics, horizon)
        self.factors = tensors.array("factors", [1] * len(costs) if factors is None else factors, [len(costs)])
        for factor, part in zip(self.factors, self.parts, strict=True):
            if factor < 0 and any(ending.peak is not None for ending in part.endings()):
                raise SettingError("factors", f"got {factor:g} for a peak cost; give a factor of at least 0.")

    def endings(self) -> Sequence[Ending]:
        parts = zip(self.factors.tolist(), self.parts, strict=True)
        return [replace(ending, factor=factor * ending.factor) for factor, part in parts for ending in part.endings()]

    def _part_weights(self, horizon: int, rng: np.random.Generator | None) -> PartWeights:
        return self.factors.expand(horizon, -1)

    def forward(self, x: State, u: Control) -> Scalar:
        return torch.stack([part(x, u) for part in self.parts], -1) @ self.factors.to(x)


class RandomCost(Composite):
    """One of `costs`, drawn afresh at each step with these `probabilities`; equal ones by default."""

    def __init__(
        self,
        costs: Sequence[CostLike],
        probabilities: Sequence[float] | None = None,
        dynamics: Dynamics | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(costs, dynamics, horizon)
        self._require_no_endings()
        chances = [1 / len(costs)] * len(costs) if probabilities is None else probabilities
        self.probabilities = tensors.distribution("probabilities", chances, numbered("cost", len(costs)))

    def _part_weights(self, horizon: int, rng: np.random.Generator | None) -> PartWeights:
        if rng is None:
            return self.probabilities.expand(horizon, -1)
        drawn = rng.choice(len(self.parts), horizon, p=self.probabilities.numpy())
        return nn.functional.one_hot(torch.from_numpy(drawn), len(self.parts)).double()


class CostSchedule(Composite):
    """A cost that charges each of `costs` in turn.

    `starts` gives the first step of each, from 1. By default they share the run equally.
    """

    def __init__(
        self,
        costs: Sequence[CostLike],
        starts: Sequence[int] | None = None,
        dynamics: Dynamics | None = None,
        horizon: int | None = None,
    ) -> None:
        super().__init__(costs, dynamics, horizon)
        self._require_no_endings()
        self.starts = None
        if starts is not None:
            self.starts = [validate.integer("starts", start) for start in validate.sequence("starts", starts)]
            if len(starts) != len(costs) or starts[0] != 1 or sorted(set(starts)) != self.starts:
                raise SettingError("starts", f"got {self.starts}; give {len(costs)} rising steps, the first being 1.")
            if horizon is not None and self.starts[-1] > horizon:
                warn(f"the cost that starts at step {self.starts[-1]} is never charged, as the horizon is {horizon}.")

    def _part_weights(self, horizon: int, rng: np.random.Generator | None) -> PartWeights:
        count = len(self.parts)
        starts = self.starts or [k * horizon // count + 1 for k in range(count)]
        current = torch.searchsorted(torch.tensor(starts), torch.arange(1, horizon + 1), right=True) - 1
        return nn.functional.one_hot(current, count).double()


def _is_given_by_forward(cost: Cost) -> bool:
    """Return whether a call of the cost gives what every step is charged, which no weight of a term then changes."""
    if isinstance(cost, CostSum):
        is_plain = not any(is_overridden(cost, name, CostSum) for name in ("terms", "weights"))
        return is_plain and all(map(_is_given_by_forward, cost.parts))
    owner = HospitalCost if isinstance(cost, HospitalCost) else Cost
    return not is_overridden(cost, "weights", owner) and list(cost.terms()) == [cost]
