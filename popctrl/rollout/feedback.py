"""A rollout under feedback that is held between decisions, or kept within bounds."""

import torch
from jaxtyping import Bool
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.control_set import ControlSet
from popctrl.core.shapes import Control, Controls, Gain, Series, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import Schedules, schedules
from popctrl.rollout.stopping import FindStop, roll_out_until


class Actuated(Dynamics):
    """A system behind an actuator, which plays the nearest `allowed` control and holds it until the next decision.

    Its state is the system's, followed by the control that was last played. Its control is the requested one, followed
    by a flag that is 1 at a decision, and by the shock. The shock is applied here, because the rollout would also
    dilute the held control with it.
    """

    on_simplex = False

    def __init__(self, system: Dynamics, allowed: ControlSet | None = None) -> None:
        super().__init__()
        self.system, self.allowed = system, allowed
        self.sizes = len(system.state_names), len(system.control_names)

    def forward(self, x: State, u: Control) -> State:
        d, m = self.sizes
        (state, kept), (asked, decides, gamma, inflow) = x.split([d, m], -1), u.split([m, 1, 1, d], -1)
        played = torch.where(decides > 0, asked if self.allowed is None else self.allowed.project(asked), kept)
        after = after_shock(self.system, self.system(state, played), gamma.squeeze(-1), inflow)
        return torch.cat([after, played], -1)

    def roll_out(
        self,
        start: State,
        controls: Controls,
        gamma: Series,
        inflow: States,
        gain: Gain,
        decides: Bool[Tensor, " n"],
        *,
        first_step: int = 1,
        method: str = "auto",
        find_stop: FindStop | None = None,
        parameters: Schedules | None = None,
    ) -> tuple[States, Controls]:
        """Return the n + 1 states and the n played controls, if each decision asks for `controls + gain x`."""
        (d, m), lead = self.sizes, controls.shape[:-1]
        parts = (decides.to(controls).unsqueeze(-1), gamma.unsqueeze(-1), inflow)
        asked = torch.cat([controls, *(part.expand(*lead, -1) for part in parts)], -1)
        known = schedules(self.system, first_step, lead[-1]) | (parameters or {})
        of_system = find_stop and (lambda states, final: find_stop(states[..., :d], final[..., :d]))
        path = roll_out_until(
            of_system,
            self,
            pad(start, (0, m)),
            asked,
            gain=pad(gain, (0, m, 0, 2 + d)),
            method=method,
            parameters={f"system.{name}": values for name, values in known.items()},
        )
        return path[..., :d], path[..., 1:, d:]
