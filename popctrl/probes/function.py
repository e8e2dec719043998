"""The trials of a function f(x, u), which is a model or a term of a cost: its shape, purity, batching and gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.autograd import value_and_gradient
from popctrl.core.errors import PopctrlError
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.probes.isolation import Surroundings

Function = Callable[[State, Control], Tensor]
SOLVER_ERROR = 2e-3  # relative to a step's change: twice the usual tolerance of an adaptive ODE solver
_FLOAT32_ERROR = 1e-5  # relative to the value
_LONGEST_MEMORY = 200  # calls after which a function that changes its own state must still give the same
_SMALL = "The difference is small, as from an adaptive solver or a float32 layer, and results may be off by as much"
_INDEX = "Index and reduce along the last axis only, as in x[..., 1] and sum(-1), and branch with torch.where"
_BATCH_NORM = ". Call eval() on a batch normalisation"
_FORGET = "It must not remember earlier calls, as popctrl calls it out of order. Make what it remembers a state"


class Fault(PopctrlError):
    """The way in which a function fails a trial. A run goes on after one that `is_minor`, with a warning."""

    def __init__(self, text: str, is_minor: bool = False) -> None:
        super().__init__(text)
        self.is_minor = is_minor


@dataclass
class FunctionProbe:
    """The trials, one to a method. Each raises a `Fault` that shows an input on which the function fails.

    Attributes:
        x: the states to try, with the controls `u`. The first `count` rows are tried alone, and all in a batch.
        gives_state: whether the function is a model. A cost gives one number for each row.
        surroundings: what the function may change.
        small: the greatest departure that is minor wherever it occurs, relative to the value.
    """

    function: Function
    x: State
    u: Control
    count: int
    gives_state: bool
    surroundings: Surroundings
    small: float = _FLOAT32_ERROR

    def __call__(self, x: State, u: Control) -> Tensor:
        """Return the function's value with an axis for its entries. The arguments are left as they are."""
        value = self.function(x.clone(), u.clone())
        if fault := tensors.misshapen(value, x.shape if self.gives_state else x.shape[:-1]):
            raise Fault(f"for x of the shape {tuple(x.shape)}, it gave {fault}. {_INDEX}")
        return (value if self.gives_state else value.unsqueeze(-1)).to(x)

    def _one_by_one(self, rows: Sequence[int]) -> Tensor:
        return torch.cat([self(self.x[k : k + 1], self.u[k : k + 1]) for k in rows])

    @cached_property
    def alone(self) -> Tensor:
        """The values of the first `count` rows, each from a call of its own."""
        return self._one_by_one(range(self.count))

    def _at(self, k: int) -> str:
        return f"at x = {_rounded(self.x[k])} and u = {_rounded(self.u[k])}"

    def _require_same(self, other: Tensor, problem: str, way_out: str) -> None:
        """Compare the first rows of `other` with the values of those rows alone. `problem` has a `{}` for each."""
        alone, other = self.alone[: len(other)], other[: self.count]
        gap = (other - alone).abs().nan_to_num(torch.inf).where(~(other.eq(alone) | other.isnan() & alone.isnan()), 0)
        gap, size = gap.amax(-1), alone.nan_to_num(0, 0, 0).abs().amax(-1)
        if self.gives_state:
            small = SOLVER_ERROR * (alone - self.x[: len(alone)]).nan_to_num(0, 0, 0).abs().amax(-1)
        else:
            size = size.maximum(size.median())
            small = SOLVER_ERROR / 20 * size
        rounding = torch.finfo(alone.dtype).eps ** (2 / 3) * size
        for allowed, is_minor in ((small + self.small * size + rounding, False), (rounding, True)):
            if (gap > allowed).any():
                k = int((gap - allowed).argmax())
                shown = problem.format(*(_rounded(values[k].squeeze(), 12) for values in (alone, other)))
                raise Fault(f"{self._at(k)}, {shown}. {_SMALL if is_minor else way_out}", is_minor)

    def arguments(self) -> None:
        x, u = self.x[:1].clone(), self.u[:1].clone()
        self(x, u)
        self.function(x, u)
        if not (x.equal(self.x[:1]) and u.equal(self.u[:1])):
            raise Fault(f"{self._at(0)}, the call changes its arguments in place. Work on x.clone()")

    def determinism(self) -> None:
        """Try whether a second call gives the same. Where calls change anything, many others come in between."""
        rows, problem, way_out = range(len(self.alone)), "two calls differ: {} and {}", _FORGET
        if self.surroundings.has_drawn():
            way_out = "It must draw no random numbers. Put them into a disturbance, and call eval() on a dropout layer"
        self._require_same(self._one_by_one(rows[::-1]).flip(0), problem, way_out)
        if self.surroundings.has_changed():
            self._one_by_one([rows[-1]] * _LONGEST_MEMORY)
            self._require_same(self._one_by_one(rows), problem, way_out)

    def gives_again(self, earlier: Tensor) -> None:
        """Try whether the rows alone give what they gave before a run."""
        self._require_same(earlier, "it gives {} after the run, but gave {} before", _FORGET)

    def only_draws(self) -> bool:
        """Return whether the function is random, and would give the same twice if its random numbers were the same."""
        results = []
        for _ in range(2):
            self.surroundings.restore(only_generators=True)
            results.append(self._one_by_one(range(self.count)))
        return self.surroundings.has_drawn() and results[0].allclose(results[1], 0, 0, equal_nan=True)

    def batching(self, shape: tuple[int, ...]) -> None:
        """Try whether each row of a batch of this shape gets the value that it gets alone."""
        together = self(self.x.unflatten(0, shape), self.u.unflatten(0, shape)).flatten(0, -2)
        self._require_same(together, "the result is {} alone, but {} in a batch", _INDEX + _BATCH_NORM)

    def gradients(self) -> None:
        """Compare autograd's derivative with finite differences, along the line from each point to another."""
        size, points = self.x.shape[-1], torch.cat([self.x, self.u], -1)
        directions = points.roll(1, 0) - points
        weights = torch.from_numpy(stream(0, "probe").normal(size=size if self.gives_state else 1)).to(points)

        def weighted(point: Tensor) -> Tensor:
            return self(point[None, :size], point[None, size:])[0] @ weights

        minor = None
        for k in range(0, self.count, 1 if self.count == len(points) else 3):
            point, direction = points[k] + directions[k] / 10, directions[k]
            value, gradient = value_and_gradient(weighted, point)
            exact, slopes = float(gradient @ direction), []
            found = f"{self._at(k)}, autograd gives a derivative of {exact:.6g}, and finite differences {{:.6g}}"
            for step, rtol in ((1e-6, 1e-4), (1e-3, 2e-2), (1e-2, 2e-2)):
                slopes.append(float(weighted(point + step * direction) - weighted(point - step * direction)) / 2 / step)
                noise = 1e-7 * max(1, abs(float(value))) if step < 1e-3 else 1e-7 * abs(float(value)) / step
                if not abs(exact - slopes[-1]) > rtol * abs(slopes[-1]) + noise:
                    break
            else:
                way_out = "Look for detach(), item(), torch.tensor(...) or NumPy"
                raise Fault(f"{found.format(slopes[1])}, so gradients mislead. {way_out}", is_minor=True)
            if len(slopes) > 1 and points.dtype == torch.float64:
                minor = found.format(slopes[0])
        if minor:
            raise Fault(f"{minor}. It rounds more coarsely than float64, as a float32 layer does", is_minor=True)


