"""Costs, and the one form that they all take over time: c_t = sum_k weight[t, k] term_k."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.components import Component, within
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, CostFunction, Scalar, State
from popctrl.dynamics.base import Dynamics

# What the `forward` of each of these costs needs to know of the step, and that `forward(x, u)` has no argument for.
# It travels beside the call, so that it reaches our `forward` through a subclass's own, and through any hook.
STEP_CONTEXT: ContextVar[Mapping["Cost", Any]] = ContextVar("step_context", default=MappingProxyType({}))
Condition = Callable[[State], Bool[Tensor, "*batch"]]


@dataclass(frozen=True)
class Ending:
    """A terminal cost, a peak cost and a stopping condition, of which any may be absent.

    The costs are `terminal(x_{T+1}, u_T)`, and the greatest `peak(x_t, u_t)` of the steps 1 to T. `factor` times their
    sum is charged once in a run. `until(x)` gives True or False for each state. A run stops at the first state x_s for
    which it is true, and then counts as a run with T = s - 1.
    """

    terminal: CostFunction | None = None
    peak: CostFunction | None = None
    factor: float = 1.0
    until: Condition | None = None


class Cost(Component):
    """The running cost c(x, u). A subclass writes `forward`.

    A cost that changes with time overrides `terms` and `weights` instead. If the constructor
    has an argument named `dynamics` or `horizon`, the command line fills it in.
    """

    def forward(self, x: State, u: Control) -> Scalar:
        """Return the cost of a step: one number for each state and control of the batch."""
        raise NotImplementedError(f"{type(self).__name__} has no forward(x, u): use Scenario.cost_at(t).")

    def terms(self) -> Sequence[CostFunction]:
        """Return the fixed functions of which this cost is a weighted sum."""
        return [self]

    def weights(self, horizon: int, rng: np.random.Generator | None) -> Float[Tensor, "horizon terms"]:
        """Return the weight of each term at each step: drawn from `rng`, or their expectation without one."""
        return torch.ones(horizon, 1, dtype=torch.float64)

    def endings(self) -> Sequence[Ending]:
        """Return the terminal and peak costs, and the stopping conditions. A run stops when any of those holds."""
        return ()

    def _timed_terms(self) -> list["Timed"]:
        """Return the `Timed` costs that `forward` calls."""
        return []


class Timed(Cost):
    """A term that also reads `width` numbers which are known in advance of each step, such as the time.

    Its `forward` finds the current step's numbers in `STEP_CONTEXT`.
    """

    width: int
    parameters_read: Sequence[str]  # the names of the model's parameters among those numbers

    def known(self, dynamics: Dynamics, first: int, count: int) -> Float[Tensor, "n width"]:
        """Return the term's numbers at `count` steps from `first`, which counts from 1."""
        raise NotImplementedError

    def _timed_terms(self) -> list["Timed"]:
        return [self]


CostLike = Cost | Mapping[str, Any] | partial[Cost]


def as_cost(key: str, given: CostLike, dynamics: Dynamics | None, horizon: int | None) -> Cost:
    """Return `given` as a cost, after building it if it is a config or a partial."""
    given = within(key, given, Cost, dynamics=dynamics, horizon=horizon)
    if not isinstance(given, Cost):
        raise SettingError(key, f"got {given!r}; give a cost. In YAML that is a mapping with a _target_, or ${{cost}}.")
    return given


def timed_terms(terms: Sequence[CostFunction | Condition | None]) -> list[Timed]:
    """Return the `Timed` costs that these terms are, or that they call."""
    return [timed for term in terms if isinstance(term, Cost) for timed in term._timed_terms()]  # noqa: SLF001


def parts_of(endings: Sequence[Ending]) -> list[CostFunction | Condition | None]:
    """Return the terminal costs, the peak costs and the stopping conditions of these endings."""
    return [part for ending in endings for part in (ending.terminal, ending.peak, ending.until)]


def call_in_context(term: CostFunction, x: State, u: Control, context: Mapping[Cost, Any]) -> Scalar:
    """Return `term(x, u)`, with `context` in `STEP_CONTEXT` during the call."""
    token = STEP_CONTEXT.set(context)
    try:
        return term(x, u)
    finally:
        STEP_CONTEXT.reset(token)


