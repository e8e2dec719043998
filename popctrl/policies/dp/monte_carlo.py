"""Simulates a solution on the policy's own model, with true draws in the place of the nodes that it was solved with.

The draws come from a stream of the policy's own, which is the same in every run. A plain mean would need thousands of
runs to see a rare catastrophe. So each step of a run tries many draws, and goes on with one of them:

- it is charged the mean cost of all, and goes on with the weight of those that do not stop;
- the solution's cost to go is a control variate: its mean over the draws is added, and that of the one is subtracted.

The mean is that of plain runs however wrong the cost to go may be. Only the variance depends on it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from popctrl.core.randomness import stream
from popctrl.policies.dp.coordinates import States
from popctrl.policies.dp.refinement import one_of_each
from popctrl.policies.dp.solution import Solution

_WORK = 2e6  # outcomes of all steps of all runs, each of which takes about 0.1 microseconds
_FEWEST_RUNS, _MOST_RUNS = 32, 512
_MOST_DRAWS = 2048  # for one step of one run
_SLOW_DRAWS = 4000  # in all, if each takes a call in Python
_OF_INTERVAL, _CLEARLY = 2.04, 4  # standard errors. The first is Student's quantile for the fewest runs


@dataclass(frozen=True)
class Simulated:
    """The `mean` cost of `count` runs, without those that were `lost` to a state or a cost that is not finite."""

    mean: float
    standard_error: float
    count: int
    lost: int

    @property
    def half_width(self) -> float:
        """Half the width of the mean's 95% interval."""
        return _OF_INTERVAL * self.standard_error

    def differs_from(self, cost: float) -> bool:
        """Return whether the mean lies further from this cost than chance explains."""
        return abs(self.mean - cost) > _CLEARLY * self.standard_error


def simulated(solution: Solution, starts: States, effort: float = 1.0) -> Simulated:
    """Return what the solution costs from these starts, deciding as it does in a run. `effort` scales the work."""
    problem, rng = solution.problem, stream(0, "check of dynamic programming")
    to_decide = solution.controls_tried() * solution.outcomes  # a step spends as much again on its draws
    count = int(np.clip(effort * _WORK / (2 * to_decide * len(problem.spans)), _FEWEST_RUNS, _MOST_RUNS))
    draws = min(round(to_decide), _MOST_DRAWS)
    if not problem.transitions.draws_quickly(
        problem.spans[0].first, starts[:, : problem.size], solution.control_grid.controls
    ):
        a_step = effort * _SLOW_DRAWS / len(problem.spans)
        count = int(np.clip(a_step, _FEWEST_RUNS, count))
        draws = max(1, int(a_step / count)) if problem.transitions.population is None else 1
    outcomes = partial(problem.transitions.drawn, count=draws, rng=rng)
    chosen = rng.integers(len(starts), size=count)
    predicted = solution.decide(0, starts).cost  # a control variate for the choice of the start
    states, totals = starts[chosen], predicted.mean() - predicted[chosen]
    going, weights, decision = np.arange(count), np.ones(count), -1
    for span in problem.spans:
        if span.decides:
            decision += 1
            controls = solution.decide(decision, states).controls
        rollout = problem.roll_out(span, states, controls, outcomes)
        totals[going] += weights * problem.cost(span, rollout)
        rows, after, chances = rollout.after
        if not len(rows) or not len(drawn := one_of_each(rows, chances, rng)):
            break
        to_go, kept = solution.to_go(decision, after, controls[rows]), rows[drawn]
        mean, survival = (np.bincount(rows, chances * each)[kept] for each in (to_go, 1))
        totals[going[kept]] += weights[kept] * (mean - survival * to_go[drawn])
        states, controls, going, weights = after[drawn], controls[kept], going[kept], weights[kept] * survival
    valid = totals[np.isfinite(totals)]
    if len(valid) < 2:
        return Simulated(math.nan, math.nan, count, count - len(valid))
    return Simulated(float(valid.mean()), float(valid.std(ddof=1)) / math.sqrt(len(valid)), count, count - len(valid))