def missed_slope(function: Callable[[Tensor], Tensor], near: Tensor, surroundings: Surroundings) -> str | None:
    """Return words on a derivative near this point, if finite differences agree with each other but not with autograd.

    Each call meets the same surroundings, and so the same random numbers.
    """

    def value_at(point: Tensor) -> Tensor:
        surroundings.restore()
        return function(point).sum()

    offset, direction = torch.from_numpy(stream(0, "probe").uniform(-1, 1, (2, *near.shape))).to(near)
    point = near + 1e-3 * (2 + offset)  # the point itself may lie on a kink
    value, gradient = value_and_gradient(value_at, point)
    exact = float((gradient * direction).sum())
    fine, coarse = (
        float(value_at(point + h * direction) - value_at(point - h * direction)) / 2 / h for h in (1e-5, 1e-4)
    )
    noise = 10 * abs(fine - coarse) + 1e-4 * abs(coarse) + 1e5 * torch.finfo(near.dtype).eps * abs(float(value))
    if abs(exact - coarse) > noise:
        return f"autograd gives a derivative of {exact:.6g}, and finite differences {coarse:.6g}"
    return None


def _rounded(values: Tensor, digits: int = 6) -> str:
    shown = ", ".join(f"{value:.{digits}g}" for value in values.flatten()[:12].tolist())
    return f"[{shown}{', ...' * (values.numel() > 12)}]" if values.ndim else shown
