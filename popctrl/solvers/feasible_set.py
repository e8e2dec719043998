"""The convex sets that `minimize` searches: rows of controls, perhaps under one budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet, project, require_projected
from popctrl.core.shapes import Rows, Scalar
from popctrl.native.rowwise import rowwise

Columns = Float[Tensor, "*batch rows m k"]  # k directions side by side
Face = tuple[Rows, Rows]  # 1 for each entry that may move; and its share in keeping the row's sum, if that is pinned
_ROUNDING = 1e4  # in units of the last place


@dataclass(frozen=True)
class FeasibleSet:
    """Each row lies in a box and has a bounded sum. With a budget, sum(effort * |z|) is bounded too.

    `own_projection` is the `project` of a subclass of `ControlSet`, whose set may be smaller than those bounds say.
    """

    lower: Float[Tensor, " m"]
    upper: Float[Tensor, " m"]
    min_sum: Float[Tensor, "rows 1"] | float
    max_sum: Float[Tensor, "rows 1"] | float
    effort: Float[Tensor, "*rows m"] | None = None
    budget: Scalar | None = None
    own_projection: Callable[[Rows], Rows] | None = None

    @classmethod
    def of(cls, controls: ControlSet, like: Tensor) -> "FeasibleSet":
        bounds = controls.lower.to(like), controls.upper.to(like), controls.min_strength, controls.max_strength
        return cls(*bounds, own_projection=controls.project if controls.has_own_projection else None)

    def require_own(self, z: Rows) -> None:
        """Refuse rows that `own_projection` would move. It is no part of the projection under a budget or a bound."""
        if self.own_projection is not None:
            require_projected(self.own_projection, z)

    @cached_property
    def width(self) -> float:
        return float((self.upper - self.lower).max())

    @cached_property
    def _bounds(self) -> tuple[Tensor, ...]:
        sums = (s if isinstance(s, Tensor) else self.lower.new_tensor([s]) for s in (self.min_sum, self.max_sum))
        return self.lower, self.upper, *sums

    def in_own_units(self) -> tuple["FeasibleSet", Float[Tensor, " m"]] | None:
        """Return a box of very unequal sides in units that suit each side, with those units. Otherwise return None."""
        sides = self.upper - self.lower
        sides = sides.where(sides > 0, self.width)
        if self.own_projection or not (self._is_box and 0 < self.width < math.inf and sides.min() < self.width / 2):
            return None
        sides = sides.log2().round().exp2()  # scaling by powers of two rounds nothing
        effort = None if self.effort is None else self.effort * sides
        return replace(self, lower=self.lower / sides, upper=self.upper / sides, effort=effort), sides

    @property
    def _is_box(self) -> bool:
        return isinstance(self.max_sum, float) and self.max_sum == math.inf

    def _project_with_multiplier(self, z: Rows, multiplier: Tensor | float) -> Rows:
        """Return the projection of z under this Lagrange multiplier of the budget, whatever it then spends."""
        if self.effort is not None:
            charge = multiplier * self.effort
            z = z - (z.clamp(-charge, charge) if self.lower.min() < 0 or self.width == math.inf else charge)
        if self._is_box:
            return z.clamp(self.lower, self.upper)
        return _project_rows(z, *self._bounds)[0]

    def _prohibitive_multiplier(self, z: Rows) -> Float[Tensor, "*batch 1 1"]:
        """Return a multiplier of the budget under which the projection of z spends as little as the bounds allow."""
        assert self.effort is not None
        gap = float(torch.cat([self.effort.flatten(), self.effort.new_zeros(1)]).unique().diff().min())
        return (2 * z.abs().amax((-2, -1), keepdim=True) + (self.width if self.width < math.inf else 0)) / gap

    def cheapest(self, z: Rows) -> Rows:
        """Return the rows nearest to z among those that spend least."""
        return self._project_with_multiplier(z, self._prohibitive_multiplier(z))

    def project(self, z: Rows) -> Rows:
        z = z if self.own_projection is None else self.own_projection(z)
        point = self._project_with_multiplier(z, 0.0)
        if self.effort is None or self.budget is None:
            return point
        # Spending falls with the multiplier, piecewise linearly: Newton's method inside a shrinking bracket.
        budget, effort = self.budget[..., None, None], self.effort
        multiplier = low = torch.zeros_like(z[..., :1, :1])
        high = self._prohibitive_multiplier(z)
        for iteration in range(100):
            excess = _total(point.abs() * effort) - budget
            done = (excess.abs() <= self._slack()) | ((multiplier == 0) & (excess < 0))
            if done.all():
                return point
            low, high = torch.where(excess > 0, multiplier, low), torch.where(excess > 0, high, multiplier)
            newton = multiplier + excess / _total(self._rising_effort(point, self._face(point, effort)).square())
            usable = (low < newton) & (newton < high) & (iteration % 8 < 7)
            multiplier = torch.where(done, multiplier, torch.where(usable, newton, (low + high) / 2))
            point = self._project_with_multiplier(z, multiplier)
        return torch.where(done, point, self._project_with_multiplier(z, high))

    def _slack(self) -> Tensor:
        assert self.budget is not None
        return _ROUNDING * torch.finfo(self.budget.dtype).eps * (1 + self.budget[..., None, None])

    def _face(self, point: Rows, charges: Tensor) -> Face:
        free, share = _row_face(point, charges, *self._bounds)
        return free, share

    def _rising_effort(self, point: Rows, face: Face) -> Rows:
        """Return the direction within the face in which spending grows fastest."""
        assert self.effort is not None
        return _within((self.effort * point.sign()).unsqueeze(-1), *face).squeeze(-1)

    def along_face(self, point: Rows, many: Columns, one: Rows, other: Rows) -> tuple[Columns, Rows]:
        """Return `many` joined by `one`, and `other`, projected onto the directions that keep `point` on its face."""
        if self.effort is None or self.budget is None:
            joined, other = _along_rows(many, one, other, *self._face(point, torch.zeros_like(self.lower)))
            return joined, other
        spent = _total(point.abs() * self.effort) >= self.budget[..., None, None] - 10 * self._slack()
        face = self._face(point, self.effort * spent)
        joined, other = _along_rows(many, one, other, *face)
        normal = self._rising_effort(point, face) * spent
        normal = normal / _total(normal.square()).sqrt().clamp(min=1e-9)
        across = normal.flatten(-2).unsqueeze(-2) @ joined.flatten(-3, -2)
        return joined - normal.unsqueeze(-1) * across.unsqueeze(-2), other - normal * _total(normal * other)


@rowwise(1, 1, 1, 1, 1)
def _project_rows(z: Rows, lower: Tensor, upper: Tensor, min_sum: Tensor, max_sum: Tensor) -> tuple[Rows]:
    return (project(z, lower, upper, min_sum, max_sum),)


@rowwise(1, 1, 1, 1, 1, 1)
def _row_face(point: Rows, charges: Tensor, lower: Tensor, upper: Tensor, min_sum: Tensor, max_sum: Tensor) -> Face:
    """Return the active set of each row. An entry that the budget charges is held at 0 too, where |z| has a kink."""
    slack = _ROUNDING * torch.finfo(point.dtype).eps
    free = ((point > lower + slack) & (point < upper - slack) & ~((point == 0) & (charges > 0))).to(point)
    mass = point.sum(-1, keepdim=True)
    pinned = (mass <= min_sum + slack) | (mass >= max_sum - slack)
    return free, free * pinned / free.sum(-1, keepdim=True).clamp(min=1)


def _within(columns: Columns, free: Rows, share: Rows) -> Columns:
    moving = free.unsqueeze(-1) * columns
    return moving - share.unsqueeze(-1) * moving.sum(-2, keepdim=True)


@rowwise(2, 1, 1, 1, 1)
def _along_rows(many: Columns, one: Rows, other: Rows, free: Rows, share: Rows) -> tuple[Columns, Rows]:
    joined = torch.cat([many, one.unsqueeze(-1)], -1)
    return _within(joined, free, share), _within(other.unsqueeze(-1), free, share).squeeze(-1)


def _total(z: Rows) -> Float[Tensor, "*batch 1 1"]:
    return z.sum((-2, -1), keepdim=True)
