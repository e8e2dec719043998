"""Guesses which states of a model off the simplex are counts, from how the model behaves at and around zero."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, idle_control

StateMask = Bool[Tensor, " d"]
_TRIALS = 16
_ROUNDING = 1e-9  # relative to a state's size
_NEARLY_ZERO = 1e-100  # stands in for 0, at which a term such as N log(N) is not finite
_FEW = 1e-3  # relative to a state's size
_FAR_BELOW = -40.0  # the exponential of this is 0, within rounding
_MOST_STATES = 64  # each state takes some calls of the model, so a larger one is not examined


@torch.no_grad()
def looks_like_counts(dynamics: Dynamics, start: Float[Tensor, " d"], sizes: Float[Tensor, " d"]) -> StateMask:
    """Return a mask of the states that behave like counts, as tried at random states of up to these `sizes`.

    A count starts at zero or above, and its losses cease at zero, but for a quota that is taken from a growing stock.
    A logarithm may behave like that too, and so may a state of a linear system. Those are left out.
    """
    if len(dynamics.state_names) > _MOST_STATES:
        return torch.zeros(len(start), dtype=torch.bool)
    trials = _Trials(dynamics, sizes.abs().where(sizes != 0, 1))
    candidates = (start >= 0) & ~trials.logarithms()
    harvested = trials.bounded_by_zero(candidates, trials.idle) & trials.growing_stocks()
    return trials.beyond_linear(trials.bounded_by_zero(candidates, trials.u) | harvested).cpu()


class _Trials:
    """Random positive states `x` and controls `u`, and the tests that are made at them. Each test gives a mask."""

    def __init__(self, dynamics: Dynamics, sizes: Float[Tensor, " d"]) -> None:
        rng = stream(0, "counts")
        self._dynamics, self._sizes, self._slack = dynamics, sizes, _ROUNDING * sizes
        self.x = torch.from_numpy(rng.random((_TRIALS, len(sizes)))).to(sizes) * sizes
        self.u = dynamics.control_set.sample([_TRIALS], rng).to(sizes)
        self.idle = idle_control(dynamics).to(sizes).expand_as(self.u)

    def _next(self, value: float | Tensor, x: State, u: Control) -> State:
        """Return each state's next value, if that state alone is set to `value`."""
        size = len(self._sizes)
        trials = torch.where(torch.eye(size, dtype=torch.bool, device=x.device), value, x.unsqueeze(-2))
        return self._dynamics(trials, u.unsqueeze(-2).expand(-1, size, -1)).diagonal(0, -2, -1)

    def _differ(self, a: State, b: State) -> StateMask:
        return ((a - b).abs() > self._slack + _ROUNDING * b.abs()).any(0)

    def logarithms(self) -> StateMask:
        """Mark the states whose change depends on their own value, but levels off at a rate far below zero."""
        farther, far, zero, one = (self._next(y, self.x, self.u) - y for y in (2 * _FAR_BELOW, _FAR_BELOW, 0.0, 1.0))
        return ~self._differ(farther, far) & self._differ(far, 0 * far) & self._differ(zero, one)

    def bounded_by_zero(self, candidates: StateMask, u: Control) -> StateMask:
        """Mark the candidates that no step takes from zero to below it, even if all other states are negative."""
        while True:
            x = self.x.where(candidates, 2 * self.x - self._sizes)
            kept = candidates & (self._next(_NEARLY_ZERO, x, u) >= -self._slack).all(0)
            if kept.equal(candidates):
                return kept
            candidates = kept

    def growing_stocks(self) -> StateMask:
        """Mark the states that multiply from a few if left alone, by a law that is not the same for both signs."""
        few, after = _FEW * self._sizes, self._dynamics(self.x, self.idle)
        stays_extinct = ~self._differ(self._next(_NEARLY_ZERO, self.x, self.idle), 0 * after)
        grows = (self._next(few, self.x, self.idle) > few).any(0)
        return stays_extinct & grows & self._differ(self._dynamics(-self.x, self.idle), -after)

    def beyond_linear(self, candidates: StateMask) -> StateMask:
        """Mark the candidates that change nonlinearly, and those that these feed."""
        x, u = (torch.stack([each, each.roll(1, 0)]) for each in (self.x, self.u))
        marked = candidates & self._differ(self._dynamics(x, u).mean(0), self._dynamics(x.mean(0), u.mean(0)))
        inflow = self._next(_NEARLY_ZERO, self.x, self.u)
        while True:
            fed = candidates & self._differ(self._next(_NEARLY_ZERO, self.x * ~marked, self.u), inflow)
            if not (fed & ~marked).any():
                return marked
            marked = marked | fed
