"""The controls that a global search tries. Every problem of a batch gets the same random numbers."""

import math

import numpy as np
import torch

from popctrl.constraints.levels import combinations
from popctrl.constraints.limits import Limits
from popctrl.constraints.transitions import Past, must_stand
from popctrl.core.control_set import project
from popctrl.core.shapes import Control, Controls, Rows
from popctrl.solvers.augmented_lagrangian import PRECISION

_MOST_LISTED = 24  # with more allowed controls than this, some are drawn
_ANYWHERE, _NEARBY = 5, 3  # the controls that are drawn for each partial plan
_SCALED_SHARE, _DECADES = 0.3, 2.5  # the share of a dial's draws of each special kind, and how far they are scaled
_NEAREST = 1e-3  # the shortest move from a given control, as a share of the way to a random one


class Candidates:
    """Draws controls for a search that varies the plan `around`."""

    def __init__(self, limits: Limits, around: Rows, rng: np.random.Generator) -> None:
        self._limits, self._rng, self._like = limits, rng, around[..., 0, :]
        allowed = limits.control_set
        self._least = torch.zeros_like(allowed.lower).clamp(allowed.lower, allowed.upper).to(around)
        self._span = (around - self._least).abs().amax(-2)
        self._is_listed = bool(limits.has_levels.all()) and (
            math.prod(len(choice.values) for choice in limits.choices) <= _MOST_LISTED
        )
        fixed = combinations(limits.choices, allowed.centre()[None]) if self._is_listed else allowed.landmarks()
        self._fixed = self._for_each_problem(fixed)
        self.move_together = allowed.is_bounded  # as the controls of a simplex do, and dials do not
        self.count = 1 + len(self._fixed) + (0 if self._is_listed else 1 + _ANYWHERE + _NEARBY)

    def _for_each_problem(self, controls: Control) -> Control:
        """Return the controls with the batch axes of the problems before their last axis."""
        *leading, m = controls.shape
        return (
            controls.to(self._like)
            .reshape(*leading, *[1] * (self._like.ndim - 1), m)
            .expand(*leading, *self._like.shape)
        )

    def anywhere(self, *shape: int) -> Control:
        """Return random controls within the bounds. They need not be at levels.

        A dial's range may be far wider than its best values, and an open one has only a guess of its size. So some
        draws are spread over orders of magnitude, and some over twice the span of the plan that is varied.
        """
        allowed = self._limits.control_set
        drawn = self._for_each_problem(allowed.sample(shape, self._rng))
        if allowed.is_bounded:
            return drawn
        low, high, least = allowed.lower.to(drawn), allowed.upper.to(drawn), self._least
        share, kind = map(self._for_each_problem, torch.from_numpy(self._rng.random((2, *shape, allowed.size))))
        exponent = _DECADES * torch.where((high - low).isinf(), 2 * share - 1, -share)
        drawn = (least + (drawn - least) * 10**exponent).where(kind < _SCALED_SHARE, drawn)
        nearby = (least - 2 * self._span).maximum(low).lerp((least + 2 * self._span).minimum(high), share)
        return nearby.where((kind > 1 - _SCALED_SHARE) & (self._span > 0), drawn).clamp(low, high)

    def landmarks(self, count: int) -> Control:
        """Return random ones of the listed controls, or else of the centre and the corners."""
        return self._fixed[self._rng.integers(len(self._fixed), size=count)]

    def near(self, u: Control, *shape: int) -> Control:
        """Return controls around u, at distances that are spread evenly on a logarithmic scale."""
        share = self._for_each_problem(
            torch.from_numpy(_NEAREST ** self._rng.random((*shape, 1))).expand(*shape, u.shape[-1])
        )
        return u.lerp(self.anywhere(*shape), share)

    def following(self, past: Past, planned: Control) -> Controls:
        """Return `count` controls for each of some partial plans, on the second axis. The first is the `planned` one.

        `past` has the axes (plans, 1, *batch). The controls keep the bounds, the levels, the change and the dwell.
        """
        limits, width = self._limits, len(past.before)
        own, fixed = planned.expand_as(past.before), self._fixed.expand(width, *self._fixed.shape)
        if self._is_listed:
            return torch.cat([own, fixed], 1)
        before = past.before.where(past.before.isfinite(), own)
        tried = torch.cat([before, fixed, self.anywhere(width, _ANYWHERE), self.near(planned, width, _NEARBY)], 1)
        if limits.change:
            allowed, reach = limits.control_set, limits.greatest_change.to(tried) * (1 - PRECISION)
            low = (past.before - reach).fmax(allowed.lower.to(tried))
            high = (past.before + reach).fmin(allowed.upper.to(tried))
            tried = project(tried, low, high, allowed.min_strength, allowed.max_strength)
        return torch.cat([own, past.before.where(must_stand(limits, past), self.allowed(tried))], 1)

    def allowed(self, u: Control) -> Control:
        """Return the controls at their nearest levels, and within a set that has a projection of its own."""
        limits = self._limits
        return limits.snapped(limits.control_set.project(u) if limits.control_set.has_own_projection else u)
