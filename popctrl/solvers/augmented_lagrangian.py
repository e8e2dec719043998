"""Minimising under constraints that no projection keeps, by an augmented Lagrangian around `minimize`.

A round minimises  total / scale + stiffness / 2 * sum(max(0, excess + pressure)^2),  and then adds the excess to the
pressure. A peak is a constraint too: each step stays below a level, and the level is charged. No problem of a batch
affects another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Rows, Scalar
from popctrl.solvers.curvature import Curvature
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import Solution, minimize

PRECISION = 1e-5  # a solver aims this far inside a limit, relatively, and a target of no width is met this closely
_FIRST_STIFFNESS, _GREATEST_STIFFNESS = 3.0, 1e6
_STIFFENING = 4.0  # the growth of the stiffness after a round that gained too little
_ENOUGH_GAIN = 0.5  # the share of its residual that a round may leave
_ROUNDING = 1e-12
_AS_NEAR = 1e-3  # breaches that differ by less than this share are as bad as each other
_GREATEST_PRICE = 1e3  # what keeps a limit soft: the most that is paid for breaking it by its own size, in scales


@dataclass(frozen=True)
class Outcome:
    """Of a course. Its cost is `total` plus the greatest value, at least `floor`, in each column of `peaks`."""

    total: Scalar
    excess: Float[Tensor, "*batch n limits"]
    peaks: Float[Tensor, "*batch n peaks"]
    floor: Float[Tensor, "*batch peaks"] | None = None

    def cost(self) -> Scalar:
        return self.total + self.peaks.amax(-2).clamp(min=-torch.inf if self.floor is None else self.floor).sum(-1)


@dataclass(frozen=True)
class Prices:
    """`pressure` has a column for each limit, then for each peak. Times the stiffness, it is Lagrange's multiplier."""

    pressure: Float[Tensor, "*batch n columns"]
    stiffness: Scalar
    scale: Scalar

    @classmethod
    def first(cls, starts: Outcome) -> "Prices":
        """For these starts, which the first axis counts. The scale is how much their costs differ."""
        costs = starts.cost().nan_to_num(torch.inf, torch.inf, torch.inf)
        gaps = costs - costs.amin(0)
        scale = gaps.where(gaps.isfinite() & (gaps > _ROUNDING * costs.abs()), torch.nan).nanmedian(0).values
        scale = scale.where(scale.isfinite(), costs.amin(0).abs()).nan_to_num(1, 1)
        pressure = torch.zeros_like(torch.cat([starts.excess[0], starts.peaks[0]], -1))
        return cls(pressure, torch.full_like(scale, _FIRST_STIFFNESS), scale.where(scale > 0, 1))

    def _pushed(self, outcome: Outcome) -> tuple[Float[Tensor, "*batch n columns"], Scalar]:
        """max(0, excess + pressure), and the sum of the peaks' levels."""
        limits = outcome.excess.shape[-1]
        pushed = outcome.excess + self.pressure[..., :limits]
        if not outcome.peaks.shape[-1]:
            return pushed.clamp(min=0), torch.zeros_like(outcome.total)
        heights = outcome.peaks / self.scale[..., None, None] + self.pressure[..., limits:]
        levels = _best_levels(heights.detach(), self.stiffness)
        if outcome.floor is not None:
            levels = levels.maximum(outcome.floor / self.scale[..., None])
        return torch.cat([pushed, heights - levels.unsqueeze(-2)], -1).clamp(min=0), levels.sum(-1)

    def merit(self, outcome_of: Callable[[Rows], Outcome]) -> Callable[[Rows], Scalar]:
        """The function that a round minimises, in the units of the cost."""

        def of_point(z: Rows) -> Scalar:
            outcome = outcome_of(z)
            pushed, levels = self._pushed(outcome)
            return outcome.total + self.scale * (levels + self.stiffness / 2 * pushed.square().sum((-2, -1)))

        return of_point

    def after(self, outcome: Outcome) -> "Prices":
        greatest = (_GREATEST_PRICE / self.stiffness)[..., None, None]
        return replace(self, pressure=self._pushed(outcome)[0].nan_to_num(0).minimum(greatest))

    def with_stiffness(self, stiffness: Scalar) -> "Prices":
        """The multipliers stay."""
        return Prices(self.pressure * (self.stiffness / stiffness)[..., None, None], stiffness, self.scale)

    def with_scale(self, scale: Scalar) -> "Prices":
        return Prices(self.pressure * (self.scale / scale)[..., None, None], self.stiffness, scale)


