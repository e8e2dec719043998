"""The set of allowed controls, and the projection onto it."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.assignments import Configured
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control

_FAR = 1e6  # in a dial's own sizes


def sum_in_words(least: float, most: float) -> str:
    """Return the words in which a message states what a control's entries may sum to."""
    return f"a sum of {least:.10g}" if least == most else f"a sum in [{least:.10g}, {most:.10g}]"


class ControlSet(Configured):
    """Vectors u of `size` controls, with `lower <= u <= upper` and `sum(u)` in `[min_strength, max_strength]`.

    That sum is the strength. The default is the simplex. `popctrl.Dials` is a box.

    Examples:
        >>> ControlSet(2).project(torch.tensor([1.0, 0.5])).tolist()
        [0.75, 0.25]
    """

    _is_default = False  # whether a model has this set only because it declares none
    sizes: Float[Tensor, " m"] | None = None  # where measured, what stands in for the range of a dial with an open side

    def __init__(
        self,
        size: int,
        min_strength: float = 1.0,
        max_strength: float = 1.0,
        *,
        lower: Sequence[float] | None = None,
        upper: Sequence[float] | None = None,
    ) -> None:
        self.size = validate.integer("size", size, 1, validate.MAX_DIMENSION)
        self.max_strength = validate.number("max_strength", max_strength, 0)
        self.min_strength = validate.number("min_strength", min_strength, 0, self.max_strength)
        self.lower = tensors.array("lower", [0] * size if lower is None else lower, [size])
        self.upper = tensors.array("upper", [max_strength] * size if upper is None else upper, [size])
        if lower is not None and min(lower) < 0:
            raise SettingError("lower", f"got {list(lower)}; controls on a simplex are at least 0.")
        self._require_a_point()

    @classmethod
    def unbounded(cls, size: int) -> Self:
        """Return the set of all of R^size."""
        whole = cls(size)
        whole.min_strength, whole.max_strength = -math.inf, math.inf
        whole.lower, whole.upper = whole.lower - math.inf, whole.upper + math.inf
        return whole

    def _require_a_point(self) -> None:
        too_high = self.lower.sum() > self.max_strength + 1e-12
        if too_high or (self.lower > self.upper).any() or self.upper.sum() < self.min_strength - 1e-12:
            raise SettingError("lower" if too_high else "upper", f"leaves no control: none has {self}.")

    def narrowed(self, lower: Float[Tensor, " m"], upper: Float[Tensor, " m"]) -> "ControlSet":
        """Return the part of the set that also keeps these bounds."""
        result = copy.copy(self)
        result.lower, result.upper = self.lower.maximum(lower), self.upper.minimum(upper)
        result._require_a_point()  # noqa: SLF001
        return result

    def __str__(self) -> str:
        bounds = f"entries from {self.lower.tolist()} to {self.upper.tolist()}"
        strength = sum_in_words(self.min_strength, self.max_strength)
        if self.is_simplex:
            return f"entries of at least 0 and {strength}"
        return f"{bounds} and {strength}" if self.is_bounded else bounds

    @property
    def is_bounded(self) -> bool:
        """Whether the strength has an upper limit. It has none for dials, and on R^m."""
        return self.max_strength < math.inf

    @property
    def is_everything(self) -> bool:
        """Whether the set is all of R^m."""
        return not (self.is_bounded or self.lower.isfinite().any() or self.upper.isfinite().any())

    @property
    def is_simplex(self) -> bool:
        """Whether only the strength, at most 1, limits the controls: the sets of the paper."""
        return self.max_strength <= 1 and bool((self.lower == 0).all() & (self.upper >= self.max_strength).all())

    @property
    def is_box(self) -> bool:
        """Whether each control has a finite range of its own, whatever the others are."""
        finite = bool((self.upper - self.lower).isfinite().all())
        return finite and self.min_strength <= float(self.lower.sum()) and self.max_strength >= float(self.upper.sum())

    @property
    def has_own_projection(self) -> bool:
        """Whether a subclass overrides `project`, so that the bounds may not be all there is to the set."""
        return is_overridden(self, "project", ControlSet)

    def contains(self, u: Control) -> Tensor:
        """Return, for each control, whether it is in the set, up to rounding."""
        slack, strength = tensors.tolerance(u), u.sum(-1)
        inside = ((u >= self.lower.to(u) - slack) & (u <= self.upper.to(u) + slack)).all(-1)
        strong = (strength >= self.min_strength - slack) & (strength <= self.max_strength + slack)
        return inside & strong & strength.isfinite()

    def project(self, u: Control) -> Control:
        """Return the nearest point of the set, in the Euclidean norm."""
        return project(u, self.lower.to(u), self.upper.to(u), self.min_strength, self.max_strength)

    def centre(self) -> Float[Tensor, " m"]:
        """Return equal entries at the greatest strength, as far as the bounds allow. On R^m that is the origin."""
        level = self.max_strength / self.size if self.is_bounded else 0.0
        return self.project(torch.full((self.size,), level, dtype=torch.float64))

    def corners(self) -> Float[Tensor, "k m"]:
        """Return the points that favour one control most, and the weakest point if the strength is free."""
        reach = 4 * self.max_strength if self.is_bounded else 1.0
        points = reach * (2 * torch.eye(self.size, dtype=torch.float64) - float(self.is_bounded))
        if self.min_strength < self.max_strength:
            points = torch.cat([points, torch.zeros_like(points[:1])])
        return self.project(points)

    def extremes(self) -> Float[Tensor, "k m"]:
        """Return the corners, and further points at which a product of controls may be greatest."""
        return torch.cat([self.corners(), self.centre().unsqueeze(0)])

    def landmarks(self) -> Float[Tensor, "k m"]:
        """Return the starting points of a search: the centre, then at most six corners."""
        corners = self.corners()
        return torch.cat([self.centre().unsqueeze(0), corners[:5], corners[5:][-1:]])

    def sample(self, shape: Sequence[int], rng: np.random.Generator) -> Control:
        """Return random controls, spread over the set."""
        if not self.is_bounded:
            return self.project(torch.from_numpy(rng.normal(size=(*shape, self.size))))
        strength = rng.uniform(self.min_strength, self.max_strength, (*shape, 1))
        return self.project(torch.from_numpy(strength * rng.dirichlet(np.ones(self.size), tuple(shape))))


