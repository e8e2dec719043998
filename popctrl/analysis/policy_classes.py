"""The classes of fixed policies that a run is compared with, each as a search over rows of controls."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet
from popctrl.core.shapes import Controls, Gain, Rows, Scalar, States
from popctrl.optimizers.region import Region
from popctrl.policies.features import features, no_shocks_yet, with_shock
from popctrl.rollout.interface import closed_loop_controls, roll_out
from popctrl.simulation.scenario import Scenario


class PolicyClass:
    """Members are tensors z of shape (starts, replicates, rows, m)."""

    def __init__(self, scenario: Scenario, rows: int, gain: Gain | None = None) -> None:
        self.scenario, self.rows, self.gain = scenario, rows, gain
        self.like = scenario.initial_state
        self.region = scenario.limits.region(self.like)
        self._last_states: States | None = None

    def decode(self, z: Rows) -> tuple[Controls, Gain | None]:
        """The open-loop part and the gain of u_t = controls_t + gain x_t."""
        raise NotImplementedError

    def encode(self, rows: Rows) -> Rows:
        """The member whose rows are these controls."""
        return rows

    def constant(self, u: Float[Tensor, "starts replicates m"]) -> Rows:
        return self.encode(u.unsqueeze(-2).expand(-1, -1, self.rows, -1))

    def sample(self, rng: np.random.Generator) -> Rows:
        rows = self.scenario.limits.control_set.sample([self.rows], rng).to(self.like)
        # Large random gains make a system on R^n blow up.
        return self.encode((rows if self.scenario.dynamics.on_simplex else rows / 10).expand(1, len(self.like), -1, -1))

    def play(self, z: Rows) -> tuple[States, Controls]:
        controls, gain = self.decode(z)
        scenario, last = self.scenario, self._last_states
        states = roll_out(
            scenario.dynamics,
            scenario.initial_state,
            controls[..., :-1, :],
            scenario.gamma[:, :-1],
            scenario.inflow[:, :-1],
            gain=gain,
            guess=last if last is not None and len(last) == len(z) else None,
        )
        self._last_states = states.detach()
        return states, closed_loop_controls(controls, gain, states)

    def total(self, z: Rows) -> Scalar:
        return self.scenario.costs(*self.play(z)).sum(-1)


class Constant(PolicyClass):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, 1)
        if scenario.limits.budget is not None:
            self.region = scenario.limits.region(
                self.like, self.like.new_tensor(scenario.limits.budget / scenario.horizon)
            )

    def decode(self, z: Rows) -> tuple[Controls, Gain | None]:
        return z.expand(-1, -1, self.scenario.horizon, -1), None


class OpenLoop(PolicyClass):
    """On R^n the sequence is added to a stabilising feedback. The shocks are known, so the class is the same."""

    def __init__(self, scenario: Scenario, gain: Gain | None) -> None:
        super().__init__(scenario, scenario.horizon, gain)
        if scenario.limits.budget is not None:
            self.region = scenario.limits.region(self.like, self.like.new_tensor(scenario.limits.budget))

    def decode(self, z: Rows) -> tuple[Controls, Gain | None]:
        return z, self.gain

    def sample(self, rng: np.random.Generator) -> Rows:
        """Four random phases: noise at every step would only average out."""
        phases = self.scenario.limits.control_set.sample([4], rng).to(self.like)
        return phases[torch.arange(self.rows) * 4 // self.rows].expand(1, len(self.like), -1, -1)


class _EqualStrength(PolicyClass):
    """Rows that share one strength. Where it is free, they are directions, and one more row's sum is the strength."""

    def __init__(self, scenario: Scenario, rows: int, gain: Gain | None = None) -> None:
        super().__init__(scenario, rows, gain)
        controls = scenario.limits.control_set
        self.split = controls.is_simplex and controls.min_strength < controls.max_strength
        if not scenario.dynamics.on_simplex:
            self.region = Region.of(ControlSet.unbounded(controls.size), self.like)
        elif self.split:
            low, high = (
                self.like.new_tensor([[1.0]] * rows + [[s]]) for s in (controls.min_strength, controls.max_strength)
            )
            self.region = replace(self.region, upper=torch.ones_like(self.region.upper), min_sum=low, max_sum=high)

    def encode(self, rows: Rows) -> Rows:
        if not self.split:
            return rows
        mass = rows.sum(-1, keepdim=True)
        return torch.cat([torch.where(mass > 0, rows / mass, 1 / rows.shape[-1]), rows.mean(-2, keepdim=True)], -2)

    def scaled(self, z: Rows) -> Rows:
        return z[..., :-1, :] * z[..., -1:, :].sum(-1, keepdim=True) if self.split else z


class Linear(_EqualStrength):
    """The rows are the columns of K."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, len(scenario.dynamics.state_names))

    def decode(self, z: Rows) -> tuple[Controls, Gain]:
        return z.new_zeros(self.scenario.horizon, z.shape[-1]), self.scaled(z).mT


class FixedDisturbanceAction(_EqualStrength):
    def __init__(self, scenario: Scenario, memory: int, gain: Gain | None) -> None:
        on_simplex, phis = scenario.dynamics.on_simplex, []
        recent = no_shocks_yet(scenario.initial_state, memory, on_simplex)
        for gamma, inflow in zip(scenario.gamma.unbind(1), scenario.inflow.unbind(1), strict=True):
            phis.append(features(recent, on_simplex))
            recent = with_shock(recent, gamma, inflow)
        self.phis = torch.stack(phis, 1)
        super().__init__(scenario, self.phis.shape[-1], gain)

    def decode(self, z: Rows) -> tuple[Controls, Gain | None]:
        return self.phis @ self.scaled(z), self.gain


def imitate_linear(
    K: Gain, chain: Float[Tensor, "*batch d d"], settled: Float[Tensor, "*batch d"], memory: int
) -> Rows:
    """The disturbance-action rows that imitate u = K x: p = K settled, and M_j = K chain^(j-1)."""
    blocks, M = [(K @ settled.unsqueeze(-1)).mT], K
    for _ in range(memory):
        blocks.append(M.mT)
        M = M @ chain
    return torch.cat(blocks, -2)