def known_to(
    terms: Sequence[CostFunction], dynamics: Dynamics, first: int, count: int
) -> Float[Tensor, "n any"] | None:
    """Return the numbers that these terms read at `count` steps from `first`, side by side; None if there are none."""
    parts = [term.known(dynamics, first, count) for term in timed_terms(terms) if term.width]
    return torch.cat(parts, -1).detach() if parts else None


def warn_of_frozen_time(cost: Cost, dynamics: Dynamics, horizon: int) -> None:
    """Warn of a formula that changes with time, but that a user's own code calls, and so cannot be told the step."""
    told = timed_terms([*cost.terms(), *parts_of(cost.endings())])
    for part in cost.modules():
        if isinstance(part, Timed) and part not in told and part.known(dynamics, 1, horizon).diff(dim=0).any():
            warn(
                f"{type(cost).__name__} holds a formula that changes with time, but not among its terms() or "
                "endings(). A direct call of it gives the first step's value. Subclass FormulaCost, or use a CostSum."
            )


def parameters_read_by(cost: Cost) -> set[str]:
    """Return the names of the model's parameters that the cost's formulas mention."""
    return {name for part in cost.modules() if isinstance(part, Timed) for name in part.parameters_read}


@dataclass(frozen=True)
class Mixture:
    """A weighted sum of terms, which is the form of any cost at one step or at several.

    `known` holds the numbers that the `Timed` terms read, as `known_to` gives them. Its batch axes, and those of the
    weights, broadcast.
    """

    terms: Sequence[CostFunction]
    weights: Float[Tensor, "*batch terms"]
    known: Float[Tensor, "*batch any"] | None = None

    def _term(self, k: int, x: State, u: Control) -> Scalar:
        term = self.terms[k]
        context: dict[Cost, Tensor] = {}
        if self.known is not None:
            column = sum(timed.width for timed in timed_terms(self.terms[:k]))
            for timed in timed_terms([term]):
                context[timed], column = self.known.narrow(-1, column, timed.width).to(x), column + timed.width
        value = call_in_context(term, x, u, context)
        if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
            raise SettingError(
                "cost",
                f"{type(term).__name__} gave {getattr(value, 'shape', type(value))} for states of shape "
                f"{tuple(x.shape)}; expected one number for each. Index the last axis, as in x[..., 0].",
            )
        return value

    @classmethod
    def of(cls, cost: CostFunction, like: Tensor) -> "Mixture":
        """Return any cost function as a mixture, with a weight of the type of `like` if it needs one."""
        return cost if isinstance(cost, Mixture) else cls([cost], like.new_ones(1))

    def numbers(self) -> Float[Tensor, "*batch any"]:
        """Return the weights and the known numbers side by side, as the one operand that compiled code takes."""
        if self.known is None:
            return self.weights
        batch = np.broadcast_shapes(self.weights.shape[:-1], self.known.shape[:-1])
        return torch.cat([self.weights.expand(*batch, -1), self.known.to(self.weights).expand(*batch, -1)], -1)

    @classmethod
    def from_numbers(cls, terms: Sequence[CostFunction], numbers: Float[Tensor, "*batch any"]) -> "Mixture":
        """Return the mixture whose `numbers()` these are."""
        count = len(terms)
        return cls(terms, numbers[..., :count], numbers[..., count:] if numbers.shape[-1] > count else None)

    def of_all_terms(self, x: State, u: Control) -> Scalar:
        """Return the cost without skipping the terms of weight 0, as compiled code cannot branch on a weight."""
        first, *others = (self.weights[..., k] * self._term(k, x, u) for k in range(len(self.terms)))
        return sum(others, first)

    def __call__(self, x: State, u: Control) -> Scalar:
        if len(self.terms) == 1:
            return self.of_all_terms(x, u)
        used = self.weights.reshape(-1, len(self.terms)).ne(0).any(0).nonzero().flatten().tolist()
        return sum((self.weights[..., k] * self._term(k, x, u) for k in used), x.new_zeros(x.shape[:-1]))