class Dials(ControlSet):
    """Independent controls, each from its `lower` to its `upper`. A bound may be None, which leaves that side open.

    A dial idles at its low end. Without one it idles at 0, or as near to 0 as it can.

    Examples:
        >>> Dials([0, -1], [0.7, 1]).project(torch.tensor([1.0, -0.5], dtype=torch.float64)).tolist()
        [0.7, -0.5]
        >>> Dials([0, None], [None, None]).project(torch.tensor([-3.0, -1e6])).tolist()
        [0.0, -1000000.0]
    """

    def __init__(self, lower: Sequence[float | None], upper: Sequence[float | None]) -> None:
        low = _bounds("lower", lower, None, -math.inf)
        super().__init__(len(low))
        self.min_strength, self.max_strength = -math.inf, math.inf
        self.lower, self.upper = low, _bounds("upper", upper, self.size, math.inf)
        self._require_a_point()

    def centre(self) -> Float[Tensor, " m"]:
        """Return the middle of each range. A dial with an open side has none, and is as near to 0 as it can be."""
        middle = (self.lower + self.upper) / 2
        return middle.where(middle.isfinite(), torch.zeros_like(middle).clamp(self.lower, self.upper))

    def with_sizes(self, sizes: Float[Tensor, " m"]) -> Self:
        result = copy.copy(self)
        result.sizes = sizes
        return result

    def _finite_ends(self, reach: float = 1.0) -> tuple[Float[Tensor, " m"], Float[Tensor, " m"]]:
        """Return the ends at which to try each dial. An open one lies `reach` times the dial's size from the centre."""
        centre, bounds = self.centre(), torch.stack([self.lower, self.upper])
        way = reach * (bounds.nan_to_num(0, 0, 0).abs().amax(0).clamp(min=1) if self.sizes is None else self.sizes)
        low, high = bounds.where(bounds.isfinite(), torch.stack([centre - way, centre + way]))
        return low, high

    def corners(self) -> Float[Tensor, "k m"]:
        """Return the points at which each dial is high by itself, then all of them are, then none.

        The last point is the idle control. If some dials have no low end, a point with those below it comes before.
        """
        (low, high), alone = self._finite_ends(), torch.eye(self.size, dtype=torch.bool)
        idle = self.lower.where(self.lower.isfinite(), self.centre())
        below = [] if low.equal(idle) else [low[None]]
        return torch.cat([high.where(alone, idle)[: self.size * (self.size > 1)], high[None], *below, idle[None]])

    def extremes(self) -> Float[Tensor, "k m"]:
        low, high = self._finite_ends()
        return torch.cat([super().extremes(), low.where(torch.eye(self.size, dtype=torch.bool), high)])

    def far_extremes(self) -> Float[Tensor, "k m"]:
        """Return the `extremes`, with each open side far out."""
        return Dials(*(ends.tolist() for ends in self._finite_ends(_FAR))).extremes()

    def sample(self, shape: Sequence[int], rng: np.random.Generator) -> Control:
        low, high = self._finite_ends()
        return low.lerp(high, torch.from_numpy(rng.uniform(size=(*shape, self.size))))


