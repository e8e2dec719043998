"""The cost of the best constant control on the first t steps of a run, for some tens of values of t.

One rollout of a control gives its cost on every prefix of the run. So the prefixes share their candidates, and each
begins its search at the candidates that suit it best.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.levels import combinations
from popctrl.core.randomness import seeded, stream
from popctrl.core.shapes import Controls, Rows, Series, State, States
from popctrl.hindsight.constant_levels import MOST_COMBINATIONS
from popctrl.hindsight.fixed_times import with_fixed_levels
from popctrl.hindsight.open_loop import BestConstant
from popctrl.hindsight.sampling import sampled_starts
from popctrl.native.checking import checked
from popctrl.simulation.rollouts import path_under
from popctrl.simulation.scenario import Scenario
from popctrl.solvers.augmented_lagrangian import Outcome
from popctrl.solvers.lbfgs import minimize

_PARTS = 20  # into which the run is cut
_RANDOM_CANDIDATES = 40
_STARTS = 3  # of the search on each prefix
_TOLERANCE = 1e-7  # TensorBoard keeps seven digits
_FLOATS_AT_ONCE = 2**20  # beyond so many, a larger batch is no quicker
ByPrefix = Float[Tensor, "starts prefixes replicates 1 m"]


def prefix_lengths(horizon: int) -> list[int]:
    """Return evenly spaced steps before the last. The whole run is left to the comparator."""
    return sorted({-(-horizon * part // _PARTS) for part in range(1, _PARTS)} - {horizon})


class _ConstantOnPrefixes(BestConstant):
    """The constant controls that keep the limits through the whole run, each charged for a prefix of it alone."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if scenario.limits.choices:  # a projection onto the budget would leave the levels
            self.region = scenario.limits.region(self.like)

    def forward(self, z: Rows) -> Controls:
        return with_fixed_levels(self.scenario.limits, z).expand(*z.shape[:-2], self.scenario.horizon, -1)

    def _paths(self, z: Rows, steps: int) -> tuple[States, Controls, State]:
        """Return what `play` would for the first steps. It goes to the end where a limit or a stop needs that."""
        scenario, ends = self.scenario, self.scenario.terminal_and_peak
        steps = scenario.horizon if self._constraints().margins() or ends.can_stop else steps
        controls = self(z)[..., :steps, :]
        path = path_under(scenario, controls)
        return path[..., :-1, :], controls, path[..., -1, :]

    def _cumulative(self, states: States, controls: Controls, final: State) -> Series:
        if (ends := self.scenario.terminal_and_peak).can_stop:
            return ends.added_to(self.scenario.costs(states, controls), states, controls, final).cumsum(-1)
        return self.scenario.cost_of_steps(slice(None), slice(states.shape[-2]))(states, controls).cumsum(-1)

    def totals(self, z: Rows, lengths: Sequence[int]) -> Float[Tensor, "members prefixes replicates"]:
        """Return each member's cost on each prefix. It is infinite if it is no number, or the member breaks a limit."""
        states, controls, final = self._paths(z, self.scenario.horizon)
        totals = self._cumulative(states, controls, final)[..., [length - 1 for length in lengths]]
        counts = totals.isfinite() & self.keeps_limits(states, controls, final).unsqueeze(-1)
        return totals.where(counts, torch.inf).mT

    def _outcome_on(self, lengths: Sequence[int], z: ByPrefix) -> Outcome:
        states, controls, final = self._paths(z, max(lengths))
        last = torch.tensor(lengths, device=z.device).reshape(1, -1, 1, 1) - 1
        total = self._cumulative(states, controls, final).take_along_dim(last, -1).squeeze(-1)
        stop = self.scenario.terminal_and_peak.stop(states)
        return Outcome(total, self._constraints()(states, controls, final, stop), states[..., :0])

    def improved(self, starts: ByPrefix, lengths: Sequence[int]) -> Rows:
        """Search from the starts of each prefix, and return the best member that was found for each."""
        outcome_of = partial(self._outcome_on, lengths)
        if self._constraints().margins():
            found = self._within_limits(outcome_of, starts, self.evaluations)
        else:
            found = minimize(lambda z: outcome_of(z).total, starts, self.region, self.evaluations, tolerance=_TOLERANCE)
        return found.of_best(found.point)


@checked
@torch.no_grad()
def best_constant_costs(scenario: Scenario) -> dict[int, float]:
    """Return the least running cost of a constant control on each prefix, by its length, as a mean over replicates.

    Each replicate has its own best control. A prefix is left out if one of them has none that keeps the limits at a
    finite cost. Terminal and peak costs belong to the last step that counts, and so to no prefix without a stop.
    """
    family, lengths = _ConstantOnPrefixes(scenario), prefix_lengths(scenario.horizon)
    if not lengths:
        return {}
    at_once = max(_FLOATS_AT_ONCE // (scenario.replicates * family.floats_needed(_STARTS)), 1)
    rng = stream(scenario.seed, "prefixes")
    samples = (family.sample(rng) for _ in range(_RANDOM_CANDIDATES))
    candidates = family.region.project(torch.cat([family.landmarks(), *samples]))
    if choices := scenario.limits.choices:
        count, are_all = math.prod(len(each.values) for each in choices), bool(scenario.limits.has_levels.all())
        bases = candidates[: 1 if are_all else max(MOST_COMBINATIONS // count, 1)]
        candidates = combinations(choices, bases) if count <= MOST_COMBINATIONS else scenario.limits.snapped(candidates)
    with seeded(scenario.seed, "prefixes"):
        if scenario.terminal_and_peak.can_stop:
            candidates = torch.cat([candidates, sampled_starts(family, candidates)])
        totals = torch.cat([family.totals(some, lengths) for some in candidates.split(at_once)])
        # The optima of earlier prefixes would lie in one valley, and crowd out the other starts.
        best = totals.argsort(dim=0, stable=True)[:_STARTS]
        starts, least = candidates.unsqueeze(1).take_along_dim(best[..., None, None], 0), totals.amin(0)
        for first in () if scenario.limits.has_levels.all() else range(0, len(lengths), at_once):
            found = family.improved(starts[:, first : first + at_once], lengths[first : first + at_once])
            least = least.minimum(family.totals(found, lengths).amin(0))
    return {
        length: float(cost) for length, cost in zip(lengths, least.double().mean(-1), strict=True) if cost.isfinite()
    }
