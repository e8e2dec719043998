"""Costs that are chosen to hurt one policy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor, nn

from popctrl.core.errors import SettingError
from popctrl.core.shapes import VectorLike
from popctrl.core.step import Step
from popctrl.costs.base import CostLike, Mixture
from popctrl.costs.composite import Composite, CostSum, PartWeights
from popctrl.dynamics.base import Dynamics
from popctrl.policies.base import Policy
from popctrl.policies.guard.experts import PolicyLike, as_policy
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.wrapper import PolicyWrapper
from popctrl.simulation.loop import simulate
from popctrl.simulation.scenario import Scenario


class Adversary(Composite):
    """An adversarial cost. At each step it is the one of `costs` that charges the policy `against` most.

    By default that policy is the planner.

    The choices are made once, in a rehearsal from `initial_state` without shocks, so that every policy meets the same
    ones. A deterministic policy that meets them in such a run repeats the rehearsal, and pays the most at every step.
    """

    is_adversarial = True  # a policy that must not see the future refuses to be told such a cost

    def __init__(
        self,
        costs: Sequence[CostLike],
        dynamics: Dynamics,
        horizon: int,
        against: PolicyLike | None = None,
        initial_state: VectorLike | None = None,
    ) -> None:
        super().__init__(costs, dynamics, horizon)
        self._require_no_endings()
        victim = Planner(dynamics, horizon) if against is None else against
        owners = torch.tensor([k for k, part in enumerate(self.parts) for _ in part.terms()])
        rehearsal = _Rehearsal(
            as_policy("against", victim, dynamics=dynamics, horizon=horizon), nn.functional.one_hot(owners).T.bool()
        )
        simulate(Scenario(dynamics, CostSum(self.parts), horizon, initial_state=initial_state), rehearsal)
        self.choices = torch.tensor(rehearsal.choices)

    def _part_weights(self, horizon: int, rng: np.random.Generator | None) -> PartWeights:
        if horizon > len(self.choices):
            raise SettingError("horizon", f"got {horizon}, but the adversary has rehearsed {len(self.choices)} steps.")
        return nn.functional.one_hot(self.choices[:horizon], len(self.parts)).double()


class _Rehearsal(PolicyWrapper):
    """A wrapper that is charged the sum of all the costs, and shows its policy only the one that is highest."""

    def __init__(self, victim: Policy, terms_of_parts: Bool[Tensor, "parts terms"]) -> None:
        super().__init__(victim)
        self.terms_of_parts = terms_of_parts
        self.choices: list[int] = []

    def observe(self, step: Step) -> None:
        whole = Mixture.of(step.cost, step.state)
        parts = [replace(whole, weights=whole.weights * terms) for terms in self.terms_of_parts]
        self.choices.append(int(torch.cat([part(step.state, step.control) for part in parts]).argmax()))
        super().observe(replace(step, cost=parts[self.choices[-1]]))
