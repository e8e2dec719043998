"""Minimising under constraints that no projection keeps, by an augmented Lagrangian around `minimize`.

Each round minimises  total / cost_scale + penalty / 2 * sum(max(0, excess + y)^2),  and then adds the excess to the
scaled multipliers y. A peak cost is taken in epigraph form: each step stays below a level, and the level is charged.
No problem of a batch affects another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows, Scalar
from popctrl.solvers.curvature import Curvature
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import Solution, minimize

PRECISION = 1e-5  # a solver aims this far inside a limit, relatively, and a target of no width is met this closely
_FIRST_PENALTY, _GREATEST_PENALTY = 3.0, 1e6
_PENALTY_GROWTH = 4.0  # the growth of the penalty after a round that gained too little
_ENOUGH_GAIN = 0.5  # the share of its residual that a round may leave
_ROUNDING = 1e-12
_AS_NEAR = 1e-3  # breaches that differ by less than this share are as bad as each other
_GREATEST_MULTIPLIER = 1e3  # in units of the cost scale; this cap makes an impossible limit a soft one


@dataclass(frozen=True)
class Outcome:
    """What a trajectory comes to. The constraints are `excess <= 0`.

    Its cost is `total` plus the greatest value, which is at least `floor`, in each column of `peaks`.
    """

    total: Scalar
    excess: Float[Tensor, "*batch n limits"]
    peaks: Float[Tensor, "*batch n peaks"]
    floor: Float[Tensor, "*batch peaks"] | None = None

    def cost(self) -> Scalar:
        return self.total + self.peaks.amax(-2).clamp(min=-torch.inf if self.floor is None else self.floor).sum(-1)


# A pullback returns the gradient of `total` plus these weights times the `excess`, and times the `peaks`.
Pullback = Callable[[Float[Tensor, "*batch n limits"], Float[Tensor, "*batch n peaks"]], Rows | None]
# This returns the outcome of a point and its pullback, faster than autograd. Each may be None where it cannot.
Linearised = Callable[[Rows], tuple[Outcome, Pullback] | None]


@dataclass(frozen=True)
class Multipliers:
    """The dual variables. `scaled` is the Lagrange multipliers over the penalty, for each limit and then each peak."""

    scaled: Float[Tensor, "*batch n columns"]
    penalty: Scalar
    cost_scale: Scalar

    @classmethod
    def initial(cls, starts: Outcome) -> "Multipliers":
        """Return zero multipliers for these starts, which the first axis counts. Their costs' spread is the scale."""
        costs = starts.cost().nan_to_num(torch.inf, torch.inf, torch.inf)
        gaps = costs - costs.amin(0)
        scale = gaps.where(gaps.isfinite() & (gaps > _ROUNDING * costs.abs()), torch.nan).nanmedian(0).values
        scale = scale.where(scale.isfinite(), costs.amin(0).abs()).nan_to_num(1, 1)
        scaled = torch.zeros_like(torch.cat([starts.excess[0], starts.peaks[0]], -1))
        return cls(scaled, torch.full_like(scale, _FIRST_PENALTY), scale.where(scale > 0, 1))

    def _shifted_excess(self, outcome: Outcome) -> tuple[Float[Tensor, "*batch n columns"], Scalar]:
        """Return max(0, excess + y), and the sum of the peaks' levels."""
        limits = outcome.excess.shape[-1]
        shifted = outcome.excess + self.scaled[..., :limits]
        if not outcome.peaks.shape[-1]:
            return shifted.clamp(min=0), torch.zeros_like(outcome.total)
        heights = outcome.peaks / self.cost_scale[..., None, None] + self.scaled[..., limits:]
        levels = _best_levels(heights, self.penalty)
        if outcome.floor is not None:
            levels = levels.maximum(outcome.floor / self.cost_scale[..., None])
        return torch.cat([shifted, heights - levels.unsqueeze(-2)], -1).clamp(min=0), levels.sum(-1)

    def _merit(self, outcome: Outcome) -> tuple[Scalar, Float[Tensor, "*batch n columns"]]:
        """Return the augmented Lagrangian, in the units of the cost, and the shifted excess that it charges."""
        shifted, levels = self._shifted_excess(outcome)
        return outcome.total + self.cost_scale * (levels + self.penalty / 2 * shifted.square().sum((-2, -1))), shifted

    def merit(self, outcome_of: Callable[[Rows], Outcome]) -> Callable[[Rows], Scalar]:
        """Return the augmented Lagrangian, which a round minimises."""
        return lambda z: self._merit(outcome_of(z))[0]

    def compiled_merit(self, linearised: Linearised) -> Callable[[Rows], tuple[Scalar, Rows] | None]:
        """Return a function that gives `merit` with its gradient, as `minimize` takes it."""
        of_peaks, of_excess = (factor[..., None, None] for factor in (self.penalty, self.penalty * self.cost_scale))

        def of_point(z: Rows) -> tuple[Scalar, Rows] | None:
            if (found := linearised(z)) is None:
                return None
            outcome, pullback = found
            value, shifted = self._merit(outcome)
            excess, peaks = shifted.split_with_sizes([outcome.excess.shape[-1], outcome.peaks.shape[-1]], -1)
            gradient = pullback(of_excess * excess, of_peaks * peaks)
            return None if gradient is None else (value, gradient)

        return of_point

    def updated(self, outcome: Outcome) -> "Multipliers":
        """Return the multipliers after the dual update of one round."""
        greatest = (_GREATEST_MULTIPLIER / self.penalty)[..., None, None]
        return replace(self, scaled=self._shifted_excess(outcome)[0].nan_to_num(0).minimum(greatest))

    def with_penalty(self, penalty: Scalar) -> "Multipliers":
        """Return the same Lagrange multipliers under another penalty."""
        return Multipliers(self.scaled * (self.penalty / penalty)[..., None, None], penalty, self.cost_scale)

    def with_cost_scale(self, scale: Scalar) -> "Multipliers":
        return Multipliers(self.scaled * (self.cost_scale / scale)[..., None, None], self.penalty, scale)


