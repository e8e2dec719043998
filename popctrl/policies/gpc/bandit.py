"""GPC-Simplex for bandit feedback. This file uses only public names, so a copy of it is a plugin."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.optim import Optimizer

from popctrl import AdaptiveMirrorDescent, Dynamics, GPCSimplex, PopctrlWarning, SettingError, Step

BASELINE_RATE = 0.1  # the weight of the newest block in the running mean of the costs
OPTIMIZER = partial(AdaptiveMirrorDescent, lr=2.0)  # noise widens the gradients' ranges, by which lr is divided


class GPCBandit(GPCSimplex):
    """GPC-Simplex that learns from the costs it pays, and never from the cost function. It learns p, and no M.

    For a block of steps it plays `(1 - delta) p + delta v`, where v is a random corner of the control set. The
    regression of the block's mean cost on v estimates the gradient, and mirror descent takes one step a block.

    Args:
        horizon: T. It sets the default of delta.
        block: the steps for which a corner is held. The state should settle within far fewer.
        exploration: delta, the weight of the corner. By default it is `1.5 T^(-1/4)`, or 1 if that is less.
        optimizer: as for `GPCSimplex`. One without an `lr` gets `delta sqrt(block / T)`.
    """

    corners: Float[Tensor, "corners m"]
    directions: Float[Tensor, "corners m"]
    draws: Int[Tensor, "*batch blocks"]  # the corner of each block
    blocks: Int[Tensor, ""]
    steps_in_block: Int[Tensor, ""]
    block_cost: Float[Tensor, "*batch"]
    baseline: Float[Tensor, "*batch"]
    slope: Float[Tensor, "*batch m"]

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        block: int = 10,
        exploration: float | None = None,
        optimizer: Callable[..., Optimizer] = OPTIMIZER,
    ) -> None:
        super().__init__(dynamics, horizon, memory=1, optimizer=optimizer, window=1)
        if type(block) is not int or block < 1:
            raise SettingError("block", f"got {block!r}; give a whole number of steps, at least 1.")
        if exploration is not None and not (type(exploration) in (int, float) and 0 < exploration <= 1):
            raise SettingError("exploration", f"got {exploration!r}; give a weight above 0, and at most 1.")
        self.horizon, self.block = horizon, block
        self.exploration = exploration or min(1.0, 1.5 * horizon**-0.25)
        self.step_size = self.exploration * (block / horizon) ** 0.5
        corners = dynamics.control_set.corners()
        # Row k weighs a cost under corner k in the least-squares slope of the cost on the corner.
        directions = len(corners) * torch.linalg.pinv(corners - corners.mean(0), rtol=1e-9).T
        self.register_buffer("corners", corners, persistent=False)
        self.register_buffer("directions", directions, persistent=False)

    def reset(self, x: Float[Tensor, "*batch d"]) -> None:
        super().reset(x)
        self.register_buffer("draws", torch.randint(len(self.corners), (*x.shape[:-1], self.horizon // self.block + 1)))
        self.register_buffer("steps_in_block", torch.tensor(0))
        self.register_buffer("blocks", torch.tensor(0))
        for name in ("block_cost", "baseline"):
            self.register_buffer(name, torch.zeros_like(x[..., 0]))
        self.register_buffer("slope", x.new_zeros(*x.shape[:-1], self.corners.shape[-1]))

    def features(
        self, gamma: Float[Tensor, "*batch H"], inflow: Float[Tensor, "*batch H d"], step: int
    ) -> Float[Tensor, "*batch 1"]:
        return torch.ones_like(gamma[..., :1])

    def forward(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch m"]:
        return super().forward(x).lerp(self.corners[self._corner()], self.exploration)

    def _corner(self) -> Int[Tensor, "*batch"]:
        return self.draws[..., int(self.blocks) % self.draws.shape[-1]]

    def observe(self, step: Step) -> None:
        if step.paid is None and step.report is not None:
            text = "gpc_bandit learns from the cost of the estimated state. With feedback=bandit it is told its own."
            warnings.warn(PopctrlWarning(text, "warning"), stacklevel=2)
        self.block_cost += step.cost(step.state, step.control) if step.paid is None else step.paid
        self.steps_in_block += 1
        self.slope.zero_()
        if self.steps_in_block >= self.block and not step.holds:
            self._end_block(self.block_cost / self.steps_in_block)
        super().observe(step)

    def _end_block(self, mean_cost: Float[Tensor, "*batch"]) -> None:
        """Estimate the slope of the cost in the control, and begin the next block."""
        excess = mean_cost - self.baseline
        if self.blocks > 0:  # the first block only sets the baseline
            self.slope.copy_(excess.unsqueeze(-1) * self.directions[self._corner()] / self.exploration)
        self.blocks += 1
        self.baseline += excess * max(1 / int(self.blocks), BASELINE_RATE)
        self.block_cost.zero_()
        self.steps_in_block.zero_()

    def loss(self, z: Tensor, cost: object) -> Float[Tensor, "*batch"]:
        """Return the linear function of z whose gradient is the estimate. It is 0 within a block."""
        return (self.slope * self.control_of(z)).sum(-1)
