"""What a planner expects of the future: the costs and shocks, from their means and patterns so far."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from popctrl.algorithm import shock_between
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shapes import CostFunction, Scalar, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.policies.mpc.autoregression import Autoregression
from popctrl.policies.mpc.residuals import Residuals

_MOST_TERMS = 32
_ROUNDING = 1e-12
_TURN = 0.5  # the share of the weights that must move, for a plan to be out of date


class Forecast(nn.Module):
    """Running means, which give way to an autoregression where that does better.

    Each step fades by the share `forgetting`. A cost is a weighted sum of fixed terms, so its forecast takes one
    number for each term. Only the 32 heaviest terms are evaluated, which bounds the work if steps bring new ones.
    """

    count: Tensor
    weights: Float[Tensor, "*batch terms"]
    expected: Float[Tensor, "*batch terms"]  # the mean weights of the last forecast
    gamma: Scalar
    inflow: State
    variance: Scalar  # of the inflow, summed over the states; NaN if a checkpoint did not hold it

    def __init__(self, x: State, forgetting: float, on_simplex: bool) -> None:
        super().__init__()
        self.forgetting, self.on_simplex = forgetting, on_simplex
        self.terms: list[CostFunction] = []
        self.register_buffer("count", x.new_zeros(()))
        for name in ("weights", "expected"):
            self.register_buffer(name, x.new_zeros(*x.shape[:-1], 0))
        self.register_buffer("gamma", x.new_zeros(x.shape[:-1]))
        self.register_buffer("inflow", torch.zeros_like(x))
        self.register_buffer("variance", torch.zeros_like(self.gamma))
        self.residuals = Residuals(x)
        self.of_weights = Autoregression(self.weights, forgetting, changes_last=True)
        self.of_inflow = Autoregression(x, forgetting, changes_last=False)

    def update(
        self, cost: CostFunction | None, gamma: Scalar, inflow: State, residual: State, predicted: State
    ) -> None:
        """Take in one step. `cost` is None where it is known in advance, and so needs no forecast."""
        rate = self._count_step()
        self.variance = (1 - rate) * (self.variance + rate * (inflow - self.inflow).square().sum(-1))
        self.gamma, self.inflow = self.gamma.lerp(gamma, rate), self.inflow.lerp(inflow, rate)
        self.residuals.update(residual, predicted, rate)
        self.of_inflow.update(inflow)
        if cost is not None:
            latest = self._align(Mixture.of(cost, gamma))
            self.weights = self.weights.lerp(latest, rate)
            self.of_weights.update(latest.expand_as(self.weights))

    def is_calm(self) -> bool:
        """Return whether nothing is left of any shock or residual, so that none is expected."""
        residuals, patterns = self.residuals, self.of_inflow
        of_shocks = self.gamma, self.inflow, self.variance, patterns.extremes
        return not any(part.any() for part in (*of_shocks, residuals.mean, residuals.last, residuals.noise))

    def update_calmly(self, predicted: State) -> None:
        """Do as `update` does while all `is_calm`, for a step with a known cost that ended as `predicted`."""
        self.residuals.count(predicted, self._count_step())
        self.of_inflow.count_value()

    def _count_step(self) -> float:
        """Count one more step, and return its weight in the means."""
        count = (1 - self.forgetting) * self.count + 1 if self.forgetting else self.count + 1
        self.count = count
        return 1 / float(count)

    def _expected_shock(self) -> tuple[Scalar, State]:
        """Return the mean gamma and inflow, times the James-Stein factor 1 - (standard error / mean)^2, at least 0.

        That factor is 0 after a single shock, about 1 - 1/k after k rare ones, and 1 for a shock that every step has.
        """
        chance = (self.variance / ((self.count - 1) * self.inflow.square().sum(-1))).nan_to_num(0)
        is_first = (self.residuals.seen <= 1) & ~self.variance.isnan()
        factor = (1 - chance).where((chance < 1 - _ROUNDING) & ~is_first, 0)
        return factor * self.gamma, factor.unsqueeze(-1) * self.inflow

    def shocks(
        self, steps: int, with_residuals: bool, is_unexplained: Bool[Tensor, "*batch d"] | None = None
    ) -> tuple[Series, States]:
        """Return the gamma and inflow of the next steps, or one row for all.

        Residuals count as the least shock that has their mean at the mean state. Under noise, what the model
        missed is expected again only where it `is_unexplained`. A shock on the simplex is known by its gamma.
        """
        gamma, inflow = self._expected_shock()
        gamma, inflow = gamma.unsqueeze(-1), self.of_inflow(inflow, steps)
        if self.on_simplex:
            inflow = inflow / inflow.sum(-1, keepdim=True).clamp(min=1)
            gamma = inflow.sum(-1)
        elif is_unexplained is not None:
            inflow = inflow * is_unexplained.unsqueeze(-2)
        gamma = gamma.expand(inflow.shape[:-1])
        if not (with_residuals and self.residuals.mean.any()):
            return gamma, inflow
        predicted, residual = self.residuals.predicted, self.residuals(self.count)
        if is_unexplained is not None:
            residual = residual * is_unexplained.any(-1, keepdim=True)
        more, entering = shock_between(predicted, predicted + residual, torch.zeros_like(self.gamma))
        return gamma + more.unsqueeze(-1) * (1 - gamma), inflow + entering.unsqueeze(-2) * (1 - gamma).unsqueeze(-1)

    def foresaw(
        self, cost: CostFunction | None, gamma: Scalar, inflow: State, residual: State
    ) -> Bool[Tensor, "*batch"]:
        """Return whether the step, and the cost if one is given, equal what was expected but for rounding."""
        expected_gamma, expected_inflow = self._expected_shock()
        errors = (gamma - expected_gamma).unsqueeze(-1), inflow - expected_inflow, residual, self.residuals.mean
        error = torch.cat(errors, -1)
        shock_met = (error.abs() <= _ROUNDING).all(-1)
        if cost is None:
            return shock_met
        seen = Mixture.of(cost, gamma)
        just_loaded = not self.terms and self.weights.shape[-1] == len(seen.terms)
        if self.terms != list(seen.terms) and not just_loaded:
            return torch.zeros_like(shock_met)
        return shock_met & ((seen.weights - self.weights).abs() <= _ROUNDING * self.weights.abs()).all(-1)

    def _align(self, seen: Mixture) -> Float[Tensor, "*batch terms"]:
        """Return the weights of `seen` over our own list of terms, which grows to hold its terms."""
        if not self.terms:
            # Functions are not part of a state_dict: after a load, the first cost brings them back.
            if self.weights.shape[-1] not in (0, len(seen.terms)):
                raise PopctrlError("This planner was saved with other cost terms. Give it the same cost as before.")
            self.terms = list(seen.terms)
            self._rearrange(list(range(self.weights.shape[-1])))
        if self.terms == list(seen.terms):
            return seen.weights
        kept = _heaviest(self.weights)
        self.terms = [self.terms[k] for k in kept]
        self.terms += [term for term in dict.fromkeys(seen.terms) if term not in self.terms]
        self._rearrange(kept)
        places = torch.tensor([self.terms.index(term) for term in seen.terms], device=self.weights.device)
        return torch.zeros_like(self.weights).index_add(-1, places, seen.weights.expand(*self.gamma.shape, -1))

    def _rearrange(self, kept: list[int]) -> None:
        """Lay out the buffers for a list of terms that begins with the `kept` old ones, and goes on with new ones."""
        added = (0, len(self.terms) - len(kept))
        self.weights = nn.functional.pad(_rescaled(self.weights, kept), added)
        self.expected = nn.functional.pad(self.expected[..., kept], added)
        self.of_weights.rearrange(kept, added)

    def forward(self, steps: int) -> tuple[Mixture | None, Bool[Tensor, "*batch"]]:
        """Return the forecast cost of the next steps, and a mask of the replicates whose forecast changed direction.

        The cost may have one row of weights for all steps. It is None before any cost has been seen.
        """
        if not self.terms:
            if self.weights.shape[-1]:
                warn(
                    "this planner was just loaded, and a state_dict cannot hold its cost function, so it plans this "
                    "decision without one. Let it observe a step first, or give it a nominal_cost."
                )
            return None, torch.zeros_like(self.gamma, dtype=torch.bool)
        weights, before = self.of_weights(self.weights, steps), self.expected
        self.expected, kept = weights.mean(-2), _heaviest(weights)
        turned = (self.expected - before).abs().sum(-1) > _TURN * (self.expected.abs() + before.abs()).sum(-1)
        return Mixture([self.terms[k] for k in kept], _rescaled(weights, kept)), turned

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}gamma" in state_dict:  # a run of an earlier release goes on with the plain means
            state_dict.setdefault(f"{prefix}variance", torch.full_like(state_dict[f"{prefix}gamma"], torch.nan))
        if f"{prefix}expected" not in state_dict and f"{prefix}weights" in state_dict:  # the first release kept means
            self.expected = self.weights.clone()
            self.of_weights.rearrange([], (0, self.weights.shape[-1]))
            state_dict[f"{prefix}expected"] = state_dict[f"{prefix}weights"]
            for name, blank in self.named_buffers():  # the patterns and the residuals begin afresh
                state_dict.setdefault(prefix + name, blank)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _heaviest(weights: Float[Tensor, "*batch terms"]) -> list[int]:
    """Return the indices of the terms with the greatest weights. Among equal ones, the later are chosen."""
    size = weights.abs().reshape(-1, weights.shape[-1]).amax(0).float()
    return sorted(size.argsort(stable=True)[-_MOST_TERMS:].tolist())


def _rescaled(weights: Float[Tensor, "*batch terms"], kept: list[int]) -> Float[Tensor, "*batch kept"]:
    some = weights[..., kept]
    return some * (weights.abs().sum(-1, keepdim=True) / some.abs().sum(-1, keepdim=True)).nan_to_num(1, 1)
