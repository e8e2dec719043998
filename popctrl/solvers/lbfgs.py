"""Many small constrained problems at once: L-BFGS on the active face, with projected steps.

The comparators, the planner and the best response all use it. SciPy's solvers take one problem
at a time, and only its slow ones take a simplex. Every rule here is unchanged by a rescaling of
the objective, and no problem of a batch affects another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Int, Shaped
from torch import Tensor

from popctrl.core.autograd import value_and_gradient
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows, Scalar
from popctrl.solvers.curvature import Curvature, Each, Which, inverse_hessian_times, no_curvature, with_pair
from popctrl.solvers.feasible_set import FeasibleSet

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

    def worst_status(self) -> SearchStatus:
        return SearchStatus.of_rank(int(self.status.max()))

    def of_best(self, values: Shaped[Tensor, "starts *rest"]) -> Shaped[Tensor, "*rest"]:
        """Return the values of the best start of each problem, or the first if tied. The first axis counts starts."""
        best = self.value.argmin(0, keepdim=True)
        return values.take_along_dim(best.reshape(*best.shape, *[1] * (values.ndim - best.ndim)), 0)[0]

    def best(self) -> "Solution":
        return Solution(*map(self.of_best, (self.point, self.value, self.curvature, self.converged, self.status)))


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

    def evaluate(z: Rows) -> _Point:
        """Evaluate z. A value that is not finite counts as the worst, so that its step is rejected."""
        point = z if units is None else z * units
        value, gradient = compiled(point) or value_and_gradient(objective, point)
        gradient = gradient if units is None else gradient * units
        value = value.nan_to_num(torch.inf, torch.inf, torch.inf)[..., None, None]
        return _Point(z, value, gradient.nan_to_num(0, 0, 0), gradient)

    start = start.detach() if units is None else start.detach() / units
    descent = _Descent(evaluate(region.project(start)), region, curvature)
    goes_on = torch.ones_like(descent.at.value, dtype=torch.bool)
    for _ in range(rounds):
        before = descent.at.value
        descent.run(evaluate, evaluations - 1, tolerance, goes_on)
        goes_on = before - descent.at.value > worthwhile * descent.at.value.abs()
        if not goes_on.any():
            break
    point = descent.at.z if units is None else descent.at.z * units
    region.require_own(point)
    status = descent.status()[..., 0, 0]
    converged = (status == SearchStatus.CONVERGED.rank) | (status == SearchStatus.STALLED.rank)
    return Solution(point, descent.at.value[..., 0, 0], descent.pairs, converged, status)


@dataclass(frozen=True)
class _Point:
    z: Rows
    value: Each
    gradient: Rows  # it is 0 where `raw_gradient` is not finite
    raw_gradient: Rows

    def where(self, kept: Which, other: "_Point") -> "_Point":
        return _Point(*(own.where(kept, getattr(other, name)) for name, own in vars(self).items()))


class _Descent:
    """The state of the line search of each problem. `predicted` is always the gradient times a step."""

    def __init__(self, at: _Point, region: FeasibleSet, pairs: Curvature | None) -> None:
        self.at, self.region = at, region
        self.pairs = no_curvature(at.z) if pairs is None else pairs
        self.scale = (_FIRST_MOVE * min(region.width, 1.0) / _largest(at.gradient)).nan_to_num(0, 0)
        self.length = torch.ones_like(at.value)
        self.rejections = torch.zeros_like(at.value)
        self.negligible = torch.zeros_like(at.value)
        self.first_value = at.value
        self.promised = torch.zeros_like(at.value)  # the gain that the last step would predict at its whole length

    def status(self) -> Int[Tensor, "*batch 1 1"]:
        """Return the rank of each problem's `SearchStatus`."""
        at, region, raw = self.at, self.region, self.at.raw_gradient
        is_pressed = ((raw == torch.inf) & (at.z <= region.lower)) | ((raw == -torch.inf) & (at.z >= region.upper))
        is_finite = (raw.isfinite() | is_pressed).all((-2, -1), keepdim=True) & at.value.isfinite()
        stalls = self.promised > _STALL * at.value.abs() + _ROUNDING * (self.first_value - at.value)
        stopped = torch.where(stalls, SearchStatus.STALLED.rank, SearchStatus.CONVERGED.rank)
        status = stopped.where(self.negligible >= _PATIENCE, SearchStatus.OUT_OF_ITERATIONS.rank)
        return status.where(is_finite, SearchStatus.NOT_FINITE.rank)

    def run(self, evaluate: Callable[[Rows], _Point], trials: int, tolerance: float, which: Which) -> None:
        """Take up to so many trial steps in the problems of `which`, and leave the others as they are."""
        for _ in range(trials):
            trial = self.propose()
            predicted = _dot(self.at.gradient, trial - self.at.z)
            active = self.still_active(predicted, tolerance, which)
            if not active.any():
                break
            self.update(evaluate(trial.where(active, self.at.z)), predicted, active)

    def propose(self) -> Rows:
        """Return the quasi-Newton step, or the projected gradient step where that one does not descend."""
        z, probe = self.at.z, self._probe()
        quasi_newton = self.region.project(z + self.length * self._direction(probe))
        descends = (_dot(self.at.gradient, quasi_newton - z) < 0) & (self.rejections < _MOST_REJECTIONS)
        descends &= self.region.own_projection is None  # L-BFGS needs the faces of the set
        return torch.where(descends, quasi_newton, z + self.length.clamp(max=1) * (probe - z))

    def _probe(self) -> Rows:
        """Return a projected gradient step. The face on which it lands says which bounds are active."""
        longest = (_LONGEST_PROBE * self.region.width / _largest(self.at.gradient)).nan_to_num(0, 1e300)
        return self.region.project(self.at.z - self.scale.minimum(longest) * self.at.gradient)

    def _direction(self, probe: Rows) -> Rows:
        """Return the direction onto the probe's face, and along it as L-BFGS says."""
        to_probe = probe - self.at.z
        vectors, within_face = self.region.along_face(probe, self.pairs, self.at.gradient, to_probe)
        newton_step, self.scale = inverse_hessian_times(vectors, self.scale)
        direction = to_probe - within_face - newton_step
        return direction * (_LONGEST_MOVE * self.region.width / _largest(direction)).nan_to_num(1).clamp(max=1)

    def still_active(self, predicted: Each, tolerance: float, which: Which) -> Which:
        """Return which problems go on. One stops after several negligible steps, or one that does not lead down."""
        is_running = self.negligible < _PATIENCE
        self.promised = (-predicted / self.length).where(is_running, self.promised)
        counted = torch.where(-predicted > tolerance * self.at.value.abs(), 0, self.negligible + 1)
        active = is_running & (counted < _PATIENCE) & (predicted < 0)
        self.negligible = counted.where(active, _PATIENCE).where(which, self.negligible)
        return active & which

    def update(self, trial: _Point, predicted: Each, active: Which) -> None:
        """Move to the trial where it gains enough, and learn the curvature and the next length from it."""
        accepted = active & (trial.value <= self.at.value + _SUFFICIENT_GAIN * predicted)
        step, change = trial.z - self.at.z, trial.gradient - self.at.gradient
        curvature = _dot(step, change)
        self.pairs = with_pair(self.pairs, step, change, accepted & (curvature > 0))
        self.length = torch.where(
            accepted,
            self._length_after_acceptance(curvature, predicted),
            self._length_after_rejection(trial, predicted),
        )
        self.rejections = torch.where(accepted, 0, self.rejections + 1)
        self.at = trial.where(accepted, self.at)

    def _length_after_acceptance(self, curvature: Each, predicted: Each) -> Each:
        return torch.where(curvature < -_STRAIGHT * predicted, (_GROWTH * self.length).clamp(1, _LONGEST_LENGTH), 1)

    def _length_after_rejection(self, trial: _Point, predicted: Each) -> Each:
        """Return the step length to the lowest point of the parabola through the old value, its slope and the new."""
        lowest = predicted / (2 * (predicted - (trial.value - self.at.value)))
        return lowest.nan_to_num(_SHRINK_RANGE[0]).clamp(*_SHRINK_RANGE) * self.length


def _dot(a: Rows, b: Rows) -> Each:
    return (a * b).sum((-2, -1), keepdim=True)


def _largest(a: Rows) -> Each:
    return a.abs().amax((-2, -1), keepdim=True)
