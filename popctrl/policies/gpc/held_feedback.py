"""Classic GPC's replay under `limits.hold`, where the feedback K x is held between decisions too."""

from bisect import bisect_left
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Control, Controls, Gain, State
from popctrl.dynamics.base import Dynamics
from popctrl.rollout.feedback import Actuated


def is_held(held_steps: Sequence[int], first_step: int, count: int) -> Bool[Tensor, " n"]:
    """Return, for `count` steps from `first_step`, whether each is among the `held_steps`, which are in order."""
    found = torch.zeros(count, dtype=torch.bool)
    found[[step - first_step for step in held_steps[bisect_left(held_steps, first_step) :]]] = True
    return found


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
    decides = ~is_held(held_steps, first_step, controls.shape[-2])
    decides[0] = True  # a window may begin within a held period
    shocks = torch.nn.functional.pad(shocks, (0, 0, 0, 1))
    states, played = Actuated(dynamics).roll_out(
        start, controls, shocks[..., 0], shocks[..., 1:], gain, decides, first_step=first_step, method=method
    )
    return states[..., -2, :], played[..., -1, :]