@np.errstate(all="ignore")
def _best_levels(heights: Float[Tensor, "*batch n peaks"], penalty: Scalar) -> Float[Tensor, "*batch peaks"]:
    """Return the s that minimises s + penalty / 2 * sum(max(0, heights - s)^2). It needs no gradient."""
    # NumPy sorts a short array many times faster than torch.
    tops = -np.sort(-heights.numpy(force=True), -2).cumsum(-2)
    counts = np.arange(1, heights.shape[-2] + 1, dtype=tops.dtype)[:, None]
    levels = ((tops - 1 / penalty.numpy(force=True)[..., None, None]) / counts).max(-2)
    return torch.from_numpy(levels).to(heights.device)


@dataclass(frozen=True)
class ConstrainedSolution:
    """A solution, whose value is the true cost, with its multipliers and its worst relative violation, or 0."""

    solution: Solution
    multipliers: Multipliers
    violation: Scalar

    def with_solution(self, **changes: Tensor) -> "ConstrainedSolution":
        return replace(self, solution=replace(self.solution, **changes))

    def ranked(self) -> Solution:
        """Return the solutions of all starts, with an infinite value where another start is nearer to feasible."""
        nearest = self.violation <= self.violation.amin(0) * (1 + _AS_NEAR)
        return replace(self.solution, value=self.solution.value.where(nearest, torch.inf))

    def best(self) -> "ConstrainedSolution":
        ranked = self.ranked()
        dual = Multipliers(*(ranked.of_best(getattr(self.multipliers, part.name)) for part in fields(Multipliers)))
        return ConstrainedSolution(ranked.best(), dual, ranked.of_best(self.violation))

    def or_start(self, start: Rows, cost: Scalar, is_feasible: Bool[Tensor, "*batch"]) -> "ConstrainedSolution":
        """Return this solution, or the start where that is feasible and the search found nothing better."""
        stays = is_feasible & cost.isfinite() & ((cost < self.solution.value) | (self.violation > 0))
        point, value = _kept(stays, start, self.solution.point), _kept(stays, cost, self.solution.value)
        return ConstrainedSolution(
            replace(self.solution, point=point, value=value), self.multipliers, self.violation.where(~stays, 0)
        )


def violation(outcome: Outcome, margins: Sequence[float]) -> Scalar:
    """Return the greatest relative violation of a constraint, or 0 where the trajectory is feasible."""
    beyond = (outcome.excess - outcome.excess.new_tensor(margins)).flatten(-2)
    return torch.nn.functional.pad(beyond, (0, 1)).amax(-1).nan_to_num(torch.inf, torch.inf)


def minimize_constrained(
    outcome_of: Callable[[Rows], Outcome],
    margins: Sequence[float],
    start: Rows,
    region: FeasibleSet,
    dual: Multipliers,
    rounds: int,
    evaluations: int,
    curvature: Curvature | None = None,
    *,
    stop_when_feasible: bool = False,
    linearised: Linearised = lambda z: None,
) -> ConstrainedSolution:
    """Run up to so many rounds. A problem has converged once a round does, and leaves its multipliers as they were.

    `margins` gives the excess at which each limit is really broken.
    """
    batch, point = start.shape[:-2], start
    dual = Multipliers(dual.scaled.expand(*batch, -1, -1), dual.penalty.expand(batch), dual.cost_scale.expand(batch))
    done = converged = torch.zeros(batch, dtype=torch.bool, device=start.device)
    residual = torch.full_like(dual.cost_scale, torch.inf)
    status = torch.zeros_like(done, dtype=torch.long)
    for _ in range(rounds):
        merit, compiled = dual.merit(outcome_of), dual.compiled_merit(linearised)
        found = minimize(merit, point, region, evaluations, curvature=curvature, compiled=compiled)
        point, curvature = _kept(done, point, found.point), found.curvature
        outcome = outcome_of(point)
        moved = dual.updated(outcome)
        before, residual = residual, (moved.scaled - dual.scaled).abs().amax((-2, -1))
        stalls = (residual > _ENOUGH_GAIN * before) & (residual > PRECISION / 2)
        moved = moved.with_penalty((moved.penalty * (1 + (_PENALTY_GROWTH - 1) * stalls)).clamp(max=_GREATEST_PENALTY))
        dual = Multipliers(
            *(_kept(done, getattr(dual, part.name), getattr(moved, part.name)) for part in fields(Multipliers))
        )
        converged = _kept(done, converged, found.converged & (residual <= PRECISION / 2))
        unsettled = torch.where(converged, 0, SearchStatus.OUT_OF_ITERATIONS.rank)  # the multipliers still move
        status = _kept(done, status, found.status.maximum(unsettled))
        done = done | converged | ~found.value.isfinite() | ((violation(outcome, margins) == 0) & stop_when_feasible)
        if done.all():
            break
    cost = outcome.cost().nan_to_num(torch.inf, torch.inf, torch.inf)
    return ConstrainedSolution(
        Solution(point, cost, found.curvature, converged, status),
        dual,
        violation(outcome, margins).where(cost.isfinite(), torch.inf),
    )


def _kept(done: Bool[Tensor, "*batch"], old: Tensor, new: Tensor) -> Tensor:
    return old.where(done.reshape(*done.shape, *[1] * (new.ndim - done.ndim)), new)
