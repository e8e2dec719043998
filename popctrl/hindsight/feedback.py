"""The comparators that react: to the state, or to the last shocks."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.algorithm import control
from popctrl.core import validate
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.mixing import worst_distance
from popctrl.core.notes import note
from popctrl.core.shapes import Controls, Gain, Rows, Scalar
from popctrl.dynamics.models.linear import LDS, SimplexLDS
from popctrl.hindsight.comparator import Comparator, Played, PolicyClass, constant_controls
from popctrl.policies.base import Policy
from popctrl.policies.fixed import LQR, LinearPolicy
from popctrl.policies.gpc.recent_shocks import no_shocks_yet, standard_features, with_shock
from popctrl.rollout.feedback import Actuated
from popctrl.simulation.scenario import Scenario
from popctrl.solvers.augmented_lagrangian import Outcome
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import Solution, minimize


class _Feedback(PolicyClass):
    """The base of the feedback classes. On the simplex its rows share one strength, so their mixtures are controls.

    Where the strength is free, the rows are directions, and one more row's sum is the strength.
    On R^n no gain keeps to a bounded set, so the control is projected onto it.
    """

    def __init__(self, scenario: Scenario, rows: int) -> None:
        super().__init__(scenario, rows)
        controls, on_simplex = scenario.limits.control_set, scenario.dynamics.on_simplex
        is_simplex = controls.is_simplex and not controls.has_own_projection
        self.has_free_strength = on_simplex and is_simplex and controls.min_strength < controls.max_strength
        self.saturates = not on_simplex and (controls.has_own_projection or not controls.is_everything)
        self._actuated = Actuated(scenario.dynamics, controls if self.saturates else None)
        if not on_simplex:
            self.region = replace(
                FeasibleSet.of(ControlSet.unbounded(controls.size), self.like), sizes=self.region.sizes
            )
        elif self.has_free_strength:
            low, high = (
                self.like.new_tensor([[1.0]] * rows + [[s]]) for s in (controls.min_strength, controls.max_strength)
            )
            self.region = replace(self.region, upper=torch.ones_like(self.region.upper), min_sum=low, max_sum=high)

    def encode(self, rows: Rows) -> Rows:
        if not self.has_free_strength:
            return rows
        mass = rows.sum(-1, keepdim=True)
        return torch.cat([torch.where(mass > 0, rows / mass, 1 / rows.shape[-1]), rows.mean(-2, keepdim=True)], -2)

    def scaled(self, z: Rows) -> Rows:
        """Return the rows that a member stands for."""
        if self.saturates:
            # In units of the start's size, so that a row is of a control's size even where the states are counts.
            return z / self.like[0].abs().sum().clamp(min=1)
        return z[..., :-1, :] * z[..., -1:, :].sum(-1, keepdim=True) if self.has_free_strength else z

    def sample(self, rng: np.random.Generator) -> Rows:
        # Large random gains make a system on R^n blow up.
        return super().sample(rng) / (1 if self.scenario.dynamics.on_simplex or self.saturates else 10)


class BestLinear(_Feedback):
    """The class of linear policies `u = K x`, for `best_in_hindsight`. A member's rows z are the columns of K.

    `tau` keeps to the K under which a simplex LDS mixes in so many steps.
    """

    evaluations = 60
    _compiles_total = True
    _live_settings = ("tau",)

    def __init__(self, scenario: Scenario, tau: float | None = None) -> None:
        super().__init__(scenario, len(scenario.dynamics.state_names))
        self.tau = None if tau is None else int(validate.number("tau", tau, 1, 1e6))
        if tau is not None and not isinstance(scenario.dynamics, SimplexLDS):
            raise SettingError("tau", "only a simplex LDS has a mixing time. Leave it null.")

    def forward(self, z: Rows) -> Controls:
        return z.new_zeros(z.shape[-1]).expand(*z.shape[:-2], self.scenario.horizon, -1)

    def gain(self, z: Rows) -> Gain:
        return self.scaled(z).mT

    def reported(self, z: Rows) -> Gain:
        return self.gain(z)

    def starts(self, best: Mapping[str, Comparator]) -> list[Rows]:
        dynamics = self.scenario.dynamics
        if dynamics.on_simplex:
            return super().starts(best)
        gains = [self.like.new_zeros(1, self.scenario.replicates, self.rows, len(dynamics.control_names))]
        if isinstance(dynamics, LDS):
            with contextlib.suppress(PopctrlError):  # a system that no gain stabilises has no such start
                gains.append(LQR(dynamics).K.T.to(self.like).expand_as(gains[0]))
        if not self.saturates:
            return gains
        return [gain / self.scaled(torch.ones_like(gain)) for gain in gains] + super().starts(best)

    def played_members(self, played: Played) -> list[Rows]:
        parts = (part for policy in played if isinstance(policy, Policy) for part in policy.modules())
        gains = [part.K.T.to(self.like) for part in parts if isinstance(part, LinearPolicy)]
        found = [self.encode(gain.expand(1, len(self.like), -1, -1)) for gain in gains]
        if self.saturates:
            return [gain / self.scaled(torch.ones_like(gain)) for gain in found]
        # The best constant control stands for all constant ones, unless it may mix too slowly.
        return found + [self.constant(u) for u in constant_controls(played) if self.tau is not None]

    def search(self, starts: Rows) -> Solution:
        """Under `tau`, first reach the K with `D(tau) <= 1/4`, then stay among them behind a fading log barrier."""
        if self.tau is None:
            return super().search(starts)
        starts = self.region.project(torch.cat([starts, self.landmarks()[:1]]))
        z = minimize(lambda z: (0.01 - self._mixing_margin(z)).clamp(min=0), starts, self.region, 100).point
        if not (self._mixing_margin(z) > 0).any(0).all():
            raise SettingError(
                "hindsight.tau", f"no linear policy was found that mixes within {self.tau} steps. Raise it."
            )
        scale = self.scenario.costs(*self.play(z)[:2]).abs().sum(-1)

        def behind_barrier(weight: float, z: Rows) -> Outcome:
            outcome = self.outcome(z)
            return replace(outcome, total=outcome.total - weight * scale * self._mixing_margin(z).log())

        for weight in (1e-3, 1e-5, 1e-8):
            found = self._improved(partial(behind_barrier, weight), z, 50)
            z = found.point
        value = self.outcome(z).cost().where(found.value.isfinite(), torch.inf)
        # The barrier may have pushed a start that was in the class to a worse place.
        kept, at_first = self.keeps_limits(*self.play(z)), self.outcome(starts).cost()
        is_member = (self._mixing_margin(starts) >= 0) & self.keeps_limits(*self.play(starts))
        value = value.where(kept | ~is_member.any(0), torch.inf)
        stays = is_member & (at_first < value)
        return replace(found, point=starts.where(stays[..., None, None], z), value=at_first.where(stays, value))

    def _contains(self, z: Rows) -> Tensor:
        return torch.ones_like(z[..., 0, 0], dtype=torch.bool) if self.tau is None else self._mixing_margin(z) >= 0

    def _mixing_margin(self, z: Rows) -> Scalar:
        """Return 1/4 - D(tau), which is positive where the closed loop mixes within tau steps."""
        system, K = self.scenario.dynamics, self.gain(z)
        assert isinstance(system, SimplexLDS) and self.tau is not None
        power = torch.linalg.matrix_power(system.transition_matrix(K), self.tau)
        # Where D(tau) <= 1/4, the 64th power is stationary to rounding.
        return 0.25 - worst_distance(power, torch.linalg.matrix_power(power, 64).mean(-1))


class BestDisturbanceAction(_Feedback):
    """The class of fixed responses to recent shocks, for `best_in_hindsight`. It is the class that GPC searches.

    A member plays `u_t = phi_t z`, with one z for the whole run. On R^n that is added to the best linear feedback.
    `memory` is the number of past shocks that the control responds to.
    """

    def __init__(self, scenario: Scenario, memory: int = 5) -> None:
        validate.integer("memory", memory, 1, 100_000)
        super().__init__(scenario, scenario.dynamics.on_simplex + memory * len(scenario.dynamics.state_names))
        self.memory = memory
        self._feedback: Gain | None = None

    @cached_property
    def _features(self) -> Float[Tensor, "replicates horizon rows"]:
        scenario, on_simplex, features = self.scenario, self.scenario.dynamics.on_simplex, []
        recent = no_shocks_yet(scenario.initial_state, self.memory, on_simplex)
        for gamma, inflow in zip(scenario.gamma.unbind(1), scenario.inflow.unbind(1), strict=True):
            features.append(standard_features(recent[..., 0], recent[..., 1:], on_simplex))
            recent = with_shock(recent, gamma, inflow)
        return torch.stack(features, 1)

    def forward(self, z: Rows) -> Controls:
        return control(self._features, self.scaled(z))

    def gain(self, z: Rows) -> Gain | None:
        return self._feedback

    def reported(self, z: Rows) -> Rows:
        return self.scaled(z)

    def starts(self, best: Mapping[str, Comparator]) -> list[Rows]:
        (constant,), system = super().starts(best), self.scenario.dynamics
        if self.scenario.parameters_by_step():
            note("disturbance_action answers the shocks alone, where a GPC also answers the miss that noise causes.")
        K, states = best["linear"].parameters, best["linear"].trajectory.states
        if not system.on_simplex:
            self._feedback = K
            return [torch.zeros_like(constant)]
        chain = torch.eye(K.shape[-1]).to(K)
        if isinstance(system, SimplexLDS) and self.scenario.limits.control_set.is_simplex:
            chain = system.closed_loop(K)
        return [constant, self.encode(imitate_linear(K, chain, states.mean(1), self.memory).unsqueeze(0))]

    def floats_needed(self, starts: int) -> int:
        return super().floats_needed(starts) + 2 * starts * self.scenario.horizon * self.rows


def imitate_linear(
    K: Gain, chain: Float[Tensor, "*batch d d"], stationary: Float[Tensor, "*batch d"], memory: int
) -> Rows:
    """Return the disturbance-action rows that imitate u = K x: p = K stationary, and M_j = K chain^(j-1)."""
    blocks, M = [(K @ stationary.unsqueeze(-1)).mT], K
    for _ in range(memory):
        blocks.append(M.mT)
        M = M @ chain
    return torch.cat(blocks, -2)
