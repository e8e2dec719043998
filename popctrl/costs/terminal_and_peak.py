"""The stopping condition and the terminal and peak costs of a trajectory, which a cost lists as its `endings()`.

This is the one definition of what counts. A trajectory stops at the first state after its start that meets the
condition. The steps before that state are charged their running and peak costs, and the state its terminal cost.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Controls, CostFunction, Scalar, Series, State, States
from popctrl.core.stop import Stop
from popctrl.costs.base import Condition, Cost, Ending, Mixture, Timed, call_in_context, known_to
from popctrl.costs.formula import present_step
from popctrl.dynamics.base import Dynamics

_ALL = slice(None)


class TerminalAndPeakCosts:
    """The stopping condition and the terminal and peak costs of `count` steps from the step `first`.

    It is false if there are none. `meets`, `terminal_after` and `peaks_at` take the steps `at`, which count from 0,
    and know nothing of other steps. The other methods take whole trajectories, whatever these hold after their stop.

    Args:
        has_stopped: the runs that have stopped already. They stop after one step here, whatever their state.

    Attributes:
        can_stop: whether there is a stopping condition.
    """

    def __init__(
        self,
        endings: Sequence[Ending],
        dynamics: Dynamics,
        first: int,
        count: int,
        has_stopped: Bool[Tensor, "*batch"] | None = None,
    ) -> None:
        def alone(term: CostFunction, factor: float) -> Mixture:
            weights = torch.tensor([factor], dtype=torch.float64)
            return Mixture([term], weights, known_to([term], dynamics, first, count))

        self._conditions = [(e.until, _known(e.until, dynamics, first, count)) for e in endings if e.until is not None]
        self._terminals_by_step = [alone(e.terminal, e.factor) for e in endings if e.terminal is not None]
        self._terminals = [_at(cost, slice(-1, None)) for cost in self._terminals_by_step]
        self._peaks = [alone(e.peak, e.factor) for e in endings if e.peak is not None]
        self.peak_count, self.can_stop = len(self._peaks), bool(self._conditions)
        self._has_stopped = has_stopped
        self._is_ahead = torch.arange(first, first + count) >= present_step()  # a recorded step stops nothing

    def __bool__(self) -> bool:
        return bool(self._terminals or self._peaks or self._conditions)

    def without_costs(self) -> "TerminalAndPeakCosts":
        """Return the stopping condition alone."""
        alone = copy.copy(self)
        alone._terminals_by_step, alone._terminals, alone._peaks, alone.peak_count = [], [], [], 0  # noqa: SLF001
        return alone

    def meets(self, after: States, at: slice | Tensor = _ALL) -> Bool[Tensor, "*batch n"]:
        """Return whether the states `after` the steps `at` meet the stopping condition."""
        met = torch.zeros_like(after[..., 0], dtype=torch.bool)
        for condition, known in self._conditions:
            met = met | _holds(condition, after.detach(), None if known is None else known[at])
        met = met & self._is_ahead[at].to(met.device)
        return met if self._has_stopped is None else met | self._has_stopped.unsqueeze(-1)

    def terminal_after(self, after: States, controls: Controls, at: slice = _ALL) -> Series:
        """Return the terminal cost of the state `after` each of the steps `at`, if the trajectory ended there."""
        costs = (_at(cost, at)(after, controls).to(after) for cost in self._terminals_by_step)
        return sum(costs, after.new_zeros(after.shape[:-1]))

    def peaks_at(self, states: States, controls: Controls, at: slice = _ALL) -> Float[Tensor, "*batch n peaks"]:
        """Return, at each of the steps `at`, the quantities whose greatest values are charged."""
        values = [_at(cost, at)(states, controls).to(states).unsqueeze(-1) for cost in self._peaks]
        return torch.cat([states[..., :0], *values], -1)

    def stop(self, states: States, final: State | None = None) -> Stop | None:
        """Return where these trajectories stop, or None if there is no condition. They may be the first steps only.

        Without the `final` state the steps that count are the same, but a stop at that state goes unseen.
        """
        if not self.can_stop:
            return None
        after = states[..., 1:, :] if final is None else torch.cat([states[..., 1:, :], final.unsqueeze(-2)], -2)
        met = self.meets(after, slice(after.shape[-2]))
        return Stop.first(met if final is not None else torch.cat([met, met.new_zeros(*met.shape[:-1], 1)], -1))

    @property
    def find_stop(self) -> Callable[[States, State], Stop | None] | None:
        """`stop`, as a rollout takes it. It is None if there is no condition."""
        return self.stop if self.can_stop else None

    def running(self, cost: CostFunction, states: States, controls: Controls) -> Series:
        """Return the running `cost` of each step. It is 0 from the stop on."""
        if (stop := self.stop(states)) is None:
            return cost(states, controls)
        states = stop.held_detached(states)
        # A state that is not finite meets no condition, and must not pass for a long life under a constant cost.
        costs = cost(states, stop.held_detached(controls)).where(states.isfinite().all(-1), torch.nan)
        return costs.where(stop.counted(costs.shape[-1]), 0)

    def terminal(self, states: States, controls: Controls, final: State) -> Scalar:
        """Return the terminal cost of the state at the stop, which is the `final` one if there is none before."""
        if (stop := self.stop(states)) is None:
            return self.terminal_after(final.unsqueeze(-2), controls[..., -1:, :], slice(-1, None)).squeeze(-1)
        x, u = stop.last(torch.cat([states[..., 1:, :], final.unsqueeze(-2)], -2)), stop.last(controls)
        costs = (_at(cost, stop.steps.cpu() - 1)(x, u).to(x) for cost in self._terminals_by_step)
        return sum(costs, x.new_zeros(x.shape[:-1])).where(x.isfinite().all(-1), torch.nan)

    def peaks(self, states: States, controls: Controls) -> Float[Tensor, "*batch n peaks"]:
        """Return `peaks_at` every step. From the stop on, the values of the last step that counts are repeated."""
        if not self._peaks or (stop := self.stop(states)) is None:
            return self.peaks_at(states, controls)
        return stop.held(self.peaks_at(stop.held_detached(states), stop.held_detached(controls)))

    def __call__(self, states: States, controls: Controls, final: State) -> Scalar:
        return self.terminal(states, controls, final) + self.peaks(states, controls).amax(-2).sum(-1)

    def added_to(self, running: Series, states: States, controls: Controls, final: State) -> Series:
        """Return the `running` costs, with the terminal and peak costs added to the last step that counts."""
        charge, stop = self(states, controls, final), self.stop(states)
        if stop is None:
            return torch.cat([running[..., :-1], running[..., -1:] + charge.unsqueeze(-1)], -1)
        return stop.charged_last(running, charge)


def _at(cost: Mixture, steps: slice | Tensor) -> Mixture:
    return cost if cost.known is None else replace(cost, known=cost.known[steps])


def _known(condition: Condition, dynamics: Dynamics, first: int, count: int) -> Float[Tensor, "n any"] | None:
    return condition.known(dynamics, first, count).detach() if isinstance(condition, Timed) else None


def _holds(condition: Condition, x: State, known: Tensor | None) -> Bool[Tensor, "*batch"]:
    context: dict[Cost, Tensor] = {condition: known.to(x)} if isinstance(condition, Timed) and known is not None else {}
    met = call_in_context(lambda x, _: condition(x), x, x, context)
    if not isinstance(met, Tensor) or met.shape != x.shape[:-1] or met.dtype != torch.bool:
        got = f"{met.dtype} of shape {tuple(met.shape)}" if isinstance(met, Tensor) else type(met).__name__
        raise SettingError(
            "cost.until",
            f"gave {got} for states of shape {tuple(x.shape)}; expected True or False for each, as x[..., 0] > 0.6 is.",
        )
    return met


def holds_at(endings: Sequence[Ending], dynamics: Dynamics, step: int, x: State) -> Bool[Tensor, "*batch"]:
    """Return whether the states `x`, with which this step begins, meet the stopping condition."""
    conditions = [ending.until for ending in endings if ending.until is not None]
    met = [_holds(each, x.unsqueeze(-2), _known(each, dynamics, step - 1, 1)) for each in conditions]
    return torch.cat([torch.zeros_like(x[..., :1], dtype=torch.bool), *met], -1).any(-1)


def describe_endings(endings: Sequence[Ending]) -> str:
    """Return words for a message, such as "the terminal cost" or "the stopping condition"."""
    kinds = [kind for kind in ("terminal", "peak") if any(getattr(ending, kind) is not None for ending in endings)]
    parts = ["the stopping condition"] * any(ending.until is not None for ending in endings)
    return " and ".join(parts + [f"the {' and '.join(kinds)} cost"] * bool(kinds))
