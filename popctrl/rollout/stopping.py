"""A rollout that stands still from its stop on, so that what the model would do later spoils no value or gradient."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Control, Controls, Gain, Series, State, States
from popctrl.core.stop import Stop
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import schedules
from popctrl.rollout.interface import roll_out

FindStop = Callable[[States, State], Stop | None]  # from the states of the steps, and the state after the last


class Stoppable(Dynamics):
    """A system whose control is followed by a flag, and by the shock. Where the flag is 0, the state stays."""

    on_simplex = False

    def __init__(self, system: Dynamics) -> None:
        super().__init__()
        self.system = system

    def forward(self, x: State, u: Control) -> State:
        sizes = [u.shape[-1] - x.shape[-1] - 2, 1, 1, x.shape[-1]]
        moves = u.split(sizes, -1)[1] > 0
        # A zero gradient times the model's NaN is NaN. These two selections drop it on its way back.
        state = torch.where(moves, x, x.detach())
        control, _, gamma, inflow = torch.where(moves, u, u.detach()).split(sizes, -1)
        return torch.where(moves, after_shock(self.system, self.system(state, control), gamma.squeeze(-1), inflow), x)


@lru_cache(maxsize=4)
def _stoppable(system: Dynamics) -> Stoppable:
    """Return one wrapper for each system, as a new one is first compared with its code, which outlasts a rollout."""
    return Stoppable(system)


def roll_out_until(
    find_stop: FindStop | None,
    dynamics: Dynamics,
    start: State,
    controls: Controls,
    gamma: Series | None = None,
    inflow: States | None = None,
    *,
    gain: Gain | None = None,
    method: str = "auto",
    parameters: Mapping[str, Tensor] | None = None,
    first_step: int = 1,
) -> States:
    """Do as `roll_out` does, but with the state at the stop in the place of every later one.

    Where a gradient is needed, one rollout finds the stop, and a second that stands still there is differentiated.
    """
    options: dict[str, Any] = {"gain": gain, "method": method, "parameters": parameters, "first_step": first_step}
    if find_stop is None:
        return roll_out(dynamics, start, controls, gamma, inflow, **options)
    with torch.no_grad():
        path = roll_out(dynamics, start, controls, gamma, inflow, **options)
    stop = find_stop(path[..., :-1, :], path[..., -1, :])
    assert stop is not None
    given = [part for part in (start, controls, gamma, inflow, gain) if part is not None]
    if not (torch.is_grad_enabled() and any(part.requires_grad for part in given)):
        return stop.held(path, later=1)
    lead, size = path[..., 1:, 0].shape, start.shape[-1]
    gamma = start.new_zeros(1) if gamma is None else gamma
    inflow = start.new_zeros(size) if inflow is None else inflow
    parts = controls, stop.counted(lead[-1]).to(path).unsqueeze(-1), gamma.unsqueeze(-1), inflow
    known = schedules(dynamics, first_step, lead[-1]) | dict(parameters or {})
    return roll_out(
        _stoppable(dynamics),
        start,
        torch.cat([part.expand(*lead, -1) for part in parts], -1),
        gain=None if gain is None else pad(gain, (0, 0, 0, 2 + size)),
        method=method,
        parameters={f"system.{name}": values for name, values in known.items()},
    )