def _bounds(key: str, given: Any, size: int | None, open_end: float) -> Float[Tensor, " m"]:
    """Return one side's bounds, in which None stands for the infinite `open_end`."""
    entries = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
    if isinstance(entries, str) or not isinstance(entries, Sequence):
        return tensors.array(key, given, [size])
    is_open = [entry is None or (isinstance(entry, float) and entry == open_end) for entry in entries]
    finite = tensors.array(key, [0 if each else entry for entry, each in zip(entries, is_open, strict=True)], [size])
    return finite.masked_fill(torch.tensor(is_open), open_end)


def require_ranges(allowed: ControlSet, names: Sequence[str], user: str, way_out: str) -> None:
    """Refuse a dial with an open side, for a `user` that needs the range of each."""
    if isinstance(allowed, Dials) and not allowed.is_box:
        name = names[int((allowed.upper - allowed.lower).isinf().int().argmax())]
        raise PopctrlError(f"{user} needs the range of each dial, and {name} lacks a bound. {way_out}")


def require_projected(own_projection: Callable[[Control], Control], u: Control) -> None:
    """Refuse controls that were found within a set's bounds, but that its own `project` would move."""
    if ((own_projection(u) - u).abs() > tensors.tolerance(u) * (1 + u.abs())).any():
        raise SettingError(
            "control_set",
            "a control was found that its own `project` moves. The solvers follow that method only for a convex set, "
            "and limits.budget, change, lower and upper know only its bounds. Drop those limits, or give the model "
            "Dials and map them into the set in its forward.",
        )


def project(v: Control, lower: Tensor, upper: Tensor, min_sum: Tensor | float, max_sum: Tensor | float) -> Control:
    """Project onto a box whose sum is bounded. The answer is clip(v - shift), for one shift a row."""
    clipped = v.clamp(lower, upper)
    if isinstance(max_sum, float) and max_sum == math.inf:
        return clipped
    target = clipped.sum(-1, keepdim=True).clamp(min_sum, max_sum)  # type: ignore[arg-type]
    # The sum falls with the shift, piecewise linearly: an entry moves between its two knots.
    knots, order = torch.cat([v - upper, v - lower], -1).sort(dim=-1, stable=True)
    moving = torch.where(order < v.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    fallen = torch.nn.functional.pad((moving * knots.diff(dim=-1)).cumsum(-1), (1, 0))
    needed = upper.sum(-1, keepdim=True) - target
    piece = (fallen[..., 1:-1] < needed).sum(-1, keepdim=True)
    shift = knots.gather(-1, piece) + (needed - fallen.gather(-1, piece)) / moving.gather(-1, piece).clamp(min=1)
    return (v - shift).clamp(lower, upper)
