"""Classic GPC's replay under `limits.hold`, where the feedback K x is held between decisions too."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Control, Controls, Gain, State
from popctrl.dynamics.base import Dynamics
from popctrl.rollout.feedback import Actuated


def replay_held_feedback(
    dynamics: Dynamics,
    start: State,
    controls: Controls,
    shocks: Float[Tensor, "*batch n-1 1+d"],
    held_steps: Sequence[int],
    gain: Gain,
    first_step: int,
    method: str,
) -> tuple[State, Control]:
    """Return the last state and control of a replay in which each of the `held_steps` repeats the step before."""
    decides = ~torch.isin(first_step + torch.arange(controls.shape[-2]), torch.tensor(held_steps))
    decides[0] = True  # a window may begin within a held period
    shocks = torch.nn.functional.pad(shocks, (0, 0, 0, 1))
    states, played = Actuated(dynamics).roll_out(
        start, controls, shocks[..., 0], shocks[..., 1:], gain, decides, first_step=first_step, method=method
    )
    return states[..., -2, :], played[..., -1, :]
