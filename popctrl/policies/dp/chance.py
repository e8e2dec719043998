"""The outcomes of one step and their chances, under noise, independent shocks and a finite population.

All of it follows from the model and from laws. Nothing here sees the draws of a run.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from popctrl.disturbances.base import ShockLaw
from popctrl.dynamics.base import Dynamics, is_state
from popctrl.dynamics.noise import has_noise, require_in_range
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.quadrature import noise_nodes
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.schedules import schedules
from popctrl.native.models import with_parameters
from popctrl.policies.dp.population import Branches, Rows, chain_binomial, multinomial
from popctrl.rollout.by_row import by_row


class Outcomes(NamedTuple):
    """Next states, in the order of the rows from which they come. One that the model cannot give is NaN."""

    rows: Int[np.ndarray, " n"]
    states: Float[np.ndarray, "n d"]
    chances: Float[np.ndarray, " n"]


def condensed(law: ShockLaw, count: int, on_simplex: bool) -> ShockLaw:
    """Return a law of at most `count` shocks with the same mean, and the same variance as far as the simplex allows.

    The group of shocks that varies most is halved until there are enough groups. Each then stands at its mean.
    """
    if len(law.chances) <= count:
        return law
    shocks, chances = torch.cat([law.gamma[:, None], law.gamma[:, None] * law.w], -1).numpy(), law.chances.numpy()

    def centred(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.average(shocks[group], 0, chances[group])
        return mean, shocks[group] - mean

    def variation(group: np.ndarray) -> float:
        return float(chances[group] @ (centred(group)[1] ** 2).sum(-1))

    groups = [everything := np.arange(len(chances))]
    while len(groups) < count and variation(widest := max(groups, key=variation)) > 1e-24:
        offsets = centred(widest)[1]
        is_above = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0
        groups = [group for group in groups if group is not widest] + [widest[is_above], widest[~is_above]]
    mean, weights = centred(everything)[0], np.array([chances[group].sum() for group in groups])
    offsets = np.array([centred(group)[0] for group in groups]) - mean
    widening = np.sqrt(variation(everything) / max(weights @ (offsets**2).sum(-1), 1e-300)) if len(groups) > 1 else 1
    if on_simplex:
        widening = min(widening, (mean / np.maximum(-offsets, 1e-300))[offsets < -1e-12].min(initial=np.inf))
    nodes = torch.from_numpy(mean + widening * offsets)
    return ShockLaw(nodes[:, 0], nodes[:, 1:] / nodes[:, :1].clamp(min=1e-300), torch.from_numpy(weights))


def _are_plainly_states(dynamics: Dynamics, x: Tensor) -> bool:
    """Return True only if `is_state` holds for every row. This takes a fraction of its time."""
    if not dynamics.on_simplex:
        return bool(x.sum().isfinite())
    return bool(x.min() >= 0 and (x @ x.new_ones(x.shape[-1]) - 1).abs().max() < 1e-12)


@dataclass(frozen=True)
class _Parameters:
    """The model's parameters at one step: its inputs, and the nodes of its noise with their `weights`."""

    inputs: dict[str, Tensor]
    noisy: dict[str, Tensor]
    weights: Float[Tensor, " nodes"]


class Chance:
    """Lists what may follow a state and a control.

    Args:
        nodes: about how many outcomes the noise and the shocks may have together.
        population: the number of individuals, if their every count is to be listed.
    """

    def __init__(
        self, dynamics: Dynamics, horizon: int, shocks: ShockLaw | None, population: int | None, nodes: int
    ) -> None:
        self.dynamics, self.population = dynamics, population
        self.is_random = has_noise(dynamics) or shocks is not None or population is not None
        self._nodes = max(4, round((2 * nodes) ** 0.5)) if has_noise(dynamics) and shocks is not None else nodes
        self._shocks = None if shocks is None else condensed(shocks, self._nodes, dynamics.on_simplex)
        self._routes = None if population is None else Routes.of(dynamics)
        self._inputs = {name: values.detach() for name, values in schedules(dynamics, 1, horizon).items()}
        self._by_step: dict[int, _Parameters] = {}

    def _at(self, step: int) -> _Parameters:
        if step not in self._by_step:
            noisy, weights = noise_nodes(self.dynamics, step, self._nodes, most=4 * self._nodes)
            require_in_range(self.dynamics, {name: nodes.unsqueeze(1) for name, nodes in noisy.items()}, step)
            inputs = {name: values[step - 1] for name, values in self._inputs.items() if name not in noisy}
            self._by_step[step] = _Parameters(inputs, noisy, weights)
        return self._by_step[step]

    def signature(self, step: int) -> Hashable:
        """Return something that is equal for steps which have the same outcomes."""
        now = self._at(step)
        return tuple(each.numpy().tobytes() for each in (*now.inputs.values(), *now.noisy.values(), now.weights))

    def outcomes(self, step: int, x: Rows, u: Rows) -> Outcomes:
        """Return the outcomes of this step from each row of states and controls."""
        if self.population is not None and self._routes is not None:
            return self._along_routes(self._routes, self.population, step, x, u)
        dynamics, now, shocks = self.dynamics, self._at(step), self._shocks
        states, controls = torch.tensor(x), torch.tensor(u)  # copies, which a model may write to
        if now.noisy:
            after = by_row(dynamics, states[:, None], controls[:, None], now.inputs | now.noisy)
        else:
            after = with_parameters(dynamics, now.inputs)(states, controls)[:, None]
        after, weights = after.double(), now.weights
        if not _are_plainly_states(dynamics, after):
            after = after.where(is_state(dynamics, after)[..., None], torch.nan)
        if shocks is not None:
            gamma = shocks.gamma if dynamics.on_simplex else torch.zeros_like(shocks.gamma)
            after = after_shock(dynamics, after[:, :, None], gamma, shocks.gamma[:, None] * shocks.w).flatten(1, 2)
            weights = weights.outer(shocks.chances).flatten()
        rows = np.repeat(np.arange(len(x)), len(weights))
        found = Outcomes(rows, after.flatten(0, 1).numpy(), np.tile(weights.numpy(), len(x)))
        if self.population is None:
            return found
        is_lost = np.isnan(found.states[:, :1])
        drawn = multinomial(self.population, np.where(is_lost, np.eye(1, x.shape[1]), found.states))
        shares = np.where(is_lost[drawn.rows], np.nan, drawn.counts / self.population)
        return Outcomes(rows[drawn.rows], shares, found.chances[drawn.rows] * drawn.chances)

    def _along_routes(self, routes: Routes, population: int, step: int, x: Rows, u: Rows) -> Outcomes:
        now, shocks, parts = self._at(step), self._shocks, []
        counts = np.diff((population * x.cumsum(-1)).round(), prepend=0).astype(np.int32)  # an estimate is not whole
        for k, weight in enumerate(now.weights.tolist()):
            model = with_parameters(self.dynamics, now.inputs | {name: each[k] for name, each in now.noisy.items()})
            is_lost = ~is_state(model, model(torch.tensor(counts / population), torch.tensor(u))).numpy()
            for gamma, w, chance in [(0, x[0], 1)] if shocks is None else zip(*shocks, strict=True):
                drawn: Branches = chain_binomial(model, routes, counts, u, float(gamma), np.asarray(w))
                shares = np.where(is_lost[drawn.rows, None], np.nan, drawn.counts / population)
                parts.append((drawn.rows, shares, weight * float(chance) * drawn.chances))
        rows, shares, chances = map(np.concatenate, zip(*parts, strict=True))
        order = rows.argsort(kind="stable")
        return Outcomes(rows[order], shares[order], chances[order])
