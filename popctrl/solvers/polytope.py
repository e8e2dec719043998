"""The geometry of a feasible set, in NumPy: the projection onto it, and onto the directions along one of its faces.

A search spends its time on the overhead of calls on small arrays, which is several times lower in NumPy than in torch.
Each problem of a batch is one flat vector here, which lists the first control of every row, then the second, and so on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.control_set import project
from popctrl.core.shapes import Rows, Scalar
from popctrl.native.rowwise import rowwise

Vectors = Float[np.ndarray, "problems n"]
Stacks = Float[np.ndarray, "problems k n"]  # k vectors for each problem
Each = Float[np.ndarray, "problems 1"]  # one number for each problem, shaped to broadcast against its vector
Which = Bool[np.ndarray, "problems 1"]
_ROUNDING = 1e4  # in units of the last place
_MOST_NEWTON_STEPS = 100


def dot(a: Vectors, b: Vectors) -> Each:
    return np.vecdot(a, b)[:, None]


@dataclass(frozen=True)
class Layout:
    """Converts between rows of controls, of the shape, type and device of `like`, and flat vectors."""

    like: Rows

    def vectors(self, z: Rows) -> Vectors:
        """Return the rows as vectors, which may share their memory."""
        rows, controls = self.like.shape[-2:]
        return np.ascontiguousarray(z.numpy(force=True).swapaxes(-1, -2)).reshape(-1, rows * controls)

    def rows(self, vectors: Vectors) -> Rows:
        *batch, rows, controls = self.like.shape
        return self.tensor(np.ascontiguousarray(vectors.reshape(*batch, controls, rows).swapaxes(-1, -2)))

    def scalars(self, each: np.ndarray) -> Scalar:
        return self.tensor(each.reshape(self.like.shape[:-2]))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array) if self.like.is_cpu else torch.from_numpy(array).to(self.like.device)

    def of_entries(self, values: Float[Tensor, "*rows m"]) -> Float[np.ndarray, " n"]:
        """Return, as one vector, values that each control or each entry has in all problems."""
        array = values.numpy(force=True)
        return array.repeat(self.like.shape[-2]) if array.ndim == 1 else array.T.ravel()


@dataclass(frozen=True)
class Face:
    """The bounds that are active at a point of each problem.

    Attributes:
        free: 1 for each entry that may move, and 0 for the others.
        share: each entry's share in keeping the sum of its row, if that is pinned. A box has none.
        normal: the unit direction that would change the spending, where the budget is spent.
    """

    free: Vectors
    share: Float[np.ndarray, "problems m rows"] | None
    normal: Vectors | None = None

    def restrict(self, stacks: Stacks, problems: slice | np.ndarray = slice(None)) -> Stacks:
        """Project the vectors of these problems, in place, onto the directions that stay on the face."""
        stacks *= self.free[problems, None]
        if self.share is not None:
            by_control = stacks.reshape(*stacks.shape[:2], *self.share.shape[1:])
            by_control -= self.share[problems, None] * by_control.sum(2, keepdims=True)
        if self.normal is not None:
            normal = self.normal[problems, None]
            stacks -= np.vecdot(stacks, normal)[..., None] * normal
        return stacks

    def along(self, vectors: Vectors) -> Vectors:
        """Return the part of each vector that stays on the face."""
        return self.restrict(vectors[:, None].copy())[:, 0]


class Polytope:
    """The vectors whose rows lie in a box and have bounded sums, and that spend at most a budget.

    Its methods divide by zero on purpose, so call them under `np.errstate(all="ignore")`.

    Args:
        sums: the least and the greatest sum of each row, or None for a box.
        budget: the effort of each entry, and the most that each problem's sum(effort * |z|) may be.
        own_projection: is applied before the projection onto the polytope.
    """

    def __init__(
        self,
        layout: Layout,
        box: tuple[Tensor, Tensor],
        sums: tuple[Tensor, Tensor] | None,
        budget: tuple[Tensor, Scalar] | None,
        own_projection: Callable[[Rows], Rows] | None,
    ) -> None:
        self.layout, self._box, self._sums, self.own_projection = layout, box, sums, own_projection
        self.lower, self.upper = map(layout.of_entries, box)
        self.width = float((self.upper - self.lower).max())
        self._slack = _ROUNDING * torch.finfo(layout.like.dtype).eps
        self._has_budget = budget is not None
        if budget is not None:
            self._effort = layout.of_entries(budget[0])
            self._budget = budget[1].expand(layout.like.shape[:-2]).numpy(force=True).reshape(-1, 1)
            self._budget_slack = self._slack * (1 + self._budget)
            self._may_be_negative = self.lower.min() < 0 or self.width == math.inf

    def project(self, z: Vectors) -> Vectors:
        """Return the nearest point of the set."""
        if self.own_projection is not None:
            z = self.layout.vectors(self.own_projection(self.layout.rows(z)))
        point = self._project_rows(z)
        if not self._has_budget:
            return point
        excess = self._excess(point)
        overspends = ~(excess <= self._budget_slack)
        return self._within_budget(z, point, excess, overspends) if overspends.any() else point

    def cheapest(self, z: Vectors) -> Vectors:
        """Return the point nearest to z among those that spend least."""
        return self._project_with_multiplier(z, self._prohibitive_multiplier(z))

    def face(self, point: Vectors) -> Face:
        """Return the face on which the point lies."""
        spent = self._has_budget and self._excess(point) >= -10 * self._budget_slack
        if spent is False or not np.any(spent):
            return self._face_of_rows(point)
        face = self._face_of_rows(point, self._effort * spent)
        normal = self._rising_effort(point, face) * spent
        return Face(face.free, face.share, normal / np.maximum(np.sqrt(dot(normal, normal)), 1e-9))

    def _project_rows(self, z: Vectors) -> Vectors:
        if self._sums is None:
            return np.minimum(np.maximum(z, self.lower), self.upper)
        return self.layout.vectors(_project_rows(self.layout.rows(z), *self._box, *self._sums)[0])

    def _excess(self, point: Vectors) -> Each:
        return dot(np.abs(point), self._effort) - self._budget

    def _project_with_multiplier(self, z: Vectors, multiplier: Each) -> Vectors:
        """Return the projection of z under this Lagrange multiplier of the budget, whatever it then spends."""
        charge = multiplier * self._effort
        return self._project_rows(z - (np.minimum(np.maximum(z, -charge), charge) if self._may_be_negative else charge))

    @cached_property
    def _least_gap(self) -> float:
        return float(np.diff(np.unique(np.append(self._effort, 0))).min())

    def _prohibitive_multiplier(self, z: Vectors) -> Each:
        """Return a multiplier of the budget under which the projection of z spends as little as the bounds allow."""
        return (2 * np.abs(z).max(1, keepdims=True) + (self.width if self.width < math.inf else 0)) / self._least_gap

    def _within_budget(self, z: Vectors, point: Vectors, excess: Each, goes_on: Which) -> Vectors:
        """Return the projection of z, where `point`, which ignores the budget, spends `excess` too much.

        Spending falls with the multiplier, piecewise linearly. Newton's method searches inside a shrinking bracket.
        """
        multiplier = low = np.zeros_like(excess)
        high = self._prohibitive_multiplier(z)
        for iteration in range(_MOST_NEWTON_STEPS):
            low, high = np.where(excess > 0, multiplier, low), np.where(excess > 0, high, multiplier)
            rising = self._rising_effort(point, self._face_of_rows(point, self._effort))
            newton = multiplier + excess / dot(rising, rising)
            usable = (low < newton) & (newton < high) & (iteration % 8 < 7)
            multiplier = np.where(goes_on, np.where(usable, newton, (low + high) / 2), multiplier)
            point = self._project_with_multiplier(z, multiplier)
            excess = self._excess(point)
            goes_on = goes_on & ~(np.abs(excess) <= self._budget_slack)
            if not goes_on.any():
                return point
        return np.where(goes_on, self._project_with_multiplier(z, high), point)

    @cached_property
    def _interior(self) -> tuple[np.ndarray | float, ...]:
        """The bounds of the entries, and then of the rows' sums, within which none of them counts as active."""
        least, most = (0, 0) if self._sums is None else (each.numpy(force=True).ravel() for each in self._sums)
        return self.lower + self._slack, self.upper - self._slack, least + self._slack, most - self._slack

    def _face_of_rows(self, point: Vectors, charges: Vectors | None = None) -> Face:
        """Return the active set of each row. An entry that the budget charges is also held at 0, the kink of |z|."""
        lower, upper, least, most = self._interior
        is_free = (point > lower) & (point < upper)
        if charges is not None and self._may_be_negative:
            is_free &= (point != 0) | (charges <= 0)
        free = is_free.astype(point.dtype)
        if self._sums is None:
            return Face(free, None)
        shape = len(point), -1, self.layout.like.shape[-2]
        mass, by_control = point.reshape(shape).sum(1, keepdims=True), free.reshape(shape)
        pinned = (mass <= least) | (mass >= most)
        return Face(free, by_control * (pinned / np.maximum(by_control.sum(1, keepdims=True), 1)))

    def _rising_effort(self, point: Vectors, face: Face) -> Vectors:
        """Return the direction within the face in which spending grows fastest."""
        return face.along(self._effort * np.sign(point))


@rowwise(1, 1, 1, 1, 1)
def _project_rows(z: Rows, lower: Tensor, upper: Tensor, min_sum: Tensor, max_sum: Tensor) -> tuple[Rows]:
    return (project(z, lower, upper, min_sum, max_sum),)
