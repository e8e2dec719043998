"""The comparators that do not look at the state: one control throughout, or any sequence of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls, Gain, Rows
from popctrl.hindsight.comparator import Comparator, Played, PolicyClass, constant_controls
from popctrl.hindsight.constant_levels import search_levels
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.solvers.lbfgs import Solution

_ROUNDING = 1e-14
_PHASES = 4  # of a random sequence: noise at every step would only average out


class BestConstant(PolicyClass):
    """The same control at every step."""

    evaluations = 40
    _compiles_total = _searches_levels = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, 1)
        if scenario.limits.budget is not None and not scenario.terminal_and_peak.can_stop:  # a stop ends the spending
            allowance = self.like.new_tensor(scenario.limits.budget / scenario.horizon)
            self.region = scenario.limits.region(self.like, allowance)

    def forward(self, z: Rows) -> Controls:
        return z.expand(-1, -1, self.scenario.horizon, -1)

    def starts(self, best: Mapping[str, Comparator]) -> list[Rows]:
        return [self.landmarks()]

    def played_members(self, played: Played) -> list[Rows]:
        return [self.constant(u) for u in constant_controls(played)]

    def search(self, starts: Rows) -> Solution:
        return search_levels(self, starts) if self.scenario.limits.choices else super().search(starts)

    def reported(self, z: Rows) -> Float[Tensor, "starts replicates m"]:
        return z[..., 0, :]


class BestOpenLoop(PolicyClass):
    """Any sequence of decisions: the offline optimum.

    On R^n with free controls, the sequence is added to a stabilising feedback. The shocks are
    known, so the class is the same.
    """

    evaluations = 400

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, scenario.limits.decisions(scenario.horizon))
        self._feedback: Gain | None = None
        if scenario.limits.budget is not None:
            self.region = scenario.limits.region(
                self.like, self.like.new_tensor(scenario.limits.budget), scenario.horizon
            )

    def forward(self, z: Rows) -> Controls:
        return self.scenario.limits.held(z, self.scenario.horizon)

    def gain(self, z: Rows) -> Gain | None:
        return self._feedback

    def starts(self, best: Mapping[str, Comparator]) -> list[Rows]:
        """Return the optimum of every other class, as this class contains them all, and the landmarks."""
        dynamics = self.scenario.dynamics
        free = not (dynamics.on_simplex or self.scenario.limits.in_force()) and dynamics.control_set.is_everything
        self._feedback = best["linear"].parameters if free else None
        runs = [best[name].trajectory for name in dict.fromkeys(["constant", *best])]
        return [*self.played_members(runs), self.landmarks()]

    def played_members(self, played: Played) -> list[Rows]:
        gain, runs = self._feedback, [run for run in played if isinstance(run, Trajectory)]
        sequences = [run.controls if gain is None else run.controls - run.states @ gain.mT for run in runs]
        return [sequence[None, :, :: self.scenario.limits.hold] for sequence in sequences]

    def search(self, starts: Rows) -> Solution:
        """Search as any class does, but keep a start that is better as it was given.

        A search first projects its start, which can cost another class's optimum its last digit.
        """
        found = super().search(starts)
        if self._constraints().margins() or self.scenario.terminal_and_peak.peak_count:
            return found  # its values then hold more than the totals
        is_member = ((self.region.project(starts) - starts).abs() <= _ROUNDING).flatten(-2).all(-1)
        totals = self.outcome(starts).total
        is_kept = is_member & (totals < found.value)
        point, value = starts.where(is_kept[..., None, None], found.point), totals.where(is_kept, found.value)
        return replace(found, point=point, value=value)

    def sample(self, rng: np.random.Generator) -> Rows:
        phases = self.scenario.limits.control_set.sample([_PHASES], rng).to(self.like)
        return phases[torch.arange(self.rows) * _PHASES // self.rows].expand(1, len(self.like), -1, -1)

    def reported(self, z: Rows) -> Controls:
        return self(z) if self._feedback is None and not self.scenario.limits.is_discrete else self.play(z)[1]
