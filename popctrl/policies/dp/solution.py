"""The solution of a problem on one grid, and the decision that it gives at any state, on the grid or between nodes."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, vstack

from popctrl.core.progress import Stage as Progress
from popctrl.core.progress import during
from popctrl.policies.dp.control_grid import ControlGrid
from popctrl.policies.dp.coordinates import Coordinates, States
from popctrl.policies.dp.population import Rows
from popctrl.policies.dp.problem import ByRow, Problem, Span, StageRollout
from popctrl.solvers.backward_induction import Stage, ToGo, backward_induction, best_actions, expected
from popctrl.solvers.grid import Grid

Tried = Float[np.ndarray, "rows tried m"]
Rounds = list[tuple[float, int]]
_AT_ONCE = 2**17  # outcomes. More would only leave the processor's cache
_FEW = 1024  # outcomes of all controls together, up to which a decision tries every control
# The rounds of the local search around the best control of the grid: the reach, in nodes, and the values a side.
_SEARCH: dict[int, Rounds] = {1: [(1, 129)], 2: [(1, 9), (1 / 4, 9), (1 / 16, 9)], 3: [(1, 5), (1 / 2, 5), (1 / 4, 5)]}
_SEARCH_UNDER_CHANCE: Rounds = [(1 / 2, 3), (1 / 4, 3)]


class Decision(NamedTuple):
    """The best control at each of some states, its expected cost to go, and its excess over the limits on states."""

    controls: Rows
    cost: ByRow
    excess: ByRow | None


class Solution:
    """Solves the problem by backward induction when it is made.

    Args:
        outcomes: about how many outcomes a state and a control have.

    Attributes:
        lost_share: the greatest share of a stage's nodes and controls at which the model or the cost was not finite.
    """

    def __init__(
        self, problem: Problem, coordinates: Coordinates, grid: Grid, controls: ControlGrid, outcomes: float
    ) -> None:
        self.problem, self.coordinates, self.grid, self.control_grid = problem, coordinates, grid, controls
        self.outcomes, self.lost_share = outcomes, 0.0
        states = coordinates.states(grid.nodes())
        is_state = (states[:, : problem.size] >= 0).all(-1) | (coordinates.population is None)
        self._states, self._numbers = states[is_state], (is_state.cumsum() - 1).astype(np.int32)
        with during(Progress("dynamic programming", len(problem.spans))) as progress:
            found = [(best.astype(np.int32), after) for best, after in backward_induction(self._stages(progress))]
        self._best, self._after = zip(*reversed(found), strict=True)

    @property
    def size(self) -> int:
        """The number of states on the grid."""
        return len(self._states)

    @property
    def usual_cost(self) -> float:
        """The median size of the cost to go after the first decision. It is 0 if that is the only one."""
        return 0.0 if self._after[0] is None else float(np.median(np.abs(self._after[0].cost)))

    def _corners(self, states: States) -> tuple[Int[np.ndarray, "n corners"], Float[np.ndarray, "n corners"]]:
        nodes, weights = self.grid.corners(self.coordinates.points(states))
        return nodes if self.size == self.grid.size else self._numbers[nodes], weights

    def _chances(self, rollout: StageRollout, actions: Int[np.ndarray, " rows"]) -> csr_array:
        """Return the chance of each node after the rollout, which is a node and the row's action if that may stand."""
        rows, states, chances = rollout.after
        (columns, weights), width = self._corners(states), self.size
        if self.problem.holds:
            count = len(self.control_grid.controls)
            columns, width = columns * count + actions[rows, None].astype(np.int32), width * count
        if self.problem.transitions.is_random:
            weights *= chances[:, None]
        starts = np.zeros(len(actions) + 1, np.int32)
        starts[1:] = np.bincount(rows, minlength=len(actions)).cumsum() * columns.shape[1]
        return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(actions), width))

    def _stages(self, progress: Progress) -> Iterator[Stage]:
        """Yield the stages from the last. What a stage shares with the one after it is not computed again."""
        problem, listed = self.problem, self.control_grid.controls
        shape = self.size, len(listed)
        states, actions = self._states.repeat(len(listed), 0), np.tile(np.arange(len(listed)), self.size)
        controls, width = listed[actions], max(1, int(_AT_ONCE / self.outcomes))
        parts = [slice(k, k + width) for k in range(0, len(states), width)]
        moves: Hashable = None
        for span in reversed(problem.spans):
            if moves != (moves := problem.move_signature(span)):
                rollouts, blocks, charges = [], [], None
                for part in parts:
                    rollouts.append(rollout := problem.roll_out(span, states[part], controls[part]))
                    blocks.append(self._chances(rollout, actions[part]))
                    del rollout.after  # these outcomes are in the matrix now, and take much memory
                chances = vstack(blocks, "csr")
                excess = np.concatenate([each.excess for each in rollouts]).reshape(shape)
            if charges != (charges := problem.cost_signature(span)):
                cost = np.concatenate([problem.cost(span, each) for each in rollouts]).reshape(shape)
                self.lost_share = max(self.lost_share, float(np.isinf(cost).mean()))
            paid = cost
            if problem.has_budget and span.decides:
                paid = np.where(problem.is_affordable(span, states, controls).reshape(shape), cost, np.inf)
            yield Stage(paid, chances, excess if problem.has_bounds else None, span.decides, problem.holds)
            progress.count()

    def tabulated(self, decision: int, states: States) -> tuple[Tried, Float[np.ndarray, "rows corners"]]:
        """Return the best controls at the nodes around each state, and the weights of those nodes."""
        nodes, weights = self._corners(states)
        return self.control_grid.controls[self._best[decision][nodes]], weights

    def to_go(self, decision: int, states: States, controls: Rows) -> ByRow:
        """Return the expected cost from states that the first stage of a decision has led to, under these controls."""
        if (after := self._after[decision]) is None:
            return np.zeros(len(states))
        nodes, weights = self._corners(states)
        if not self.problem.holds:
            return (after.cost[nodes] * weights).sum(-1)
        distinct, places = np.unique(controls, axis=0, return_inverse=True)
        actions = np.abs(distinct[:, None] - self.control_grid.controls).sum(-1).argmin(-1)[places]
        return (after.cost[nodes, actions[:, None]] * weights).sum(-1)

    def controls_tried(self) -> int:
        """Return about how many controls a decision under chance tries at one state."""
        count = len(self.control_grid.controls)
        near = sum(side ** len(self.control_grid.axes) for _, side in _SEARCH_UNDER_CHANCE)
        return near + (count if count * self.outcomes <= _FEW else 2 ** len(self.grid.axes))

    def decide(self, decision: int, states: States) -> Decision:
        """Return the best control at each state, by looking one stage ahead from it. `decision` counts from 0."""
        width = max(1, int(8 * _AT_ONCE / max(_FEW, 32 * self.outcomes)))
        parts = [self._decide(decision, states[k : k + width]) for k in range(0, len(states), width)]
        controls, cost, excess = zip(*parts, strict=True)
        joined = None if excess[0] is None else np.concatenate(excess)
        return Decision(np.concatenate(controls), np.concatenate(cost), joined)

    def _decide(self, decision: int, states: States) -> Decision:
        problem, grid = self.problem, self.control_grid
        if len(grid.controls) * self.outcomes <= _FEW or not problem.transitions.is_random:
            actions = np.tile(np.arange(len(grid.controls)), (len(states), 1))
        else:  # the best of the nodes around, and the cheapest, which any budget allows
            actions = np.pad(self._best[decision][self._corners(states)[0]], ((0, 0), (int(problem.has_budget), 0)))
        found = self._best_of(decision, states, grid.controls[actions], actions)
        if grid.axes and not problem.holds:  # a held control has a cost to go only if it is one of the grid
            for reach, count in _SEARCH_UNDER_CHANCE if problem.transitions.is_random else _SEARCH[len(grid.axes)]:
                tried = grid.around(found.controls, reach, count)
                found = self._best_of(decision, states, tried, np.zeros(tried.shape[:2], int))
        return found

    def _best_of(self, decision: int, states: States, tried: Tried, actions: Int[np.ndarray, "rows tried"]) -> Decision:
        problem, shape = self.problem, tried.shape[:2]
        span: Span = problem.decisions[decision]
        states, controls = states.repeat(shape[1], 0), tried.reshape(-1, tried.shape[-1])
        rollout = problem.roll_out(span, states, controls)
        cost = np.where(problem.is_affordable(span, states, controls), problem.cost(span, rollout), np.inf)
        excess = rollout.excess.reshape(shape) if problem.has_bounds else None
        stage = Stage(cost.reshape(shape), self._chances(rollout, actions.ravel()), excess)
        to_go: ToGo = expected(stage, self._after[decision])
        best = np.arange(shape[0]), best_actions(to_go)
        return Decision(tried[best], to_go.cost[best], None if to_go.excess is None else to_go.excess[best])
