"""What a planner expects of the future: the mean of the costs, of the shocks and of the residuals so far."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import CostFunction, Scalar, State
from popctrl.core.step import recover_shock
from popctrl.costs.base import Mixture
from popctrl.policies.residuals import Residuals

_MOST_TERMS = 32
_ROUNDING = 1e-12


class Forecast(nn.Module):
    """Running means in which a step's weight shrinks by the share `forgetting` with each later step.

    A cost is a weighted sum of fixed terms, so its mean takes one number for each term. Only the
    32 heaviest terms are evaluated, which bounds the work even if every step brings a new one.
    """

    count: Tensor
    weights: Float[Tensor, "*batch terms"]
    gamma: Scalar
    inflow: State

    def __init__(self, x: State, forgetting: float) -> None:
        super().__init__()
        self.forgetting = forgetting
        self.terms: list[CostFunction] = []
        self.register_buffer("count", x.new_zeros(()))
        self.register_buffer("weights", x.new_zeros(*x.shape[:-1], 0))
        self.register_buffer("gamma", x.new_zeros(x.shape[:-1]))
        self.register_buffer("inflow", torch.zeros_like(x))
        self.residuals = Residuals(x)

    def update(self, cost: CostFunction, gamma: Scalar, inflow: State, residual: State, predicted: State) -> None:
        seen = Mixture.of(cost, gamma)
        self.count = (1 - self.forgetting) * self.count + 1
        rate = 1 / float(self.count)
        self.gamma, self.inflow = self.gamma.lerp(gamma, rate), self.inflow.lerp(inflow, rate)
        self.residuals.update(residual, predicted, rate)
        latest = self._align(seen)
        self.weights = self.weights.lerp(latest, rate)

    def shock(self, with_residuals: bool) -> tuple[Scalar, State]:
        """The gamma and inflow to expect. Residuals count as the least shock that has their mean at the mean state."""
        if not (with_residuals and self.residuals.mean.any()):
            return self.gamma, self.inflow
        predicted, residual = self.residuals.predicted, self.residuals(self.count)
        gamma, inflow = recover_shock(predicted, predicted + residual, torch.zeros_like(self.gamma))
        return self.gamma + gamma * (1 - self.gamma), self.inflow + inflow * (1 - self.gamma).unsqueeze(-1)

    def foresaw(
        self, cost: CostFunction | None, gamma: Scalar, inflow: State, residual: State
    ) -> Bool[Tensor, "*batch"]:
        """Whether the step, and the cost if one is given, equal the means but for rounding."""
        surprises = (gamma - self.gamma).unsqueeze(-1), inflow - self.inflow, residual, self.residuals.mean
        surprise = torch.cat(surprises, -1)
        shock_met = (surprise.abs() <= _ROUNDING).all(-1)
        if cost is None:
            return shock_met
        seen = Mixture.of(cost, gamma)
        just_loaded = not self.terms and self.weights.shape[-1] == len(seen.terms)
        if self.terms != list(seen.terms) and not just_loaded:
            return torch.zeros_like(shock_met)
        return shock_met & ((seen.weights - self.weights).abs() <= _ROUNDING * self.weights.abs()).all(-1)

    def _align(self, seen: Mixture) -> Float[Tensor, "*batch terms"]:
        """The weights of `seen` over our own list of terms, which grows to hold its terms."""
        if not self.terms:
            # Functions are not part of a state_dict: after a load, the first cost brings them back.
            if self.weights.shape[-1] not in (0, len(seen.terms)):
                raise PopctrlError("This planner was saved with other cost terms. Give it the same cost as before.")
            self.terms = list(seen.terms)
            self.weights = nn.functional.pad(self.weights, (0, len(self.terms) - self.weights.shape[-1]))
        if self.terms == list(seen.terms):
            return seen.weights
        kept = self._heaviest()
        self.terms, self.weights = [self.terms[k] for k in kept], self._rescaled(kept)
        self.terms += [term for term in dict.fromkeys(seen.terms) if term not in self.terms]
        self.weights = nn.functional.pad(self.weights, (0, len(self.terms) - len(kept)))
        places = torch.tensor([self.terms.index(term) for term in seen.terms], device=self.weights.device)
        return torch.zeros_like(self.weights).index_add(-1, places, seen.weights.expand(*self.gamma.shape, -1))

    def _heaviest(self) -> list[int]:
        """Among equals, the later ones."""
        size = self.weights.abs().reshape(-1, len(self.terms)).amax(0).float()
        return sorted(size.argsort(stable=True)[-_MOST_TERMS:].tolist())

    def _rescaled(self, kept: list[int]) -> Float[Tensor, "*batch kept"]:
        weights = self.weights[..., kept]
        return weights * (self.weights.abs().sum(-1, keepdim=True) / weights.abs().sum(-1, keepdim=True)).nan_to_num(
            1, 1
        )

    def forward(self) -> Mixture | None:
        """The mean cost, with an axis for the steps of a plan; None before any is seen."""
        if not self.terms:
            return None
        kept = self._heaviest()
        return Mixture([self.terms[k] for k in kept], self._rescaled(kept).unsqueeze(-2))
