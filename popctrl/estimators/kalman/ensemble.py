"""Draws from a filter's belief, which move on by the filter's own model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, Controls
from popctrl.estimators.base import Estimate, Futures
from popctrl.estimators.kalman.gaussians import Belief
from popctrl.estimators.kalman.noise_grid import Sizes
from popctrl.estimators.kalman.transition_model import KEPT, TransitionModel


@lru_cache(maxsize=128)
def normals(purpose: str, number: int, members: int, size: int) -> Float[Tensor, "members size"]:
    """The same at each call, so that an estimate changes only with the reports.

    Every second row mirrors the one before, and the covariance is exactly 1 where there are rows enough.
    """
    drawn = torch.from_numpy(stream(0, purpose, number).standard_normal((members // 2, size)))
    if len(drawn) > size:
        drawn = torch.linalg.qr(drawn).Q * len(drawn) ** 0.5
    return torch.stack([drawn, -drawn], 1).flatten(0, 1)


@dataclass(frozen=True)
class Ensemble:
    """Before the `step`. Each keeps the sizes of the guess that it was drawn from. `age` counts their moves."""

    motion: TransitionModel
    z: Float[Tensor, "*batch members n"]
    sizes: Sizes
    step: int
    age: int = 0

    @classmethod
    def of(cls, motion: TransitionModel, belief: Belief, sizes: Sizes, step: int, count: int) -> "Ensemble":
        places = ((torch.arange(count) // 2 + 0.5) / (count // 2)).to(belief.weights)
        guesses = torch.searchsorted(belief.weights.cumsum(-1), places.expand(*belief.mean.shape[:-2], -1).contiguous())
        guesses = guesses.clamp(max=len(sizes) - 1)
        root = belief.root().take_along_dim(guesses[..., None, None], -3)
        away = (root * normals("members", 0, count, motion.size).unsqueeze(-2)).sum(-1)
        return cls(motion, belief.mean.take_along_dim(guesses.unsqueeze(-1), -2) + away, sizes[guesses], step)

    def moved(self, control: Control, goes_on: Bool[Tensor, " k"] | None = None) -> "Ensemble":
        goes_on = torch.tensor(False) if goes_on is None else goes_on
        noise = normals("moves", self.age, self.z.shape[-2], self.motion.noises)
        z = self.motion(self.z, noise, self.step, control, self.sizes, goes_on)
        # One that has left the finite numbers stays where it was.
        z = z.where(z.isfinite().all(-1, keepdim=True), self.z)
        return replace(self, z=z, step=self.step + 1, age=self.age + 1)

    def estimate(self) -> Estimate:
        motion = self.motion
        return _Moving(motion.dynamics, self.step, motion.state(self.z), motion.factors(self.z), self)


@dataclass(frozen=True)
class _Moving(Estimate):
    """In its futures the drift and the noise go on."""

    members: Ensemble

    def expected_factors(self, steps: int) -> Mapping[str, Float[Tensor, "*batch n"]]:
        kept = KEPT ** torch.arange(steps, dtype=torch.float64).unsqueeze(-1)
        return self.members.motion.factors(self.members.z.mean(-2, keepdim=True), kept)

    def futures(self, controls: Controls) -> Futures:
        members, states = self.members, [self.states]
        for control in controls.unbind(-2):
            members = members.moved(control)
            states.append(members.motion.state(members.z))
        return torch.stack(states, -2)
