"""The size of a dial that lacks a bound, as measured on the model. Searches use it in the place of the dial's range."""

import torch

from popctrl.core.control_set import ControlSet, Dials
from popctrl.core.randomness import stream
from popctrl.dynamics.base import Dynamics, checked_state

_POWERS = 40  # sizes from 2^-40 to 2^40 are tried
_CLEAR_EFFECT = 0.25  # a share of the state's size, or of the most that the dial can do
_STATES = 7  # random states that are tried beside the start, where a dial may have no effect


@torch.no_grad()
def with_dial_sizes(dynamics: Dynamics, allowed: ControlSet) -> ControlSet:
    """Return the set, in which each open dial's size is the least power of two that clearly moves the next state.

    A dial that never moves it has the size 1.
    """
    if not isinstance(allowed, Dials) or allowed.is_box:
        return allowed
    start, centre = checked_state(dynamics, "initial_state", None), allowed.centre()
    mixes = ControlSet(len(start)).sample([_STATES], stream(0, "dial sizes"))
    x = torch.cat([start[None], (float(start.abs().sum()) or 1) * mixes])
    usual = dynamics(x.clone(), centre.repeat(len(x), 1))
    scale = x.abs().sum(-1).maximum(usual.abs().sum(-1))
    powers, sizes = torch.arange(-_POWERS, _POWERS + 1, dtype=torch.float64).exp2(), torch.ones_like(centre)
    for k in (allowed.upper - allowed.lower).isinf().nonzero().flatten().tolist():
        u = centre.repeat(len(powers), len(x), 1)
        u[..., k] += (powers if allowed.upper[k].isinf() else -powers).unsqueeze(-1)
        moved = (dynamics(x.repeat(len(powers), 1), u.flatten(0, 1)).unflatten(0, u.shape[:2]) - usual).abs().sum(-1)
        effect = (moved / scale).where(scale > 0, 0).nan_to_num(torch.inf, torch.inf).amax(-1)
        if effect.any():
            sizes[k] = powers[(effect >= _CLEAR_EFFECT * effect.max().clamp(max=1)).int().argmax()]
    return allowed.with_sizes(sizes)
