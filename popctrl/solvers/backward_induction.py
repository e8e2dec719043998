"""Backward induction for a finite Markov decision process: V_t(s) = min_a c_t(s, a) + sum_s' P_t(s' | s, a) V_t+1(s').

Limits on states are kept by a second function beside the cost to go. The *excess* to go is the least worst amount by
which any later state must pass a limit. Only actions whose excess is at most 0 compete on cost, and where there is
none, those with the least excess do. A penalty in the cost would be smeared by interpolation, and this is not (the
level-set method).
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ByAction = Float[np.ndarray, "states actions"]
SAFE = -1.0  # the least excess. Limits that are further away than this are all alike
_TIE = 1e-9  # excesses that differ by less are the same


class ToGo(NamedTuple):
    """The cost to go and, under limits on states, the excess to go: of each state, or of each state and action."""

    cost: Float[np.ndarray, "states *actions"]
    excess: Float[np.ndarray, "states *actions"] | None = None


class Stage(NamedTuple):
    """The move from one time to the next.

    Attributes:
        cost: the expected cost of the stage. It is infinite for an action that cannot be taken.
        chances: a row for each state and action, and a column for each entry of what is to go afterwards. A row sums
            to the chance that the run goes on.
        excess: the most by which a state that the stage reaches passes a limit, or None without such limits.
        decides: False if the action of the stage before still stands.
        holds: True if the columns of `chances` are states and actions, as they must be where the action may stand.
    """

    cost: ByAction
    chances: "csr_array"
    excess: ByAction | None = None
    decides: bool = True
    holds: bool = False


def expected(stage: Stage, after: ToGo | None) -> ToGo:
    """Return what is to go for each state and action, given what is to go `after` the stage. None ends the run."""
    if after is None:
        return ToGo(stage.cost, stage.excess)
    cost = (stage.chances @ after.cost.ravel()).reshape(stage.cost.shape)
    cost += stage.cost
    if stage.excess is None or after.excess is None:
        return ToGo(cost)
    later = SAFE + (stage.chances @ (after.excess.ravel() - SAFE)).reshape(cost.shape)  # a run that ends is safe
    return ToGo(cost, np.maximum(stage.excess, later))


def best_actions(by_action: ToGo) -> Int[np.ndarray, " states"]:
    """Return each state's cheapest action among those that keep the limits, or that pass them least.

    >>> best_actions(ToGo(np.array([[1.0, 2, 3], [1, 2, 3]]), np.array([[0.1, 0, -1], [0.3, 0.2, 0.1]]))).tolist()
    [1, 2]
    """
    if by_action.excess is None:
        return by_action.cost.argmin(-1)
    excess = np.where(np.isfinite(by_action.cost), by_action.excess, np.inf)
    least = np.take_along_axis(excess, excess.argmin(-1)[:, None], -1)
    allowed: Bool[np.ndarray, "states actions"] = excess <= np.where(least > 0, least + _TIE, 0)
    return np.where(allowed, by_action.cost, np.inf).argmin(-1)


def _finite(cost: np.ndarray) -> np.ndarray:
    """Return the costs, with one worse than all in the place of infinity, which interpolation would spread."""
    if (is_finite := np.isfinite(cost)).all():
        return cost
    low, high = (cost[is_finite].min(), cost[is_finite].max()) if is_finite.any() else (0, 0)
    return np.where(is_finite, cost, high + (high - low) + abs(high))


def backward_induction(stages: Iterable[Stage]) -> Iterator[tuple[Int[np.ndarray, " states"], ToGo | None]]:
    """Take the stages from the last to the first. For each that decides, yield its best actions and what follows it."""
    after: ToGo | None = None
    for stage in stages:
        if after is not None and stage.holds and after.cost.ndim == 1:
            after = ToGo(np.broadcast_to(after.cost[:, None], stage.cost.shape))
        now = expected(stage, after)
        if stage.decides:
            best = best_actions(now)
            yield best, after
            chosen = np.arange(len(best)) * stage.cost.shape[1] + best
            excess = None
            if now.excess is not None:  # the safest action counts, whichever is the cheapest
                excess = np.where(np.isfinite(now.cost), now.excess, now.excess.max()).min(-1)
            now = ToGo(now.cost.ravel()[chosen], excess)
        after = ToGo(_finite(now.cost), now.excess)
