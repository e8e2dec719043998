"""The comparators that do not look at the state: one control throughout, or any sequence of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.inequalities import Constraints
from popctrl.constraints.transitions import Past
from popctrl.core.overrides import is_overridden
from popctrl.core.randomness import stream
from popctrl.core.shapes import Controls, Gain, Rows
from popctrl.hindsight.comparator import Comparator, Played, PolicyClass, constant_controls
from popctrl.hindsight.constant_levels import search_levels
from popctrl.policies.mpc.global_search.merit import merit_of
from popctrl.policies.mpc.global_search.search import GlobalSearch, is_differentiable
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.solvers.lbfgs import Solution

_ROUNDING = 1e-14
_AGREEMENT = 2e-5  # every regret rests on this plan, so the starts must agree more closely than a planner's
_BRIEFLY = 30  # evaluations, where a descent only gives the global search its first plans
_LAW = ("forward", "gain", "play", "outcome")
_PHASES = 4  # of a random sequence: noise at every step would only average out


class BestConstant(PolicyClass):
    """The class of policies that play the same control at every step, for `best_in_hindsight`."""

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
    """Any sequence of decisions. Its best member is the offline optimum, and the search gives the best plan found.

    On R^n with free controls, the sequence is added to a stabilising feedback. The shocks are
    known, so the class is the same.
    """

    evaluations = 400

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, scenario.limits.decisions(scenario.horizon))
        self._feedback: Gain | None = None
        # The global search knows nothing of a subclass's own law or outcome.
        self._searches_levels = not any(is_overridden(self, name, BestOpenLoop) for name in _LAW)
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

    @property
    def searches_globally(self) -> bool:
        """Whether its members are plain sequences of decisions, which is what the global search works with."""
        return self._searches_levels and self._feedback is None

    def search(self, starts: Rows) -> Solution:
        """Descend from each start, and search globally unless all agree. Its plan takes the best start's place."""
        if not self.searches_globally:
            return self._descended(starts)
        problem, rng = _whole_run(self.scenario), stream(self.scenario.seed, "global search")
        search = GlobalSearch(problem, self._polished, rng, _AGREEMENT)
        if is_differentiable(problem):
            found = self._descended(starts)
            ends = found.point.where(found.value.isfinite()[..., None, None], found.of_best(found.point))
            best = search(torch.cat([found.of_best(found.point)[None], ends]))
        else:
            found = self._improved(self.outcome, starts, _BRIEFLY)
            ends = search.allowed(torch.cat([found.point, starts]))
            best, merit = search(ends), merit_of(problem, ends[: len(starts)])
            found = replace(found, value=merit.cost.where(merit.steps_from_breach == 0, torch.inf))
        is_new = (best.plan != found.of_best(found.point)).flatten(-2).any(-1) | (not is_differentiable(problem))
        is_place = (torch.arange(len(starts), device=is_new.device)[:, None] == found.value.argmin(0)) & is_new
        others = found.value.where((found.value > best.merit.cost) | ~is_new, torch.inf)
        return replace(found, value=others).with_sampled(is_place, best.plan, best.merit.cost)

    def _polished(self, plans: Rows) -> Rows:
        found = super().search(plans)
        return found.point.where(found.value.isfinite()[..., None, None], plans)

    def _descended(self, starts: Rows) -> Solution:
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


def _whole_run(scenario: Scenario) -> OptimalControlProblem:
    """Return the problem of planning the whole run, with every cost, shock and draw of noise known."""
    x, limits, steps, ends = scenario.initial_state, scenario.limits, scenario.horizon, scenario.terminal_and_peak
    return OptimalControlProblem(
        scenario.dynamics,
        x,
        first_step=1,
        steps=steps,
        steps_left=steps,
        shocks=(scenario.gamma, scenario.inflow),
        estimate=None,
        parameters=scenario.parameters_by_step(),
        cost=scenario.cost_of_steps(slice(None), slice(None)),
        cost_is_known=True,
        terminal_and_peak=ends,
        peaks_so_far=x.new_full((len(x), ends.peak_count), -torch.inf),
        budget=None if limits.budget is None else x.new_full((len(x),), limits.budget),
        constraints=Constraints(limits),
        is_uncertain=False,
        past=Past.empty(x.new_zeros(len(x), limits.control_set.size)),
    )
