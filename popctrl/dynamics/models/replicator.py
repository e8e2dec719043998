"""Replicator dynamics whose payoffs the control sets."""

from collections.abc import Sequence
from pathlib import Path

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, MatrixLike, State
from popctrl.dynamics.base import Dynamics, Range, numbered
from popctrl.tables.matrices import load_matrix


class Replicator(Dynamics):
    """Replicator dynamics: a strategy's share grows if it earns more than the population's mean payoff.

    A step is `x_i' = x_i (1 + rate ((M x)_i - x . M x))`, with `M = payoff + sum_k u_k control_payoffs[k]`.
    Each matrix is a list of rows or the path of a table. `names` and `controls` name the strategies and the controls.

    - A strategy that nobody plays stays unplayed: only a disturbance can bring a zero share back.
    - No intervention is the control whose matrix is zero, or the uniform control if there is none.
    - `rate` is at most 1 over the most that a strategy may earn less than the mean, so that no share turns negative.
    - Adding a number to a column of payoffs changes nothing. So `fit` does not estimate the diagonals, nor an idle
      control's zeros.
    """

    zeros_stay = True
    payoff: Float[Tensor, "d d"]
    control_payoffs: Float[Tensor, "m d d"]
    _live_settings = ("control_payoffs", "payoff", "rate")

    def __init__(
        self,
        control_payoffs: Sequence[MatrixLike | str | Path],
        payoff: MatrixLike | str | Path | None = None,
        rate: float = 0.25,
        names: Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        matrices = [load_matrix("control_payoffs", m) for m in validate.sequence("control_payoffs", control_payoffs, 1)]
        d, m = len(matrices[0]), len(matrices)
        stack = torch.stack([tensors.array("control_payoffs", matrix, [d, d]) for matrix in matrices])
        base = torch.zeros_like(stack[0]) if payoff is None else load_matrix("payoff", payoff)
        if len(base) == base.shape[-1] != d:
            raise SettingError(
                "payoff",
                f"has {len(base)} strategies, but the matrices in control_payoffs have {d}. "
                "Give each control a matrix of the payoff's size, which says what that control adds to the payoff.",
            )
        self.register_buffer("control_payoffs", stack)
        self.register_buffer("payoff", tensors.array("payoff", base, [d, d]))
        self.state_names = validate.names("names", numbered("s", d) if names is None else names, 2)
        self.control_names = validate.names("controls", numbered("u", m) if controls is None else controls)
        for key, given, count in (("names", self.state_names, d), ("controls", self.control_names, m)):
            if len(given) != count:
                raise SettingError(key, f"has {len(given)} names; the payoff matrices call for {count}.")
        idle = [name for name, matrix in zip(self.control_names, stack, strict=True) if not matrix.any()]
        self.idle_control = {idle[-1]: 1} if idle else [1 / m] * m
        # A bound on how far a strategy can fall behind the mean: x.Mx depends on M's symmetric part only.
        games = base + stack
        best_mean = ((games + games.mT) / 2).amax(-2)
        lag = float((best_mean - games.amin(-2)).max())
        fastest = 1 / lag if lag > 0 else torch.inf
        self.rate = validate.number("rate", rate, 0)
        if self.rate > fastest:
            raise SettingError(
                "rate",
                f"got {rate}, which could make a share negative, as with these payoffs a strategy may earn up to "
                f"{lag:g} less than the mean. Give at most {validate.stated_bound(fastest, is_upper=True, digits=6):g}"
                ", or scale the payoffs down: only their product with the rate matters.",
            )
        ranges: dict[str, Range] = {"rate": (0.0, fastest)}
        if type(self).forward is Replicator.forward:  # another `forward` may not read the payoffs
            off_diagonal = ~torch.eye(d, dtype=torch.bool)
            ranges["payoff"] = _range(self.payoff, off_diagonal)
            ranges["control_payoffs"] = _range(stack, off_diagonal & stack.flatten(1).any(1)[:, None, None])
        self.parameter_ranges = ranges

    def forward(self, x: State, u: Control) -> State:
        matrix = (u @ self.control_payoffs.flatten(1)).unflatten(-1, self.payoff.shape) + self.payoff
        earned = x * (matrix * x.unsqueeze(-2)).sum(-1)
        # Dividing by the mass, which is 1, keeps its rounding error from growing.
        mean = earned.sum(-1, keepdim=True) / x.sum(-1, keepdim=True)
        return x + self.rate * (earned - x * mean)


def _range(payoffs: Float[Tensor, "... d d"], free: Bool[Tensor, "... d d"]) -> tuple[Tensor, Tensor]:
    """Return bounds for `fit` that leave the `free` entries unbounded, and fix the others at their values."""
    return torch.where(free, -torch.inf, payoffs), torch.where(free, torch.inf, payoffs)


class RockPaperScissors(Replicator):
    """The paper's zero-sum game: the controls are the stakes of the three pairings. `rate` is as for `Replicator`."""

    def __init__(self, rate: float = 0.25) -> None:
        stakes = torch.zeros(3, 3, 3, dtype=torch.float64)
        for k in range(3):
            stakes[k, k, (k + 1) % 3], stakes[k, (k + 1) % 3, k] = 1, -1
        super().__init__(
            list(stakes),
            rate=rate,
            names=("rock", "paper", "scissors"),
            controls=("rock_paper", "paper_scissors", "scissors_rock"),
        )

    def forward(self, x: State, u: Control) -> State:
        # Pairing k moves u_k x_k x_{k+1} from strategy k + 1 to strategy k.
        won = u * x * x.roll(-1, -1)
        return x + self.rate * (won - won.roll(1, -1))

    def _is_fixed(self, name: str, value: object) -> bool:
        return name in ("payoff", "control_payoffs") or super()._is_fixed(name, value)  # `forward` does not read them
