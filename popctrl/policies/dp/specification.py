"""All that dynamic programming is told, and the problem that it makes of that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popctrl.constraints.limits import Limits
from popctrl.core.control_set import ControlSet
from popctrl.core.randomness import stream
from popctrl.costs.base import Cost, Ending
from popctrl.disturbances.base import ShockLaw
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.policies.dp import requirements
from popctrl.policies.dp.control_grid import continuous_controls
from popctrl.policies.dp.population import TooManyOutcomes
from popctrl.policies.dp.problem import Problem
from popctrl.policies.dp.refinement import Ranges
from popctrl.policies.dp.sizing import Size, WorkEstimate
from popctrl.policies.dp.transitions import Transitions

_NODES = (32, 32, 12, 6)  # of the noise and the shocks, by the number of free states
_MORE_AT_STOPS = 4  # times as many, as the cost to go jumps at a stopping condition
_SAMPLE = 24  # the states and controls from which the number of outcomes is estimated
_MOST_COUNTED = 50_000  # states of a finite population
_PATIENCE = 10  # times the usual work, which listing a population may take


@dataclass(frozen=True)
class Specification:
    """The arguments of `DynamicProgramming`, with the terminal costs, peak costs and stops that it was announced."""

    dynamics: Dynamics
    horizon: int
    cost: Cost
    endings: Sequence[Ending]
    limits: Limits
    shocks: ShockLaw | None
    population: int | None
    resolution: float
    ranges: Ranges

    @property
    def memory_names(self) -> list[str]:
        """The names of what the policy remembers beside the model's state."""
        peaks = ["peak so far" for ending in self.endings if ending.peak is not None]
        return ["budget left"] * (self.limits.budget is not None) + peaks

    @property
    def free_names(self) -> list[str]:
        """The names of the free states. The last share of a simplex follows from the others."""
        names = self.dynamics.state_names
        return [*names[: len(names) - self.dynamics.on_simplex], *self.memory_names]

    def sources_of_chance(self, is_counted: bool) -> list[str]:
        """Return words for each thing that the expectation is taken over."""
        sources = ["noise"] * has_noise(self.dynamics) + ["shocks"] * (self.shocks is not None)
        return sources + [f"a population of {self.population:,}" for _ in range(is_counted)]

    def require_solvable(self) -> None:
        """Refuse a problem that has too many states or controls, or a limit that cannot be kept."""
        requirements.require_few("free states", self.free_names)
        controls = [self.dynamics.control_names[k] for k in continuous_controls(self.limits)]
        requirements.require_few("continuous controls", controls)
        requirements.require_keepable(self.limits, self.sources_of_chance(is_counted=False))

    def sized_problem(self, first: int) -> tuple[Problem, Size, float]:
        """Return the problem from the step `first`, the size of its grids, and the outcomes of a state and a control.

        A population is counted if that is not too much work. Otherwise it is taken as infinite.
        """
        self.require_solvable()
        free = len(self.dynamics.state_names) - 1
        if self.population is not None and (counted := math.comb(self.population + free, free)) <= _MOST_COUNTED:
            try:
                problem, outcomes = self._problem(first, self.population)
                work = WorkEstimate(problem, len(self.memory_names), counted, outcomes)
            except TooManyOutcomes:
                pass
            else:
                if work.is_light(_PATIENCE):
                    requirements.require_keepable(self.limits, self.sources_of_chance(is_counted=True))
                    return problem, work.chosen(self.resolution), outcomes
        problem, outcomes = self._problem(first, None)
        return problem, WorkEstimate(problem, len(self.free_names), 1, outcomes).chosen(self.resolution), outcomes

    def _problem(self, first: int, population: int | None) -> tuple[Problem, float]:
        nodes = round(_NODES[len(self.free_names) if population is None else -1] * max(1, self.resolution))
        has_jumps = population is None and any(ending.until is not None for ending in self.endings)
        nodes *= _MORE_AT_STOPS if has_jumps else 1
        transitions = Transitions(self.dynamics, self.horizon, self.shocks, population, nodes, has_jumps)
        rng = stream(0, "dynamic programming")
        x = ControlSet(len(self.dynamics.state_names)).sample([_SAMPLE], rng).numpy()
        u = self.limits.snapped(self.limits.control_set.sample([_SAMPLE], rng)).numpy()
        with np.errstate(invalid="ignore", over="ignore"):
            outcomes = len(transitions.outcomes(first, x, u).rows) / _SAMPLE if transitions.is_random else 1.0
        return Problem(transitions, self.cost, self.endings, self.limits, first, self.horizon), outcomes
