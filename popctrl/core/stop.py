"""Where each of a batch of trajectories stops, under a cost with a stopping condition.

A trajectory that stops at the state x_s counts as one whose horizon is s - 1, and whose final state is x_s.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.shapes import Series


@dataclass(frozen=True)
class Stop:
    """The first stop of each trajectory. The methods take values whose batch axes are those of the trajectories.

    Attributes:
        steps: how many steps count, which is at least 1. It is all of them where the condition never holds.
        stopped: whether the state after those steps meets the condition.
    """

    steps: Int[Tensor, "*batch"]
    stopped: Bool[Tensor, "*batch"]

    @classmethod
    def first(cls, meets: Bool[Tensor, "*batch n"]) -> "Stop":
        """Return the stop, given whether the state after each of the n steps meets the condition."""
        before = (meets.cumsum(-1) == 0).sum(-1)
        return cls((before + 1).clamp(max=meets.shape[-1]), before < meets.shape[-1])

    @classmethod
    def at(cls, step: Float[Tensor, "*batch"], count: int) -> "Stop":
        """Return the stop of trajectories of `count` steps, from their stopping `step`, which is infinite for none."""
        return cls((step - 1).clamp(1, max(count, 1)).long(), step <= count + 1)

    @property
    def step(self) -> Float[Tensor, "*batch"]:
        """The stopping step, which is that of the state that meets the condition. It is infinite if none does."""
        return (self.steps + 1).double().where(self.stopped, torch.inf)

    def counted(self, count: int) -> Bool[Tensor, "*batch n"]:
        """Return whether each of the first `count` steps counts."""
        return torch.arange(count, device=self.steps.device) < self.steps.unsqueeze(-1)

    def held(self, values: Float[Tensor, "*batch n size"], later: int = 0) -> Float[Tensor, "*batch n size"]:
        """Return the values, in which those of the last step that counts stand to the end.

        With `later=1` it is those of the step after it, as the state at the stop is.
        """
        rows = torch.arange(values.shape[-2], device=values.device).minimum(self.steps.unsqueeze(-1) - 1 + later)
        return _rows(values, rows)

    def last(self, values: Float[Tensor, "*batch n size"]) -> Float[Tensor, "*batch size"]:
        """Return the values of the last step that counts."""
        return _rows(values, self.steps.unsqueeze(-1) - 1).squeeze(-2)

    def held_detached(self, values: Float[Tensor, "*batch n size"]) -> Float[Tensor, "*batch n size"]:
        """Return the `held` values, without a gradient after the stop, so that not even a NaN flows back from there."""
        held = self.held(values)
        return held.where(self.counted(held.shape[-2]).unsqueeze(-1), held.detach())

    def charged_last(self, costs: Series, charge: Float[Tensor, "*batch"]) -> Series:
        """Return the costs, with `charge` added to that of the last step that counts."""
        return costs.scatter_add(-1, self.steps.unsqueeze(-1) - 1, charge.unsqueeze(-1))


def _rows(values: Tensor, rows: Tensor) -> Tensor:
    batch = np.broadcast_shapes(values.shape[:-2], rows.shape[:-1])
    return values.expand(*batch, -1, -1).gather(-2, rows.unsqueeze(-1).expand(*batch, -1, values.shape[-1]))
