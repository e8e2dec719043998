"""The comparator that is constant between a few switches."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch
from jaxtyping import Float, Int
from numpy.random import Generator
from torch import Tensor

from popctrl.core import validate
from popctrl.core.autograd import value_and_gradient
from popctrl.core.progress import Stage, during
from popctrl.core.randomness import stream
from popctrl.core.shapes import Controls, Rows
from popctrl.hindsight.comparator import Played, PolicyClass
from popctrl.hindsight.fixed_times import FixedTimes, of_phases
from popctrl.hindsight.ranking import best_member, breach_and_cost, ended_as
from popctrl.hindsight.sampling import sampled_starts
from popctrl.hindsight.switching_times import Plan, cheapest_plan, neighbour, shifts
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.solvers.lbfgs import Solution

Plans = Sequence[Sequence[Plan]]  # for each replicate, as many plans with as many switches
_ROUNDS, _ROUND_EVALUATIONS = 8, 12  # of the search for one more switch
_PARENTS = 3  # how many of its best plans a round passes on
_ROUND_STEPS, _FEWEST_PLANS, _MOST_PLANS = 12_000, 16, 96  # a round tries more plans where they are short
_RANDOM_CONTROLS = 4
_ROUNDS_A_SAMPLING = 4  # under a stopping condition, whose step has no gradient in the controls


class BestSwitching(PolicyClass):
    """The best control that is constant between at most so many `switches`. The state carries over across them.

    The search adds one switch after another to the best constant control, so more switches are never worse. It takes
    the gradient in the controls, and tries other switching times by local moves. Those may miss the best times.
    """

    _live_settings = ("switches",)
    _searches_levels = True

    def __init__(self, scenario: Scenario, switches: int = 3) -> None:
        super().__init__(scenario, scenario.limits.decisions(scenario.horizon))
        self.switches = validate.integer("switches", switches, 0)
        self._width = int(np.clip(_ROUND_STEPS // scenario.horizon, _FEWEST_PLANS, _MOST_PLANS))

    def forward(self, z: Rows) -> Controls:
        return self.scenario.limits.held(z, self.scenario.horizon)

    def reported(self, z: Rows) -> Controls:
        return self(z)

    def sample(self, rng: Generator) -> Rows:
        """Return no random start. The search draws its own, which are the same for any number of switches."""
        return self.landmarks()[:0]

    def played_members(self, played: Played) -> list[Rows]:
        runs = [run.controls[None, :, :: self.scenario.limits.hold] for run in played if isinstance(run, Trajectory)]
        return [z for z in runs if self._contains(z).any()]

    def _contains(self, z: Rows) -> Tensor:
        is_allowed = self.scenario.limits.control_set.contains(z).all(-1)
        return is_allowed & (z.diff(dim=-2).ne(0).any(-1).sum(-1) <= self.switches)

    def floats_needed(self, starts: int) -> int:
        return self._width * self.scenario.horizon * self.scenario.dynamics.floats_per_step()

    def search(self, starts: Rows) -> Solution:
        """Search from the first start, the best constant control. Keep another if it is a better member."""
        plans = [Plan(np.zeros(0, dtype=int), u.numpy(force=True)) for u in starts[0, :, :1]]
        found, most = self._polished([[plan] for plan in plans], self.evaluations)[1], min(self.switches, self.rows - 1)
        with during(Stage("switches placed", most)) as stage:
            for _ in range(most):
                plans, found = self._with_another_switch(plans)
                stage.count()
        z = torch.cat([self._sequences([[plan] for plan in plans]), starts])
        return ended_as(found, *best_member(self, z, self._contains(z)))

    def _with_another_switch(self, plans: Sequence[Plan]) -> tuple[list[Plan], Solution]:
        """Return a plan for each replicate that has one more switch and is no worse, and how its last descent ended."""
        switches, scenario = len(plans[0].times) + 1, self.scenario
        rngs = [stream(scenario.seed, f"switch {switches}", k) for k in range(len(plans))]
        times = np.linspace(1, self.rows - 1, min(self._width, self.rows - 1)).round().astype(int)
        splits = [[plan.split(time) for time in times] for plan in plans]
        if scenario.limits.choices:  # no descent leads from one level to another
            for own, rng in zip(splits, rngs, strict=True):
                options = self._controls_to_try(own[:1], rng)
                sides = [(plan, time - side) for plan, time in zip(own, times, strict=True) for side in (0, 1)]
                own += [plan.with_control(decision, rng.choice(options)) for plan, decision in sides]
        ranked = self._polished(splits, _ROUND_EVALUATIONS)[0]
        for turn in range(_ROUNDS):
            controls = [self._controls_to_try(own, rng) for own, rng in zip(ranked, rngs, strict=True)]
            leaders = [own[0] for own in ranked]
            guesses = [self._slid(leaders), self._without_memory(controls, switches)]
            guesses.append(self._by_gradient(leaders, controls, rngs))
            tried = [[*own[:_PARENTS], *chain(*more)] for own, *more in zip(ranked, *guesses, strict=True)]
            for own, choices, rng in zip(tried, controls, rngs, strict=True):
                parents = rng.integers(_PARENTS, size=(max(self._width - len(own), 0), 2)).min(1)
                own += [neighbour(own[k], self.rows, choices, rng) for k in parents]
            ranked = self._polished(tried, _ROUND_EVALUATIONS)[0]
            if scenario.terminal_and_peak.can_stop and (turn + 1) % _ROUNDS_A_SAMPLING == 0:
                ranked = self._with_sampled_controls(ranked)
        ranked, found = self._polished([own[:1] for own in ranked], self.evaluations)
        # A search under limits aims a little inside them, and a projection rounds. Either may lose to the old plan.
        rivals = [[own[0], plan.split(self.rows)] for own, plan in zip(ranked, plans, strict=True)]
        return [own[0] for own in self._ranked(rivals)], found

    def _with_sampled_controls(self, ranked: Plans) -> list[list[Plan]]:
        """Return the plans, of which the best has the controls that sampling finds for its times."""
        phases, controls = self._as_tensors([own[:1] for own in ranked])
        family = FixedTimes(self.scenario, phases, controls.shape[-2], self.evaluations)
        found = sampled_starts(family, controls)[0].numpy(force=True)
        return [[Plan(own[0].times, z), *own[1:]] for own, z in zip(ranked, found, strict=True)]

    def _controls_to_try(self, ranked: Sequence[Plan], rng: Generator) -> Float[np.ndarray, "n m"]:
        """Return the best plan's controls, some of the other plans', the landmarks, and random ones."""
        limits = self.scenario.limits
        others = rng.choice(np.concatenate([plan.controls for plan in ranked]), _RANDOM_CONTROLS)
        fresh = torch.cat([limits.control_set.landmarks(), limits.control_set.sample([_RANDOM_CONTROLS], rng)])
        return np.concatenate([ranked[0].controls, others, limits.snapped(fresh) if limits.choices else fresh])

    def _without_memory(self, controls: Sequence[np.ndarray], switches: int) -> Plans:
        """Return the plan that would be best if each control cost what it does when it is played throughout."""
        members = self.constant(self.like.new_tensor(np.stack(controls, 1)))
        costs = torch.cat([self.scenario.costs(*self.play(z)[:2]) for z in members.split(self._width)])
        by_decision = self.scenario.limits.by_decision(costs.unsqueeze(-1)).squeeze(-1).numpy(force=True)
        is_finite = np.isfinite(by_decision).all(-1)
        is_finite[0] |= ~is_finite.any(0)  # some control must be left. `_ranked` puts a plan last if it is not finite
        usable = zip(by_decision.swapaxes(0, 1), controls, is_finite.T, strict=True)
        with np.errstate(all="ignore"):
            return [[cheapest_plan(own[mask], choices[mask], switches)] for own, choices, mask in usable]

    def _by_gradient(self, plans: Sequence[Plan], controls: Sequence[np.ndarray], rngs: Sequence[Generator]) -> Plans:
        """Return the best plans of these controls under quadratic models of the cost around each plan.

        The gradient holds all later effects of a decision. The curvature is not known, so some are tried at random.
        """
        z = self._sequences([[plan] for plan in plans])
        gradients = value_and_gradient(lambda z: self.outcome(z).cost(), z)[1].nan_to_num(0, 0, 0)
        found = []
        for plan, choices, rng, now, gradient in zip(plans, controls, rngs, z[0], gradients[0], strict=True):
            moves = choices[:, None] - now.numpy(force=True)
            slope, square = np.vecdot(moves, gradient.numpy(force=True)), np.vecdot(moves, moves)
            scales = abs(slope).sum() / (square.sum() or 1) * 10 ** rng.uniform(-1, 1, self._width // 4)
            found.append([cheapest_plan(slope + scale * square, choices, len(plan.times)) for scale in scales])
        return found

    def _slid(self, plans: Sequence[Plan]) -> Plans:
        """Return each plan after the best move of one switch, and of every switch, with the same controls."""
        switches = len(plans[0].times)
        moves = shifts(switches, self.rows)
        batches = ([[plan.shifted(move, self.rows) for move in own] for plan in plans] for own in moves)
        costs = np.stack([self._scores(self._sequences(batch))[1] for batch in batches])
        slid = []
        for plan, own in zip(plans, np.moveaxis(costs, -1, 0), strict=True):
            each = moves[np.arange(switches), own.argmin(1)]
            slid.append([plan.shifted(move, self.rows) for move in (each[own.min(1).argmin()], each.sum(0))])
        return slid

    def _polished(self, plans: Plans, evaluations: int) -> tuple[list[list[Plan]], Solution]:
        """Return the plans with better controls at the same times, the best first, and the descents that found them."""
        phases, controls = self._as_tensors(plans)
        found = FixedTimes(self.scenario, phases, controls.shape[-2], evaluations).search(controls)
        points = found.point.transpose(0, 1).numpy(force=True)
        moved = [list(map(Plan, (plan.times for plan in own), z)) for own, z in zip(plans, points, strict=True)]
        return self._ranked(moved), found

    def _ranked(self, plans: Plans) -> list[list[Plan]]:
        """Return the plans in order: by how far they break the limits, and then by cost. Repeated times come last."""
        breach, cost = self._scores(self._sequences(plans))
        ranked = []
        for own, order in zip(plans, np.lexsort([cost, breach], 0).T, strict=True):
            is_repeated = np.ones(len(own), dtype=bool)
            is_repeated[np.unique([own[k].times for k in order], return_index=True, axis=0)[1]] = False
            ranked.append([own[k] for k in order[is_repeated.argsort(kind="stable")]])
        return ranked

    def _scores(self, z: Rows) -> tuple[Float[np.ndarray, "n replicates"], Float[np.ndarray, "n replicates"]]:
        """Return by how much each member breaks the limits, or 0, and its cost."""
        breach, cost = breach_and_cost(self, z)
        return breach.numpy(force=True), cost.numpy(force=True)

    def _as_tensors(self, plans: Plans) -> tuple[Int[Tensor, "n replicates decisions"], Rows]:
        """Return the phase of each decision, and the control of each phase."""
        times = np.stack([[plan.times for plan in own] for own in plans], 1)
        lengths = np.diff(times, prepend=0, append=self.rows)
        phases = np.broadcast_to(np.arange(lengths.shape[-1]), lengths.shape).ravel().repeat(lengths.ravel())
        controls = self.like.new_tensor(np.stack([[plan.controls for plan in own] for own in plans], 1))
        return torch.from_numpy(phases).reshape(*times.shape[:2], -1).to(controls.device), controls

    def _sequences(self, plans: Plans) -> Rows:
        """Return the plans as members, which have a row for each decision."""
        return of_phases(*self._as_tensors(plans))
