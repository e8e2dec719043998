"""An ensemble: draws from the filter bank's posterior, which move on by the transition model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.shapes import Control, Controls
from popctrl.estimators.base import Estimate, Futures
from popctrl.estimators.kalman.filter_bank import FilterBank
from popctrl.estimators.kalman.noise_grid import NoiseLevels
from popctrl.estimators.kalman.transition_model import PERSISTENCE, TransitionModel
from popctrl.estimators.noise_draws import normals

_MOST_AT_ONCE = 100_000  # the entries of z, over all members and plans, up to which plans share a run


def _offsets(
    bank: FilterBank, filters: Int[Tensor, "*batch members"], drawn: Float[Tensor, "members n"]
) -> Float[Tensor, "*batch members n"]:
    """Return each member's offset from its filter's mean, without a copy of that filter's root for each member."""
    offsets = drawn.new_empty(*filters.shape, drawn.shape[-1])
    for replicate in np.ndindex(*filters.shape[:-1]):
        for k in filters[replicate].unique().tolist():
            is_own = filters[replicate] == k
            offsets[replicate][is_own] = drawn[is_own] @ bank[replicate][k, None].covariance_root()[0].T
    return offsets


@dataclass(frozen=True)
class Ensemble:
    """Draws of the hidden vector z as the `step` begins.

    Attributes:
        levels: the noise levels of the filter from which each member was drawn.
        age: the number of steps since the members were drawn.
    """

    transition: TransitionModel
    z: Float[Tensor, "*batch members n"]
    levels: NoiseLevels
    step: int
    age: int = 0

    @classmethod
    def of(cls, transition: TransitionModel, bank: FilterBank, levels: NoiseLevels, step: int, size: int) -> "Ensemble":
        """Draw `size` members. Each pair takes a filter of the bank by systematic sampling."""
        positions = ((torch.arange(size) // 2 + 0.5) / (size // 2)).to(bank.weights)
        filters = torch.searchsorted(bank.weights.cumsum(-1), positions.expand(*bank.mean.shape[:-2], -1).contiguous())
        filters = filters.clamp(max=len(levels) - 1)
        drawn = normals("members", 0, size, transition.size)
        if transition.is_large:
            offset = _offsets(bank, filters, drawn)
        else:
            root = bank.covariance_root().take_along_dim(filters[..., None, None], -3)
            offset = (root * drawn.unsqueeze(-2)).sum(-1)
        return cls(transition, bank.mean.take_along_dim(filters.unsqueeze(-1), -2) + offset, levels[filters], step)

    def noise(self, ahead: int = 0) -> Float[Tensor, "members size"]:
        """Return each member's process noise, in the step that begins now or so many steps later."""
        return normals("moves", self.age + ahead, self.z.shape[-2], self.transition.noise_size)

    def moved(self, control: Control, goes_on: Bool[Tensor, " k"] | None = None) -> "Ensemble":
        """Return the ensemble one step later. A member that would not be finite stays where it was."""
        goes_on = torch.tensor(False) if goes_on is None else goes_on
        z = self.transition(self.z, self.noise(), self.step, control, self.levels, goes_on, is_drawn=True)
        z = z.where(z.isfinite().all(-1, keepdim=True), self.z)
        return replace(self, z=z, step=self.step + 1, age=self.age + 1)

    def estimate(self) -> Estimate:
        states, factors = self.transition.state(self.z), self.transition.factors(self.z)
        strengths = self.transition.priors.strengths
        return _EnsembleEstimate(self.transition.dynamics, self.step, states, factors, self, strengths=strengths)


@dataclass(frozen=True)
class _EnsembleEstimate(Estimate):
    """An estimate in whose futures the parameters' drift and the process noise go on."""

    ensemble: Ensemble

    def expected_factors(self, steps: int) -> Mapping[str, Float[Tensor, "*batch n"]]:
        remaining = PERSISTENCE ** torch.arange(steps, dtype=torch.float64).unsqueeze(-1)
        return self.ensemble.transition.factors(self.ensemble.z.mean(-2, keepdim=True), remaining)

    def futures(self, controls: Controls) -> Futures:
        ensemble, states = self.ensemble, [self.states]
        for control in controls.unbind(-2):
            ensemble = ensemble.moved(control)
            states.append(ensemble.transition.state(ensemble.z))
        return torch.stack([self.states.expand_as(states[-1]), *states[1:]], -2)

    def smooth_futures(self, steps: int) -> Callable[[Controls], Futures]:
        """Keep each member's own drift and noisy parameters, and leave out its shocks and demographic noise."""
        ensemble = self.ensemble
        noise = torch.stack([ensemble.noise(ahead) for ahead in range(steps)], -2)
        return self._futures_under(*ensemble.transition.parameter_paths(ensemble.z, noise, ensemble.levels), steps)

    def futures_of_each(self, plans: Float[Tensor, "plans *batch n m"]) -> Callable[[int], Futures]:
        """Run a small ensemble under all the plans at once, as its steps cost little more than their calls."""
        is_small = len(plans) * self.ensemble.z.numel() <= _MOST_AT_ONCE
        has_own_axis = plans.ndim == self.states.ndim + 1
        return self.futures(plans).__getitem__ if is_small and has_own_axis else super().futures_of_each(plans)
