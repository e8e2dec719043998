"""Finds the ranges and the nodes of the grid, and solves the problem on it.

1. Trial runs under random controls show which states can be reached.
2. The problem is solved on a small grid over those. Trial runs under that solution show where the nodes are needed,
   and the range grows if they leave it. This is done at least twice.
3. The problem is solved on the final grid, and on one with half as many nodes a side, which shows the error.
   That one also has half as many nodes of the noise and the shocks.

The trial runs use the policy's own model, and random numbers that are the same in every run.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np
import torch
from jaxtyping import Float, Int

from popctrl.core.errors import PopctrlError
from popctrl.core.randomness import stream
from popctrl.policies.dp.control_grid import ControlGrid, control_axes
from popctrl.policies.dp.coordinates import Coordinates, States
from popctrl.policies.dp.population import Rows
from popctrl.policies.dp.problem import Problem
from popctrl.policies.dp.sizing import Size
from popctrl.policies.dp.solution import Solution
from popctrl.solvers.grid import Axis, Grid, concentrated, spread, thinned

Ranges = Mapping[int, tuple[float, float]]  # that the user has given, by the index of the state
_RUNS, _RUNS_OF_COUNTS = 256, 32
_FEWEST_PILOTS, _MOST_PILOTS = 2, 5
_PILOT_SIZE, _FEWEST_OF_PILOT = 0.3, Size(27, 7)  # a share of the final size, and the least that is of any use
_SMALLEST, _LARGEST = 1e-9, 1e6  # the magnitudes that the grid resolves, as multiples of the first states' size
_FIRST_STAGES = 3  # whose states count as the first
_RARELY = 0.1  # a run that strays from the solution less often than this mostly follows it
_VISITED_SHARE = 0.5


@dataclass(frozen=True)
class TrialRuns:
    """What trial runs have met.

    Attributes:
        reached: the states that they reached, and the extremes of those that they might have reached.
        first: the states of their first stages.
        visited: the states of those runs that mostly follow a solution.
        followed: the states of those that always do.
        played: the controls that the solution gave there.
    """

    reached: States
    first: States
    visited: States
    followed: States
    played: Rows


def _trial_runs(problem: Problem, starts: States, controls: Rows, solution: Solution | None) -> TrialRuns:
    """Run from the starts under random ones of the `controls`, or under the solution with spells of those between."""
    rng, runs = stream(0, "dynamic programming"), _RUNS if problem.transitions.population is None else _RUNS_OF_COUNTS
    states, going = starts[np.arange(runs) % len(starts)], np.arange(runs)
    # A spell ends at each decision with a chance of its run's own. Some never do, and hold one control throughout.
    ending = np.where(going % 4 == 0, 0, (0.5 / len(problem.decisions)) ** rng.random(runs))
    straying = np.ones(runs) if solution is None else np.where(going < runs // 2, 0, rng.random(runs) ** 2)
    extremes = np.concatenate([controls[controls.argmin(0)], controls[controls.argmax(0)]])
    choices = np.concatenate([controls, extremes.repeat(-(-len(controls) // len(extremes)), 0)])
    random, strays = choices[rng.integers(len(choices), size=runs)], rng.random(runs) < straying
    reached, visited, followed, played, decision, u = [starts], [starts], [starts], [controls[:0]], -1, random
    for span in problem.spans:
        if span.decides:
            decision, ends = decision + 1, rng.random(runs) < ending
            random = np.where(ends[:, None], choices[rng.integers(len(choices), size=runs)], random)
            strays, u = np.where(ends, rng.random(runs) < straying, strays), random.copy()
            if solution is not None:  # the control of one node around the state, as a mean of levels is no level
                best, weights = solution.tabulated(decision, states)
                corner = (weights.cumsum(-1)[:, :-1] < rng.random((len(states), 1))).sum(-1)
                best = best[np.arange(len(states)), corner]
                u[going] = np.where(strays[going, None], u[going], best)
                played.append(best[straying[going] == 0])
            u[going] = np.where(problem.is_affordable(span, states, u[going])[:, None], u[going], controls[0])
        rows, after, chances = problem.roll_out(span, states, u[going]).after
        if not len(rows):
            break
        reached.append(after[np.concatenate([after.argmin(0), after.argmax(0)])])
        drawn = one_of_each(rows, chances, rng)
        states, going = after[drawn], going[rows[drawn]]
        reached[-1] = np.concatenate([reached[-1], states])
        visited.append(states[straying[going] < _RARELY])
        followed.append(states[straying[going] == 0])
    return TrialRuns(*map(np.concatenate, (reached, reached[: 1 + _FIRST_STAGES], visited, followed, played)))


def one_of_each(rows: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> Int[np.ndarray, " going"]:
    """Return the place of one outcome for each row that has any, drawn by their chances."""
    totals = np.bincount(rows, chances)
    quantiles = (totals.cumsum() - totals * rng.uniform(1e-9, 1 - 1e-9, len(totals)))[totals > 1e-9]
    return np.searchsorted(chances.cumsum(), quantiles).clip(max=len(rows) - 1)


def _coordinates(problem: Problem, reached: States) -> Coordinates:
    """Return the coordinates. The first shares are those with a limit, and then those that are usually smallest."""
    dynamics, limits = problem.dynamics, problem.limits
    if not dynamics.on_simplex:
        return Coordinates(problem.size)
    limited = {*limits.ceiling, *limits.floor, *limits.final}
    usual = np.log(np.maximum(reached[:, : problem.size], _SMALLEST)).mean(0)
    order = sorted(range(problem.size), key=lambda k: (dynamics.state_names[k] not in limited, usual[k]))
    return Coordinates(problem.size, order, problem.transitions.population)


def _state_axes(coordinates: Coordinates, trials: TrialRuns, ranges: Ranges) -> list[Axis]:
    """Return a fine axis for each coordinate. It spans what was reached, and is denser at what was visited."""
    axes = []
    columns = (coordinates.points(states).T for states in (trials.reached, trials.first, trials.visited))
    for k, values in enumerate(zip(*columns, strict=True)):
        reached, first, visited = (each[np.isfinite(each)] for each in values)
        if k < coordinates.free and coordinates.population is not None:
            axes.append(np.arange(coordinates.population + 1.0))
            continue
        size = np.abs(first).max(initial=0) or np.abs(reached).max(initial=0) or 1.0
        reached = reached.clip(-_LARGEST * size, _LARGEST * size) if len(reached) else np.zeros(1)
        low, high = ranges.get(k, (reached.min(), reached.max()))
        if high - low <= _SMALLEST * size:  # it does not move
            high = low + 1e-3 * size
        least = np.abs(reached[reached != 0]).min(initial=size) if low * high >= 0 else 1e-2 * size
        axis = spread(low, high, 0, max(least, _SMALLEST * size))
        for _ in range(2):
            axis = concentrated(axis, visited, _VISITED_SHARE)
        if k < coordinates.free and coordinates.order is not None:
            axis = axis.clip(0, 1)
        axes.append(axis)
    return axes


def _grid(problem: Problem, coordinates: Coordinates, axes: list[Axis], count: int) -> Grid:
    exact = coordinates.free if coordinates.population is not None else 0
    nodes = [axis if k < exact else thinned(axis, count) for k, axis in enumerate(axes)]
    if coordinates.order is not None:  # a cell at either end takes in the rest of the simplex
        nodes[exact : coordinates.free] = [np.union1d(axis, [0, 1]) for axis in nodes[exact : coordinates.free]]
    if problem.has_budget:
        nodes[coordinates.free] = np.union1d(nodes[coordinates.free], [0])
    return Grid(nodes, exact)


@dataclass(frozen=True)
class Refined:
    """The final solution, the trial runs behind its grid, and the cost that the coarser grid predicts at each start."""

    solution: Solution
    trials: TrialRuns
    coarse_cost: Float[np.ndarray, " starts"]


@torch.no_grad()
@np.errstate(invalid="ignore", over="ignore")  # what is not finite is found, counted and reported
def solve(problem: Problem, starts: States, size: Size, outcomes: float, ranges: Ranges) -> Refined:
    """Return the solution for runs that begin at these states."""
    limits, pilot = problem.limits, size.times(_PILOT_SIZE)
    pilot = Size(*np.minimum(np.maximum(astuple(pilot), astuple(_FEWEST_OF_PILOT)), astuple(size)).tolist())
    dials = control_axes(limits)
    tried = ControlGrid(limits, dials, size.controls).controls
    trials = _trial_runs(problem, starts, tried, None)
    coordinates = _coordinates(problem, trials.reached)
    axes = _state_axes(coordinates, replace(trials, visited=starts[:0]), ranges)

    def solved(size: Size, problem: Problem = problem) -> Solution:
        grid = _grid(problem, coordinates, axes, size.states)
        controls = ControlGrid(limits, dials, size.controls)
        return Solution(problem, coordinates, grid, controls, outcomes)

    for count in range(1, _MOST_PILOTS + 1):
        solution = solved(pilot)
        latest = _trial_runs(problem, starts, tried, solution)
        trials = replace(latest, reached=np.concatenate([trials.reached, latest.reached]), first=trials.first)
        axes, dials = _state_axes(coordinates, trials, ranges), control_axes(limits, trials.played)
        points = coordinates.points(trials.visited)
        has_left = np.delete(solution.grid.is_beyond(points) & np.isfinite(points), list(ranges), -1).any()
        has_left = has_left or solution.control_grid.is_at_open_end(trials.played)
        if (count >= _FEWEST_PILOTS or coordinates.population is not None) and not has_left:
            break
    coarse_cost = solved(size.times(0.5), problem.coarser()).decide(0, starts).cost
    if not np.isfinite(coarse_cost).all():
        raise PopctrlError("dynamic programming finds no control at which the first step and its cost are finite.")
    return Refined(solved(size), trials, coarse_cost)