def _best_levels(heights: Float[Tensor, "*batch n peaks"], stiffness: Scalar) -> Float[Tensor, "*batch peaks"]:
    """The s that minimises s + stiffness / 2 * sum(max(0, heights - s)^2). Being optimal, it needs no gradient."""
    tops = heights.sort(-2, descending=True).values.cumsum(-2)
    counts = torch.arange(1, heights.shape[-2] + 1, dtype=tops.dtype, device=tops.device).unsqueeze(-1)
    return ((tops - 1 / stiffness[..., None, None]) / counts).amax(-2)


@dataclass(frozen=True)
class Settled:
    """`found.value` is the true cost. `overshoot` is the worst relative breach of a limit, or 0."""

    found: Solution
    prices: Prices
    overshoot: Scalar

    def ranked(self) -> Solution:
        """Where the first axis counts starts: those that keep the limits, or else come nearest, keep their values."""
        nearest = self.overshoot <= self.overshoot.amin(0) * (1 + _AS_NEAR)
        return replace(self.found, value=self.found.value.where(nearest, torch.inf))

    def best(self) -> "Settled":
        ranked = self.ranked()
        prices = Prices(*(ranked.of_best(getattr(self.prices, part.name)) for part in fields(Prices)))
        return Settled(ranked.best(), prices, ranked.of_best(self.overshoot))

    def or_start(self, start: Rows, outcome: Outcome, room: Sequence[float]) -> "Settled":
        """A start that keeps the limits stays, unless the search has found better."""
        stays = (overshoot(outcome, room) == 0) & ((outcome.cost() < self.found.value) | (self.overshoot > 0))
        point, value = _kept(stays, start, self.found.point), _kept(stays, outcome.cost(), self.found.value)
        return Settled(replace(self.found, point=point, value=value), self.prices, self.overshoot.where(~stays, 0))


def overshoot(outcome: Outcome, room: Sequence[float]) -> Scalar:
    beyond = (outcome.excess - outcome.excess.new_tensor(room)).flatten(-2)
    return torch.nn.functional.pad(beyond, (0, 1)).amax(-1).nan_to_num(torch.inf, torch.inf)


def settle(
    outcome_of: Callable[[Rows], Outcome],
    room: Sequence[float],
    start: Rows,
    region: FeasibleSet,
    prices: Prices,
    rounds: int,
    evaluations: int,
    curvature: Curvature | None = None,
    *,
    hasty: bool = False,
) -> Settled:
    """Up to so many rounds. A problem has converged once a round does, and leaves its pressure as it was.

    `room` gives the excess at which each limit is broken. A `hasty` search ends as soon as none is.
    """
    batch, point = start.shape[:-2], start
    prices = Prices(prices.pressure.expand(*batch, -1, -1), prices.stiffness.expand(batch), prices.scale.expand(batch))
    done = converged = torch.zeros(batch, dtype=torch.bool, device=start.device)
    residual = torch.full_like(prices.scale, torch.inf)
    for _ in range(rounds):
        found = minimize(prices.merit(outcome_of), point, region, evaluations, curvature=curvature)
        point, curvature = _kept(done, point, found.point), found.curvature
        outcome = outcome_of(point)
        moved = prices.after(outcome)
        before, residual = residual, (moved.pressure - prices.pressure).abs().amax((-2, -1))
        stalls = (residual > _ENOUGH_GAIN * before) & (residual > PRECISION / 2)
        moved = moved.with_stiffness(
            (moved.stiffness * (1 + (_STIFFENING - 1) * stalls)).clamp(max=_GREATEST_STIFFNESS)
        )
        prices = Prices(
            *(_kept(done, getattr(prices, part.name), getattr(moved, part.name)) for part in fields(Prices))
        )
        converged = _kept(done, converged, found.converged & (residual <= PRECISION / 2))
        done = done | converged | ~found.value.isfinite() | ((overshoot(outcome, room) == 0) & hasty)
        if done.all():
            break
    cost = outcome.cost().nan_to_num(torch.inf, torch.inf, torch.inf)
    return Settled(
        Solution(point, cost, found.curvature, converged),
        prices,
        overshoot(outcome, room).where(cost.isfinite(), torch.inf),
    )


def _kept(done: Bool[Tensor, "*batch"], old: Tensor, new: Tensor) -> Tensor:
    return old.where(done.reshape(*done.shape, *[1] * (new.ndim - done.ndim)), new)
