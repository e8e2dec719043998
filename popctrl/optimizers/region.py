"""The convex sets that `minimize` searches: rows of controls, perhaps under one budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet, project
from popctrl.core.shapes import Rows, Scalar


@dataclass(frozen=True)
class Region:
    """Each row lies in a box and has a bounded sum. With a budget, sum(effort * |z|) is bounded too."""

    lower: Float[Tensor, " m"]
    upper: Float[Tensor, " m"]
    min_sum: Float[Tensor, "rows 1"] | float
    max_sum: Float[Tensor, "rows 1"] | float
    effort: Float[Tensor, " m"] | None = None
    budget: Scalar | None = None

    @classmethod
    def of(cls, controls: ControlSet, like: Tensor) -> "Region":
        return cls(controls.lower.to(like), controls.upper.to(like), controls.min_strength, controls.max_strength)

    @property
    def width(self) -> float:
        return float((self.upper - self.lower).max())

    def at_price(self, z: Rows, price: Tensor | float) -> Rows:
        """The projection when effort has a price but no limit."""
        if self.effort is not None:
            charge = price * self.effort
            z = z - (z.clamp(-charge, charge) if self.lower.min() < 0 or self.width == math.inf else charge)
        return project(z, self.lower, self.upper, self.min_sum, self.max_sum)

    def project(self, z: Rows) -> Rows:
        point = self.at_price(z, 0.0)
        if self.effort is None or self.budget is None:
            return point
        # Spending falls with the price, piecewise linearly: Newton's method inside a shrinking bracket.
        budget, effort = self.budget[..., None, None], self.effort
        gap = float(torch.cat([effort, effort.new_zeros(1)]).unique().diff().min())
        price = low = torch.zeros_like(z[..., :1, :1])
        high = (2 * z.abs().amax((-2, -1), keepdim=True) + (self.width if self.width < math.inf else 0)) / gap
        for iteration in range(100):
            excess = _total(point.abs() * effort) - budget
            done = (excess.abs() <= self._slack()) | ((price == 0) & (excess < 0))
            if done.all():
                return point
            low, high = torch.where(excess > 0, price, low), torch.where(excess > 0, high, price)
            newton = price + excess / _total(self._row_tangent(point, True)(effort * point.sign()).square())
            usable = (low < newton) & (newton < high) & (iteration % 8 < 7)
            price = torch.where(done, price, torch.where(usable, newton, (low + high) / 2))
            point = self.at_price(z, price)
        return torch.where(done, point, self.at_price(z, high))

    def _slack(self) -> Tensor:
        assert self.budget is not None
        return 1e4 * torch.finfo(self.budget.dtype).eps * (1 + self.budget[..., None, None])

    def _row_tangent(self, point: Rows, priced: Tensor | bool) -> Callable[[Rows], Rows]:
        slack = 1e4 * torch.finfo(point.dtype).eps
        inside = (point > self.lower + slack) & (point < self.upper - slack)
        if self.effort is not None:
            inside = inside & ~((point == 0) & (self.effort > 0) & priced)
        free, mass = inside.to(point), point.sum(-1, keepdim=True)
        pinned = (mass <= self.min_sum + slack) | (mass >= self.max_sum - slack)
        share = free * pinned / free.sum(-1, keepdim=True).clamp(min=1)
        return lambda v: free * v - share * (free * v).sum(-1, keepdim=True)

    def tangent(self, point: Rows) -> Callable[[Rows], Rows]:
        """The orthogonal projection onto the directions that keep `point` on its face of the region."""
        if self.effort is None or self.budget is None:
            return self._row_tangent(point, False)
        spent = _total(point.abs() * self.effort) >= self.budget[..., None, None] - 10 * self._slack()
        within_rows = self._row_tangent(point, spent)
        normal = within_rows(self.effort * point.sign()) * spent
        normal = normal / _total(normal.square()).sqrt().clamp(min=1e-9)
        return lambda v: within_rows(v) - normal * _total(normal * v)


def _total(z: Rows) -> Float[Tensor, "*batch 1 1"]:
    return z.sum((-2, -1), keepdim=True)
