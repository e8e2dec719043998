"""A rollout's inputs with one flat batch axis, and the plain loop that defines its result."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls, Gain, Series, State, States
from popctrl.dynamics.base import Dynamics

Path = Float[Tensor, "width n+1 d"]


@dataclass(frozen=True)
class Problem:
    dynamics: Dynamics
    batch: tuple[int, ...]
    start: Float[Tensor, "width d"]
    controls: Float[Tensor, "width n m"]
    keep: Float[Tensor, "width n 1"]  # 1 - gamma
    inflow: Float[Tensor, "width n d"]
    gain: Float[Tensor, "width m d"] | None

    @classmethod
    def broadcast(
        cls,
        dynamics: Dynamics,
        start: State,
        controls: Controls,
        gamma: Series | None,
        inflow: States | None,
        gain: Gain | None,
    ) -> "Problem":
        steps, size = controls.shape[-2], start.shape[-1]
        keep = start.new_ones(steps, 1) if gamma is None else (1 - gamma).unsqueeze(-1)
        inflow = start.new_zeros(steps, size) if inflow is None else inflow
        matrices = [controls, keep, inflow] + ([] if gain is None else [gain])
        batch = np.broadcast_shapes(start.shape[:-1], *(matrix.shape[:-2] for matrix in matrices))
        controls, keep, inflow, *gains = (flatten_batch(matrix, batch, 2) for matrix in matrices)
        return cls(dynamics, batch, flatten_batch(start, batch, 1), controls, keep, inflow, next(iter(gains), None))

    @cached_property
    def shock_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.keep.detach().numpy(), self.inflow.detach().numpy()

    def select(self, rows: np.ndarray) -> "Problem":
        if len(rows) == len(self.start):
            return self
        return replace(
            self,
            start=self.start[rows],
            controls=self.controls[rows],
            keep=self.keep[rows],
            inflow=self.inflow[rows],
            gain=None if self.gain is None else self.gain[rows],
        )

    def predict(self, x: Float[Tensor, "*copies width n d"]) -> Float[Tensor, "*copies width n d"]:
        """f at every step at once."""
        if self.gain is not None:
            return self.dynamics(x, self.controls + x @ self.gain.mT)
        return self.dynamics(x, self.controls.expand(*x.shape[:-1], -1))

    def loop(self) -> Path:
        x, states = self.start, [self.start]
        calm = not (self.keep.requires_grad or self.inflow.requires_grad)
        # A step without a shock needs no arithmetic beyond f.
        shocked = ((self.keep != 1).any(0)[:, 0] | (self.inflow != 0).any(0).any(-1) | (not calm)).tolist()
        steps = zip(self.controls.unbind(1), self.keep.unbind(1), self.inflow.unbind(1), shocked, strict=True)
        for u, keep, inflow, has_shock in steps:
            x = self.dynamics(x, u if self.gain is None else u + (self.gain @ x.unsqueeze(-1)).squeeze(-1))
            if has_shock:
                x = torch.addcmul(inflow, keep, x)
            states.append(x)
        return torch.stack(states, 1)


def flatten_batch(tensor: Tensor, batch: tuple[int, ...], trailing: int) -> Tensor:
    shape = tensor.shape[tensor.ndim - trailing :]
    if len(batch) == 1 and tensor.shape == batch + shape:
        return tensor
    return tensor.expand(*batch, *shape).reshape(int(np.prod(batch)), *shape)
