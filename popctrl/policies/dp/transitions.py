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
from popctrl.dynamics.noise.formulas import draw, has_noise, require_in_range
from popctrl.dynamics.noise.quadrature import noise_nodes
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.schedules import schedules
from popctrl.estimators.noise_draws import values_of_members
from popctrl.native.models import with_parameters
from popctrl.policies.dp.population import Branches, Rows, chain_binomial, multinomial
from popctrl.rollout.by_row import by_row, is_compiled

_FAR = 5  # standard deviations, from which a shock counts as rare
_FEWEST_AT_JUMPS = 16  # nodes of each noisy number, if all their combinations are to be listed


class Outcomes(NamedTuple):
    """Next states, in the order of the rows from which they come. One that the model cannot give is NaN."""

    rows: Int[np.ndarray, " n"]
    states: Float[np.ndarray, "n d"]
    chances: Float[np.ndarray, " n"]


def condensed(law: ShockLaw, count: int, on_simplex: bool) -> ShockLaw:
    """Return a law of at most `count` shocks with the same mean, and the same variance as far as the simplex allows.

    The group of shocks that varies most is halved until there are enough groups. Each then stands at its mean.
    Rare shocks that lie far from the others are condensed by themselves, so that they keep their chance.
    """
    if len(law.chances) <= count:
        return law
    shocks, chances = torch.cat([law.gamma[:, None], law.gamma[:, None] * law.w], -1).numpy(), law.chances.numpy()
    squares = ((shocks - np.average(shocks, 0, chances)) ** 2).sum(-1)
    is_far = torch.from_numpy(squares > _FAR**2 * np.average(squares, 0, chances) + 1e-24)
    if count > 2 and is_far.any():
        far = condensed(ShockLaw(*(part[is_far] for part in law)), max(1, count // 4), on_simplex)
        near = condensed(ShockLaw(*(part[~is_far] for part in law)), count - len(far.chances), on_simplex)
        return ShockLaw(*map(torch.cat, zip(near, far, strict=True)))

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


class Transitions:
    """The transition kernel: it lists the states that may follow a state and a control, with their probabilities.

    Args:
        nodes: about how many outcomes the noise and the shocks may have together.
        population: the number of individuals, if their every count is to be listed.
        has_jumps: whether the cost to go jumps, as at a stopping condition. Few Gauss nodes do not suffice then.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        shocks: ShockLaw | None,
        population: int | None,
        nodes: int,
        has_jumps: bool = False,
    ) -> None:
        self.dynamics, self.population, self.law, self._has_jumps = dynamics, population, shocks, has_jumps
        self._horizon, self._asked = horizon, nodes
        self.is_random = has_noise(dynamics) or shocks is not None or population is not None
        self._nodes = max(4, round((2 * nodes) ** 0.5)) if has_noise(dynamics) and shocks is not None else nodes
        self._shocks = None if shocks is None else condensed(shocks, self._nodes, dynamics.on_simplex)
        self._routes = None if population is None else Routes.of(dynamics)
        self._inputs = {name: values.detach() for name, values in schedules(dynamics, 1, horizon).items()}
        self._by_step: dict[int, _Parameters] = {}

    def halved(self) -> "Transitions":
        """Return the same with half as many nodes, which shows the error of the expectation."""
        return Transitions(
            self.dynamics, self._horizon, self.law, self.population, max(4, self._asked // 2), self._has_jumps
        )

    def _at(self, step: int) -> _Parameters:
        if step not in self._by_step:
            fewest = _FEWEST_AT_JUMPS if self._has_jumps else 4
            noisy, weights = noise_nodes(self.dynamics, step, self._nodes, 4 * self._nodes, fewest)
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
        return self._under(self._at(step), self._shocks, x, u)

    def draws_quickly(self, step: int, x: Rows, u: Rows) -> bool:
        """Return False if each true draw from such states and controls takes a call in Python of its own."""
        if self.population is not None:
            return not has_noise(self.dynamics) and self.law is self._shocks
        now = self._at(step)
        values = {name: value[None] for name, value in now.inputs.items()}
        values |= {name: nodes[:1] for name, nodes in now.noisy.items()}
        return not now.noisy or is_compiled(self.dynamics, torch.tensor(x[:1]), torch.tensor(u[:1]), values)

    def drawn(self, step: int, x: Rows, u: Rows, count: int, rng: np.random.Generator) -> Outcomes:
        """Return the outcomes under `count` true draws of the noise and the shocks for each row, and not under nodes.

        The outcomes of a population are exact, so they are listed for each draw.
        """
        dynamics, law, inputs = self.dynamics, self.law, self._at(step).inputs
        if not has_noise(dynamics) and law is self._shocks:
            return self.outcomes(step, x, u)
        values = values_of_members(dynamics, draw(dynamics, (len(x) * count, 1), rng), step, {})
        values = {name: each.detach()[:, 0].unflatten(0, (len(x), count)) for name, each in values.items()}
        weights, shocks = torch.full((count,), 1 / count, dtype=torch.float64), None
        if law is not None:
            chosen = rng.choice(len(law.chances), (len(x), count), p=(law.chances / law.chances.sum()).numpy())
            shocks = law.gamma[chosen], law.w[chosen]
        if self.population is None:
            after = self._moved(_Parameters(inputs, values, weights), x, u).expand(-1, count, -1)
            after = after if shocks is None else self._shocked(after, *shocks)
            rows = np.repeat(np.arange(len(x)), count)
            return Outcomes(rows, after.flatten(0, 1).numpy(), np.full(len(rows), 1 / count))
        parts = []
        for row, k in np.ndindex(len(x), count):
            now = _Parameters(inputs, {name: each[row, k, None] for name, each in values.items()}, weights[:1])
            one = shocks and ShockLaw(shocks[0][row, k, None], shocks[1][row, k, None], torch.ones(1).double())
            found = self._under(now, one, x[row, None], u[row, None])
            parts.append(found._replace(rows=found.rows + row))
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def _moved(self, now: _Parameters, x: Rows, u: Rows) -> Float[Tensor, "rows nodes d"]:
        """Return the model's next states, before any shock."""
        dynamics, states, controls = self.dynamics, torch.tensor(x), torch.tensor(u)  # a model may write to copies
        if now.noisy:
            after = by_row(dynamics, states[:, None], controls[:, None], now.inputs | now.noisy)
        else:
            after = with_parameters(dynamics, now.inputs)(states, controls)[:, None]
        after = after.double()
        if not _are_plainly_states(dynamics, after):
            after = after.where(is_state(dynamics, after)[..., None], torch.nan)
        return after

    def _shocked(self, after: Tensor, gamma: Tensor, w: Tensor) -> Tensor:
        replaced = gamma if self.dynamics.on_simplex else torch.zeros_like(gamma)
        return after_shock(self.dynamics, after, replaced, gamma[..., None] * w)

    def _under(self, now: _Parameters, shocks: ShockLaw | None, x: Rows, u: Rows) -> Outcomes:
        """Return the outcomes of each row under every one of these parameters with every one of these shocks."""
        if self.population is not None and self._routes is not None:
            return self._along_routes(self._routes, self.population, now, shocks, x, u)
        after, weights = self._moved(now, x, u), now.weights
        if shocks is not None:
            after = self._shocked(after[:, :, None], shocks.gamma, shocks.w).flatten(1, 2)
            weights = weights.outer(shocks.chances).flatten()
        rows = np.repeat(np.arange(len(x)), len(weights))
        found = Outcomes(rows, after.flatten(0, 1).numpy(), np.tile(weights.numpy(), len(x)))
        if self.population is None:
            return found
        is_lost = np.isnan(found.states[:, :1])
        drawn = multinomial(self.population, np.where(is_lost, np.eye(1, x.shape[1]), found.states))
        shares = np.where(is_lost[drawn.rows], np.nan, drawn.counts / self.population)
        return Outcomes(rows[drawn.rows], shares, found.chances[drawn.rows] * drawn.chances)

    def _along_routes(
        self, routes: Routes, population: int, now: _Parameters, shocks: ShockLaw | None, x: Rows, u: Rows
    ) -> Outcomes:
        parts = []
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
