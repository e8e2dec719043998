"""The strength of a control: a factor on its distance from the idle control, which works for any model.

At the strength s, the model is given a control that lies s times as far from the idle one. A strength above 1 could
lead to a control that means nothing, such as one that cuts contact by more than all of it. So the distance that is
gained levels off, as `room * tanh(gain / room)`, where the room is what is left of the control's reach.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.copying import copy_of
from popctrl.core.overrides import is_overridden
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, idle_control, is_built_in, is_state, metadata, sample_points, set_metadata
from popctrl.dynamics.routes import Routes, amounts
from popctrl.dynamics.symbolic.equations import Equations

STRENGTHS = "_strengths"  # the parameter in which a model from `with_strengths` keeps the strength of each control
Model = TypeVar("Model", bound=Dynamics)
Rates = Callable[[Float[Tensor, "*batch m"]], Float[Tensor, "*batch trials rates"]]
_TRIALS = 32
_MULTIPLES = torch.arange(39, 161, dtype=torch.float64) / 40  # of a control's range, from just under 1 to 4
_SHRINKINGS = 20
_FAR, _TINY, _ROUNDING = 1e30, 1e-12, 1e-12


@dataclass(frozen=True)
class StrengthMap:
    """Maps a control, and a strength for each of its entries, to the control that the model is given.

    Attributes:
        displaces: whether the controls share an effort with the `idle` mixture, whose place each of them takes.
        above, below: each control's reach, which is how far it may lie above and below the idle control.
        shared: the share of a common limit that a unit of each control takes up. It is 0 for dials.
        effort: the greatest sum of the controls.
    """

    idle: Float[Tensor, " m"]
    displaces: bool
    above: Float[Tensor, " m"]
    below: Float[Tensor, " m"]
    shared: Float[Tensor, " m"]
    effort: float

    @classmethod
    @torch.no_grad()
    def of(cls, dynamics: Dynamics) -> "StrengthMap":
        """Return the model's map. A control reaches past the control set only as far as the model's rates allow."""
        within = cls._reaching(dynamics, torch.ones(len(dynamics.control_names), dtype=torch.float64))
        if (rates := _rates_of(dynamics)) is None:
            return within
        multiples = _multiples_alone(rates, within)
        for kept in torch.linspace(1, 0, _SHRINKINGS + 1)[:-1].tolist():  # dials that add up cannot all reach as far
            found = cls._reaching(dynamics, 1 + kept * (multiples - 1))
            if (rates(found._furthest()) >= -_ROUNDING).all():  # noqa: SLF001
                return found
        return within

    @classmethod
    def _reaching(cls, dynamics: Dynamics, multiples: Float[Tensor, " m"]) -> "StrengthMap":
        """Return the map under which each control reaches so many times as far as the control set allows."""
        allowed, idle = dynamics.control_set, idle_control(dynamics)
        displaces = allowed.is_bounded and bool(idle.any())
        if displaces:
            above, room = allowed.upper, allowed.max_strength * (1 - float((allowed.lower / idle)[idle > 0].max()))
        else:
            above, room = allowed.upper - idle, allowed.max_strength - float(idle.sum())
        above, below = ((multiples * each).clamp(max=_FAR) for each in (above, idle - allowed.lower))
        return cls(idle, displaces, above, below, 1 / (multiples * max(room, _TINY)), allowed.max_strength)

    def amounts(self, u: Control) -> Control:
        """Return how much of each control u holds beyond the idle control."""
        idle = self.idle.to(u)
        if not self.displaces:
            return u - idle
        return u - idle * (u / idle.clamp(min=_TINY) + _FAR * (idle == 0).to(u)).amin(-1, keepdim=True)

    def moved(self, u: Control, change: Control) -> Control:
        """Return u after this change in its `amounts`."""
        idle = self.idle.to(u)
        return u + change - idle / idle.sum() * change.sum(-1, keepdim=True) if self.displaces else u + change

    def __call__(self, u: Control, strengths: Float[Tensor, "*batch m"]) -> Control:
        given, shared = self.amounts(u), self.shared.to(u)
        loss, gain = given * (1 - strengths).clamp(min=0), given * (strengths - 1).clamp(min=0)
        kept = given - loss
        spent = u.sum(-1, keepdim=True) / self.effort if self.displaces else 1
        # A trace of each room stays free, so that rounding takes no control past its reach.
        own_room = self.above.to(u).where(given > 0, self.below.to(u)) - kept.abs() - _TINY
        shared_room = spent - (shared * kept).sum(-1, keepdim=True) - _TINY
        of_shared = (shared * gain.clamp(min=0)).sum(-1, keepdim=True) / shared_room.clamp(min=_TINY)
        wanted = (gain.abs() / own_room.clamp(min=_TINY)).maximum(of_shared).clamp(min=_TINY)
        gain = (gain * wanted.tanh() / wanted).where(own_room.minimum(shared_room) > _TINY, 0)
        return self.moved(u, gain - loss)

    def alone(self) -> Float[Tensor, "m m"]:
        """Return, for each control, the `amounts` in which it alone is at its reach. An open side counts as 1."""
        reach = self.above.minimum(1 / self.shared).where(self.above > 0, -self.below)
        return reach.where(reach.abs() < _FAR, reach.sign()).diag()

    def _furthest(self) -> Float[Tensor, "trials m"]:
        """Return controls at the edge of what the map can give."""
        size, rng = len(self.idle), stream(0, "strengths")
        ends = torch.stack([self.above, -self.below * (not self.displaces)]).clamp(-1 / _TINY, 1 / _TINY)
        mixed = ends[0].where(torch.from_numpy(rng.random((_TRIALS, size)) < 0.5), ends[1])
        points = torch.cat([ends, ends[0].diag(), ends[1].diag(), mixed])
        points = points.where(points.abs() < 1 / _TINY, 0)  # a side that is open has no edge
        return self.moved(self.idle, points / (self.shared * points).sum(-1, keepdim=True).clamp(min=1))


def _rates_of(dynamics: Dynamics) -> Rates | None:
    """Return a function of the control that gives, at some random states, the quantities that must not turn negative.

    They are the flows. In equations without flows, they are the terms and brackets that keep one sign throughout the
    control set, such as `1 - u`. Of any other model nothing is known, and the result is None.
    """
    states, inside = trial_points(dynamics)

    def values(of: Callable[[State, Control], Tensor], controls: Control) -> Tensor:
        x = states.expand(*controls.shape[:-1], -1, -1)
        u = controls.unsqueeze(-2).expand(*x.shape[:-1], -1)
        try:
            return of(x, u).where(is_state(dynamics, dynamics(x, u)).unsqueeze(-1), torch.nan)
        except Exception:  # a plugin may refuse, in any way, a control from outside its set, which is then its reach
            if is_built_in(dynamics):
                raise
            return torch.full_like(x[..., :1], torch.nan)

    if Routes.of(dynamics) is not None:
        return partial(values, partial(amounts, dynamics))
    if not isinstance(dynamics, Equations) or is_overridden(dynamics, "forward", Equations):
        return None
    parts = partial(values, dynamics._controlled_parts)  # noqa: SLF001
    seen = parts(torch.cat([dynamics.control_set.extremes(), inside])).flatten(0, 1)
    signs = (seen >= 0).all(0).to(seen) - (seen <= 0).all(0).to(seen)  # it is 0 where the sign changes
    return lambda controls: signs * parts(controls)


def _multiples_alone(rates: Rates, within: StrengthMap) -> Float[Tensor, " m"]:
    """Return how many times its range each control can go by itself, before a rate turns negative or turns back."""
    found = []
    for direction in within.alone():
        along = rates(within.moved(within.idle, _MULTIPLES.unsqueeze(-1) * direction))
        changes = along.diff(dim=0)
        is_valid = ((along[1:] >= -_ROUNDING) & (changes * changes[0].sign() >= -_ROUNDING)).flatten(1).all(1)
        found.append(_MULTIPLES[max(int(is_valid.cumprod(0).sum()), 1)])
    return torch.stack(found)


def trial_points(dynamics: Dynamics) -> tuple[State, Control]:
    """Return random states and controls. Off the simplex the states differ in size too."""
    x, u = sample_points(dynamics, _TRIALS, "strengths")
    return x if dynamics.on_simplex else x * torch.linspace(0.02, 1, _TRIALS, dtype=x.dtype).unsqueeze(-1), u


@torch.no_grad()
def acting_controls(dynamics: Dynamics, strength_map: StrengthMap) -> list[str]:
    """Return the controls whose strength can matter. That leaves out the one that means no intervention."""
    x, u = trial_points(dynamics)
    plain, halved = dynamics(x, u), 1 - torch.eye(u.shape[-1], dtype=u.dtype) / 2
    differs = (not dynamics(x, strength_map(u, each)).allclose(plain, 1e-13, 0, equal_nan=True) for each in halved)
    return [name for name, acts in zip(dynamics.control_names, differs, strict=True) if acts]


def with_strengths(
    dynamics: Model, strength_map: StrengthMap, schedule: Float[Tensor, "steps m"] | None = None
) -> Model:
    """Return a copy of the model with the further parameter `STRENGTHS`, which is 1 or follows the `schedule`.

    Only a call of the copy follows the strengths. Its `arrivals` and `flows` do not.
    """
    model = copy_of(dynamics)
    setattr(model, STRENGTHS, torch.ones_like(strength_map.idle))
    vars(model)["forward"] = partial(_at_strengths, model, model.forward, strength_map)
    if schedule is not None:
        set_metadata(model, schedules={**metadata(model).schedules, STRENGTHS: schedule})
    return model


def _at_strengths(
    model: Dynamics, forward: Callable[[State, Control], State], strength_map: StrengthMap, x: State, u: Control
) -> State:
    return forward(x, strength_map(u, getattr(model, STRENGTHS)))
