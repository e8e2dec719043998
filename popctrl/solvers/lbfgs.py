"""Many small constrained problems at once: L-BFGS on the active face, with projected steps.

The comparators, the planner and the best response all use it. SciPy's solvers take one problem
at a time, and only its slow ones take a simplex. Every rule here is unchanged by a rescaling of
the objective, and no problem of a batch affects another. The objective works on tensors, and the
search between its evaluations on the NumPy vectors of `polytope`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Int, Shaped
from torch import Tensor

from popctrl.core.autograd import value_and_gradient
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows, Scalar
from popctrl.solvers.curvature import Curvature, Memory, no_curvature
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.polytope import Each, Polytope, Vectors, Which, dot

# How far a move may take any one entry, in widths of the region.
_FIRST_MOVE = 0.1
_LONGEST_MOVE = 10
_LONGEST_PROBE = 1e3

_SUFFICIENT_GAIN = 1e-4  # Armijo's rule: a step must gain this share of what the gradient promises
_STRAIGHT = 0.1  # where the slope flattens by less than this share over a step, the next step is longer
_GROWTH, _LONGEST_LENGTH = 3, 1e6
_SHRINK_RANGE = (0.1, 0.5)  # the share of its length that a rejected step keeps
_MOST_REJECTIONS = 4  # rejections in a row, after which the projected gradient takes over
_PATIENCE = 4  # negligible steps in a row, after which a problem stops
_STALL = 1e-3  # a problem that stops although a whole step promises this share of its value has stalled
_ROUNDING = 1e-9  # of the gain so far; a promise below it means nothing, even where the value is 0


@dataclass(frozen=True)
class Solution:
    """Where each search ended. `converged` says that more iterations would not move it, and `status` says why."""

    point: Rows
    value: Scalar
    curvature: Curvature
    converged: Bool[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]  # the rank of a `SearchStatus`

    @classmethod
    def without_descent(cls, point: Rows, value: Scalar, status: SearchStatus) -> "Solution":
        """Return points that were chosen without a gradient, and that more iterations would not move."""
        ranks = torch.full_like(value, status.rank, dtype=torch.long)
        return cls(point, value, no_curvature(point), torch.ones_like(value, dtype=torch.bool), ranks)

    def worst_status(self) -> SearchStatus:
        return SearchStatus.of_rank(int(self.status.max()))

    def of_best(self, values: Shaped[Tensor, "starts *rest"]) -> Shaped[Tensor, "*rest"]:
        """Return the values of the best start of each problem, or the first if tied. The first axis counts starts."""
        best = self.value.argmin(0, keepdim=True)
        return values.take_along_dim(best.reshape(*best.shape, *[1] * (values.ndim - best.ndim)), 0)[0]

    def best(self) -> "Solution":
        return Solution(*map(self.of_best, (self.point, self.value, self.curvature, self.converged, self.status)))

    def with_sampled(self, which: Bool[Tensor, "*batch"], point: Rows, value: Scalar) -> "Solution":
        """Return the solution with the points of a global search in the places that `which` marks."""
        has_failed = self.status >= SearchStatus.NO_GRADIENT.rank
        return Solution(
            point.where(which[..., None, None], self.point),
            value.where(which, self.value),
            self.curvature.masked_fill(which[..., None, None, None], 0),
            self.converged | which,
            self.status.masked_fill(which & ~has_failed, SearchStatus.SAMPLED.rank),
        )


@np.errstate(all="ignore")
def minimize(
    objective: Callable[[Rows], Scalar],
    start: Rows,
    region: FeasibleSet,
    evaluations: int,
    *,
    tolerance: float = 1e-9,
    curvature: Curvature | None = None,
    compiled: Callable[[Rows], Sequence[Tensor] | None] = lambda z: None,
    rounds: int = 1,
    worthwhile: float = 0.0,
) -> Solution:
    """Improve on `start`, and never end worse. A problem stops once its steps gain under `tolerance` of its value.

    `compiled` returns the objective and its gradient faster than autograd, or else None. A problem gets up to so
    many `rounds` of the evaluations, for as long as each gains more than the share `worthwhile` of its value.

    An entry whose gradient is not finite stands still, so that the others may lead away from such a point. A search
    that ends at one has the status `NOT_FINITE`, unless the slope is infinite and only presses the entry on its bound.
    """
    region, units = region.in_own_units() or (region, None)
    polytope = region.polytope(start)
    layout = polytope.layout
    unit = None if units is None else layout.of_entries(units)

    def evaluate(z: Vectors) -> _Point:
        """Evaluate z. A value that is not finite counts as the worst, so that its step is rejected."""
        point = layout.rows(z if unit is None else z * unit)
        found = compiled(point) or value_and_gradient(objective, point)
        value, raw = found[0].numpy(force=True).reshape(-1, 1), layout.vectors(found[1])
        raw = raw if unit is None else raw * unit
        is_finite = np.isfinite(raw)
        gradient = raw if is_finite.all() else np.where(is_finite, raw, 0)
        return _Point(z, np.where(np.isfinite(value), value, np.inf).astype(z.dtype, copy=False), gradient, raw)

    first = layout.vectors(start if units is None else start / units)
    descent = _Descent(evaluate(polytope.project(first)), polytope, Memory(layout, curvature))
    goes_on = np.ones_like(descent.at.value, dtype=bool)
    for _ in range(rounds):
        before = descent.at.value
        descent.run(evaluate, evaluations - 1, tolerance, goes_on)
        goes_on = before - descent.at.value > worthwhile * np.abs(descent.at.value)
        if not goes_on.any():
            break
    point = layout.rows(descent.at.z if unit is None else descent.at.z * unit)
    region.require_own(point)
    status = descent.status()
    converged = (status == SearchStatus.CONVERGED.rank) | (status == SearchStatus.STALLED.rank)
    value, curvature = layout.scalars(descent.at.value), descent.memory.curvature()
    return Solution(point, value, curvature, layout.scalars(converged), layout.scalars(status))


@dataclass(frozen=True)
class _Point:
    z: Vectors
    value: Each
    gradient: Vectors  # it is 0 where `raw_gradient` is not finite
    raw_gradient: Vectors

    def where(self, kept: Which, other: "_Point") -> "_Point":
        if kept.all():
            return self
        return _Point(*(np.where(kept, own, getattr(other, name)) for name, own in vars(self).items()))


class _Descent:
    """The state of the line search of each problem. `predicted` is always the gradient times a step.

    `np.fmin` and `np.fmax` give their second argument where the first is NaN.
    """

    def __init__(self, at: _Point, region: Polytope, memory: Memory) -> None:
        self.at, self.region, self.memory = at, region, memory
        scale = _FIRST_MOVE * min(region.width, 1.0) / _largest(at.gradient)
        self.scale = np.where(np.isfinite(scale), scale, 0)
        self.length = np.ones_like(at.value)
        self.rejections = np.zeros_like(at.value)
        self.negligible = np.zeros_like(at.value)
        self.first_value = at.value
        self.promised = np.zeros_like(at.value)  # the gain that the last step would predict at its whole length

    def status(self) -> Int[np.ndarray, "problems 1"]:
        """Return the rank of each problem's `SearchStatus`."""
        at, region, raw = self.at, self.region, self.at.raw_gradient
        is_pressed = ((raw == np.inf) & (at.z <= region.lower)) | ((raw == -np.inf) & (at.z >= region.upper))
        is_finite = (np.isfinite(raw) | is_pressed).all(1, keepdims=True) & np.isfinite(at.value)
        stalls = self.promised > _STALL * np.abs(at.value) + _ROUNDING * (self.first_value - at.value)
        stopped = np.where(stalls, SearchStatus.STALLED.rank, SearchStatus.CONVERGED.rank)
        status = np.where(self.negligible >= _PATIENCE, stopped, SearchStatus.OUT_OF_ITERATIONS.rank)
        return np.where(is_finite, status, SearchStatus.NOT_FINITE.rank)

    def run(self, evaluate: Callable[[Vectors], _Point], trials: int, tolerance: float, which: Which) -> None:
        """Take up to so many trial steps in the problems of `which`, and leave the others as they are."""
        for _ in range(trials):
            trial, predicted = self.propose(which & (self.negligible < _PATIENCE))
            active = self.still_active(predicted, tolerance, which)
            if not active.any():
                return
            self.update(evaluate(np.where(active, trial, self.at.z)), predicted, active)
        # The last negligible step is never evaluated, so a problem that lacks only that one may still stop.
        if (nearly := which & (self.negligible == _PATIENCE - 1)).any():
            self.still_active(self.propose(nearly)[1], tolerance, nearly)

    def propose(self, running: Which) -> tuple[Vectors, Each]:
        """Return the quasi-Newton step, or the projected gradient step where that one does not descend.

        The second result is the change of value that the gradient predicts. Only the `running` problems move.
        """
        z, probe = self.at.z, self._probe(running)
        trial = self.region.project(np.where(running, z + self.length * self._direction(probe, running), z))
        predicted = dot(self.at.gradient, trial - z)
        descends = (predicted < 0) & (self.rejections < _MOST_REJECTIONS)
        descends &= self.region.own_projection is None  # L-BFGS needs the faces of the set
        if (descends | ~running).all():
            return trial, predicted
        trial = np.where(descends, trial, z + np.minimum(self.length, 1) * (probe - z))
        return trial, dot(self.at.gradient, trial - z)

    def _probe(self, running: Which) -> Vectors:
        """Return a projected gradient step. The face on which it lands says which bounds are active."""
        at = self.at
        longest = np.fmin(_LONGEST_PROBE * self.region.width / _largest(at.gradient), np.finfo(at.z.dtype).max)
        return self.region.project(at.z - running * np.minimum(self.scale, longest) * at.gradient)

    def _direction(self, probe: Vectors, running: Which) -> Vectors:
        """Return the direction onto the probe's face, and along it as L-BFGS says."""
        to_probe, face = probe - self.at.z, self.region.face(probe)
        newton_step, self.scale = self.memory.inverse_hessian_times(self.at.gradient, face, self.scale, running)
        direction = to_probe - face.along(to_probe) - newton_step
        return direction * np.fmin(_LONGEST_MOVE * self.region.width / _largest(direction), 1)

    def still_active(self, predicted: Each, tolerance: float, which: Which) -> Which:
        """Return which problems go on. One stops after several negligible steps, or one that does not lead down."""
        is_running, gain = self.negligible < _PATIENCE, -predicted
        self.promised = np.where(is_running, gain / self.length, self.promised)
        counted = np.where(gain > tolerance * np.abs(self.at.value), 0, self.negligible + 1)
        active = is_running & (counted < _PATIENCE) & (gain > 0)
        self.negligible = np.where(which, np.where(active, counted, _PATIENCE), self.negligible)
        return active & which

    def update(self, trial: _Point, predicted: Each, active: Which) -> None:
        """Move to the trial where it gains enough, and learn the curvature and the next length from it."""
        accepted = active & (trial.value <= self.at.value + _SUFFICIENT_GAIN * predicted)
        step, change = trial.z - self.at.z, trial.gradient - self.at.gradient
        curvature = dot(step, change)
        self.memory.add(step, change, accepted & (curvature > 0))
        self.length = np.where(
            accepted,
            self._length_after_acceptance(curvature, predicted),
            self._length_after_rejection(trial, predicted),
        )
        self.rejections = np.where(accepted, 0, self.rejections + 1)
        self.at = trial.where(accepted, self.at)

    def _length_after_acceptance(self, curvature: Each, predicted: Each) -> Each:
        longer = np.minimum(np.maximum(_GROWTH * self.length, 1), _LONGEST_LENGTH)
        return np.where(curvature < -_STRAIGHT * predicted, longer, 1)

    def _length_after_rejection(self, trial: _Point, predicted: Each) -> Each:
        """Return the step length to the lowest point of the parabola through the old value, its slope and the new."""
        lowest = predicted / (2 * (predicted - (trial.value - self.at.value)))
        return np.minimum(np.fmax(lowest, _SHRINK_RANGE[0]), _SHRINK_RANGE[1]) * self.length


def _largest(a: Vectors) -> Each:
    return np.abs(a).max(1, keepdims=True)
