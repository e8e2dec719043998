"""How many nodes the grids of states and controls get. The choice depends on the problem alone, and not on a clock."""

import math
from dataclasses import dataclass

from popctrl.core.errors import PopctrlError
from popctrl.dynamics.parameters import substep_count
from popctrl.policies.dp.control_grid import continuous_controls, level_count
from popctrl.policies.dp.problem import Problem
from popctrl.policies.dp.requirements import USE_MPC

# Work is counted in multiply-adds of a sparse product, each of about a nanosecond. Memory is counted in bytes.
_USUAL_WORK, _MOST_WORK = 8e8, 2e11
_USUAL_MEMORY, _MOST_MEMORY = 3e8, 3e9
_OF_MODEL, _OF_CORNER, _OF_COST, _OF_CHOICE, _OF_COUNT = 40, 12, 10, 4, 250  # the work of each, for one row
# By the number of interpolated states: the fewest and the most nodes of an axis, and those for each node of a control.
_FEWEST, _MOST, _PER_CONTROL = (9, 65, 33, 17), (401, 2001, 401, 101), (1, 5, 14, 7)
_FEWEST_OF_CONTROL = (3, 13, 7, 5)  # by the number of continuous controls. Three states leave room for 7 only


@dataclass(frozen=True)
class Size:
    """The nodes on the axis of each state that is interpolated, and on that of each continuous control."""

    states: int
    controls: int

    def times(self, factor: float, fewest: int = 2) -> "Size":
        """Return the size with `factor` times as many cells on each axis, and at least the `fewest`."""
        return Size(*(max(fewest, round(factor * (nodes - 1))) + 1 for nodes in (self.states, self.controls)))


class WorkEstimate:
    """Estimates the work and the memory of backward induction.

    Args:
        axes: the number of states that are interpolated.
        counted: the number of states of a finite population, or 1.
        outcomes: about how many outcomes a state and a control have.
    """

    def __init__(self, problem: Problem, axes: int, counted: int, outcomes: float) -> None:
        self._axes, self._counted = axes, counted
        self._controls, self._levels = len(continuous_controls(problem.limits)), level_count(problem.limits)
        spans, steps, tables = problem.spans, problem.spans[0].steps, 1 + problem.has_bounds
        moves = [problem.move_signature(span) for span in spans]
        charges = [(move, problem.cost_signature(span)) for move, span in zip(moves, spans, strict=True)]
        builds, charged = (1 + sum(map(lambda a, b: a != b, each, each[1:])) for each in (moves, charges))
        entries = outcomes * 2**axes
        model = _OF_COUNT if counted > 1 else _OF_MODEL * substep_count(problem.dynamics)
        self._work_a_row = (
            builds * (outcomes * steps * model + entries * _OF_CORNER)
            + charged * steps * _OF_COST
            + len(spans) * (tables * entries + _OF_CHOICE * (tables**2 + 2 * problem.has_budget))
        )
        width = problem.size + problem.has_budget + problem.peaks
        self._bytes_a_row = 24 * entries + 8 * width * (steps + outcomes) + 100
        self._bytes_a_row += 8 * len(problem.decisions) * problem.holds
        self._bytes_a_state = len(problem.decisions) * (4 + 8 * tables)

    def _needs(self, size: Size) -> tuple[float, float]:
        states = self._counted * size.states**self._axes
        rows = states * self._levels * size.controls**self._controls
        return rows * self._work_a_row, rows * self._bytes_a_row + states * self._bytes_a_state

    def _size(self, states: int) -> Size:
        controls = states / _PER_CONTROL[self._axes] / (max(1, self._controls) ** 2 if self._axes < 2 else 1)
        fewest = min(_FEWEST_OF_CONTROL[self._controls], _FEWEST_OF_CONTROL[max(1, self._axes - 1)])
        return Size(states, max(fewest, 2 * round(controls / 2) + 1))

    def is_light(self, factor: float) -> bool:
        """Return whether the smallest grids need at most `factor` times the usual work, and fit into memory."""
        work, memory = self._needs(self._size(_FEWEST[self._axes]))
        return work <= factor * _USUAL_WORK and memory <= _MOST_MEMORY / 2

    def chosen(self, resolution: float) -> Size:
        """Return the greatest size that takes the usual work, times the resolution. Refuse one that is too large."""
        states = _MOST[self._axes]
        while states > _FEWEST[self._axes]:
            work, memory = self._needs(self._size(states))
            if work <= _USUAL_WORK * (2 if self._axes == 3 else 1) and memory <= _USUAL_MEMORY:
                break
            states -= 2 * math.ceil(states / 100)
        size = self._size(states).times(resolution, fewest=4)  # so that there is a coarser grid
        work, memory = self._needs(size)
        if work > _MOST_WORK or memory > _MOST_MEMORY:
            way_out = "Lower policy.resolution" if resolution > 1 else f"{USE_MPC}, fewer levels or a shorter horizon"
            raise PopctrlError(
                f"dynamic programming would take about {work / 6e10:.2g} minutes and {memory / 1e9:.2g} GB on this "
                f"problem, and its limits are {_MOST_WORK / 6e10:.2g} minutes and {_MOST_MEMORY / 1e9:g} GB. {way_out}."
            )
        return size
