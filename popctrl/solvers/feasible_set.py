"""The convex sets that `minimize` searches: rows of controls, perhaps under one budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from torch import Tensor

from popctrl.core.control_set import ControlSet, require_projected
from popctrl.core.shapes import Rows, Scalar
from popctrl.solvers.polytope import Layout, Polytope, Vectors


@dataclass(frozen=True)
class FeasibleSet:
    """Each row lies in a box and has a bounded sum. With a budget, sum(effort * |z|) is bounded too.

    `own_projection` is the `project` of a subclass of `ControlSet`, whose set may be smaller than those bounds say.
    `sizes` stand in for the sides of a box that are infinite.
    """

    lower: Float[Tensor, " m"]
    upper: Float[Tensor, " m"]
    min_sum: Float[Tensor, "rows 1"] | float
    max_sum: Float[Tensor, "rows 1"] | float
    effort: Float[Tensor, "*rows m"] | None = None
    budget: Scalar | None = None
    own_projection: Callable[[Rows], Rows] | None = None
    sizes: Float[Tensor, " m"] | None = None

    @classmethod
    def of(cls, controls: ControlSet, like: Tensor) -> "FeasibleSet":
        bounds = controls.lower.to(like), controls.upper.to(like), controls.min_strength, controls.max_strength
        sizes = None if controls.sizes is None else controls.sizes.to(like)
        return cls(*bounds, own_projection=controls.project if controls.has_own_projection else None, sizes=sizes)

    def require_own(self, z: Rows) -> None:
        """Refuse rows that `own_projection` would move. It is no part of the projection under a budget or a bound."""
        if self.own_projection is not None:
            require_projected(self.own_projection, z)

    def in_own_units(self) -> tuple["FeasibleSet", Float[Tensor, " m"]] | None:
        """Return a box of open or very unequal sides in units that suit each side, with those units, or else None."""
        if self.own_projection or not self._is_box or (len(self.lower) == 1 and self.sizes is None):
            return None
        sides = self.upper - self.lower
        sides = sides if self.sizes is None else sides.where(sides.isfinite(), self.sizes)
        width = float(sides.max())
        sides = sides.where(sides > 0, width)
        if not (0 < width < math.inf and (sides.min() < width / 2 or self.sizes is not None)):
            return None
        sides = sides.log2().round().exp2()  # scaling by powers of two rounds nothing
        effort = None if self.effort is None else self.effort * sides
        return replace(self, lower=self.lower / sides, upper=self.upper / sides, effort=effort), sides

    @property
    def _is_box(self) -> bool:
        return isinstance(self.max_sum, float) and self.max_sum == math.inf

    def polytope(self, like: Rows) -> Polytope:
        """Return the set in the form that a search works with, for a batch of problems of this shape."""
        least, most = (s if isinstance(s, Tensor) else self.lower.new_tensor([s]) for s in (self.min_sum, self.max_sum))
        budget = None if self.effort is None or self.budget is None else (self.effort, self.budget)
        sums = None if self._is_box else (least, most)
        return Polytope(Layout(like), (self.lower, self.upper), sums, budget, self.own_projection)

    def project(self, z: Rows) -> Rows:
        """Return the nearest rows of the set. Autograd sees nothing of this."""
        return self._applied(Polytope.project, z)

    def cheapest(self, z: Rows) -> Rows:
        """Return the rows nearest to z among those that spend least."""
        return self._applied(Polytope.cheapest, z)

    @np.errstate(all="ignore")
    def _applied(self, method: Callable[[Polytope, Vectors], Vectors], z: Rows) -> Rows:
        polytope = self.polytope(z)
        return polytope.layout.rows(method(polytope, polytope.layout.vectors(z)))
