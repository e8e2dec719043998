"""The terminal and peak costs of a trajectory, which a cost lists as its `endings()`."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls, CostFunction, Scalar, State, States
from popctrl.costs.base import Ending, Mixture, known_to
from popctrl.dynamics.base import Dynamics


class TerminalAndPeakCosts:
    """The terminal and peak costs of `count` steps from the step `first`. It is false if there are none."""

    def __init__(self, endings: Sequence[Ending], dynamics: Dynamics, first: int, count: int) -> None:
        def alone(term: CostFunction, factor: float, first: int, count: int) -> Mixture:
            weights = torch.tensor([factor], dtype=torch.float64)
            return Mixture([term], weights, known_to([term], dynamics, first, count))

        last = first + count - 1
        self._terminals = [alone(e.terminal, e.factor, last, 1) for e in endings if e.terminal is not None]
        self._peaks = [alone(e.peak, e.factor, first, count) for e in endings if e.peak is not None]
        self.peak_count = len(self._peaks)

    def __bool__(self) -> bool:
        return bool(self._terminals or self._peaks)

    def terminal(self, final: State, controls: Controls) -> Scalar:
        """Return the terminal cost of the `final` state, which follows the last of the controls."""
        x, u = final.unsqueeze(-2), controls[..., -1:, :]
        return sum((cost(x, u).squeeze(-1).to(x) for cost in self._terminals), final.new_zeros(final.shape[:-1]))

    def peaks(self, states: States, controls: Controls) -> Float[Tensor, "*batch n peaks"]:
        """Return, at each step, the quantities whose greatest values are charged."""
        values = [cost(states, controls).to(states).unsqueeze(-1) for cost in self._peaks]
        return torch.cat([states[..., :0], *values], -1)

    def __call__(self, states: States, controls: Controls, final: State) -> Scalar:
        return self.terminal(final, controls) + self.peaks(states, controls).amax(-2).sum(-1)


def describe_endings(endings: Sequence[Ending]) -> str:
    """Return words for a message, such as "the terminal cost"."""
    kinds = [kind for kind in ("terminal", "peak") if any(getattr(ending, kind) is not None for ending in endings)]
    return f"the {' and '.join(kinds)} cost"
