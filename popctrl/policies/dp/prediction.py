"""The solved problem, with the cost that it predicts and the warnings that it calls for."""

from dataclasses import dataclass

import numpy as np
import torch

from popctrl.core.notes import warn
from popctrl.policies.dp.coordinates import States
from popctrl.policies.dp.monte_carlo import Simulated, simulated
from popctrl.policies.dp.population import Rows
from popctrl.policies.dp.refinement import TrialRuns, solve
from popctrl.policies.dp.solution import Solution
from popctrl.policies.dp.specification import Specification

_LARGE_ERROR = 0.02  # of the predicted cost
_SMALL = 0.01  # of the usual cost to go. An error is held against that much if the predicted cost is nearer to 0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Prediction:
    """A solution, with its expected `cost` from the starts, and the `error` of that against a coarser grid.

    Under chance, it also has what `simulated` runs of the solution cost.
    """

    specification: Specification
    solution: Solution
    trials: TrialRuns
    cost: float
    error: float
    simulated: Simulated | None

    def is_large(self, error: float) -> bool:
        """Return whether an error of the predicted cost calls for a warning."""
        return error > _LARGE_ERROR * max(abs(self.cost), _SMALL * self.solution.usual_cost) + _ROUNDING

    def warn_of_coarse_grid(self, evidence: str) -> None:
        warn(
            f"the grid of dynamic programming is coarse for this problem: it predicts a cost of {self.cost:.5g}, and "
            f"{evidence}. The policy may be far from the best. Set policy.resolution="
            f"{max(1, 2 * self.specification.resolution):g}, or compare it with policy=mpc."
        )

    def check_against_simulation(self) -> None:
        """Warn if the simulated runs have not cost what was predicted. The nodes of the noise may miss what matters."""
        if (runs := self.simulated) is None:
            return
        if runs.lost:
            warn(
                f"in {runs.lost} of the {runs.count} runs by which dynamic programming checks its prediction, a draw "
                "gave no valid state or cost. The predicted and the simulated cost leave such draws out."
            )
        if runs.differs_from(self.cost) and self.is_large(abs(runs.mean - self.cost)):
            warn(
                f"dynamic programming predicts a cost of {self.cost:.5g}, but simulated runs of its solution cost "
                f"{runs.mean:.5g} ± {runs.half_width:.2g}. Its grid, or its values of what is random, are "
                "too coarse for this problem, and the policy may be far from the best. Set policy.resolution="
                f"{max(2, 2 * self.specification.resolution):g}."
            )

    def check_against(self, path: States, controls: Rows) -> None:
        """Warn if a run that went just as the model says has not cost what was predicted. Two grids may err alike."""
        problem, total = self.solution.problem, 0.0
        if problem.transitions.is_random or self.is_large(self.error):
            return
        for k, span in enumerate(problem.decisions[: len(path)]):
            rollout = problem.roll_out(span, path[k : k + 1], controls[k : k + 1])
            after, total = rollout.after.states, total + problem.cost(span, rollout)[0]
            if len(after) != len(path[k + 1 : k + 2]) or not np.allclose(after, path[k + 1 : k + 2], 1e-7, 1e-12):
                return
        if self.is_large(abs(total - self.cost)):
            self.warn_of_coarse_grid(f"its own controls cost {total:.5g}")

    @np.errstate(invalid="ignore", over="ignore")
    def decide(self, decision: int, states: States) -> tuple[Rows, int]:
        """Return the control at each state, and how many of the states lie beyond the grid."""
        solution, names = self.solution, self.specification.dynamics.control_names
        if not len(states):
            return np.empty((0, len(names))), 0
        distinct, places = np.unique(states, axis=0, return_inverse=True) if len(states) > 1 else (states, [0])
        controls = solution.decide(decision, distinct).controls
        for k in solution.control_grid.is_at_open_end(controls):
            warn(
                f"dynamic programming holds {names[k]} at the end of the range that it tried, and a further value may "
                f"be better, or the cost may fall without end. Bound it with limits.lower.{names[k]} and limits.upper."
            )
        points = solution.coordinates.points(states)
        return controls[places], int((solution.grid.is_beyond(points) & np.isfinite(points)).any(-1).sum())


@torch.no_grad()
@np.errstate(invalid="ignore", over="ignore")
def predicted(specification: Specification, first: int, starts: States) -> Prediction:
    """Solve the problem for runs whose first decision is at the step `first`, and warn of what is doubtful."""
    problem, size, outcomes = specification.sized_problem(first)
    if specification.population is not None and problem.transitions.population is None:
        warn(
            f"dynamic programming takes the population of {specification.population:,} as infinite, as its possible "
            "steps are too many to list. It reacts to the chance among individuals, but does not plan for it."
        )
    refined = solve(problem, starts, size, outcomes, specification.ranges)
    at_start = refined.solution.decide(0, starts)
    cost, error = float(at_start.cost.mean()), float(np.abs(at_start.cost - refined.coarse_cost).mean())
    runs = simulated(refined.solution, starts, specification.resolution) if problem.transitions.is_random else None
    found = Prediction(specification, refined.solution, refined.trials, cost, error, runs)
    found.check_against_simulation()
    if found.is_large(error):
        found.warn_of_coarse_grid(f"one with half the nodes a side predicts {refined.coarse_cost.mean():.5g}")
    if at_start.excess is not None and at_start.excess.max() > _ROUNDING:
        warn(
            "dynamic programming finds no way on its grid to keep the limits on states, with their margin. It passes "
            "them as little as it can, whatever that costs."
        )
    return found
