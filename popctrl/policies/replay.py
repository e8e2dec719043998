"""A policy that plays recorded controls."""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.policies.base import Policy
from popctrl.policies.wrapper import PolicyWrapper


class ReplayPolicy(PolicyWrapper):
    """Plays `controls`, a row for each step. A `successor` watches them being played, and takes over when they end."""

    controls: Float[Tensor, "n m"]
    steps_seen: Tensor

    _live_settings = ("controls",)

    def __init__(self, controls: Float[Tensor, "n m"], successor: Policy | None = None) -> None:
        Policy.__init__(self)  # checkpoints hold the inner policy under the name `successor`
        self.register_buffer("controls", controls)
        self.successor = successor
        self.reads_state = successor is not None and successor.reads_state

    @property
    def policy(self) -> Policy:  # type: ignore[override]
        """The successor. Without one, a bare `Policy` takes the hooks, and does nothing."""
        return Policy() if self.successor is None else self.successor

    def steps_replayed(self) -> int:
        return max(len(self.controls), super().steps_replayed())

    def reset(self, x: State) -> None:
        super().reset(x)
        self.register_buffer("steps_seen", torch.tensor(0))

    def forward(self, x: State) -> Control:
        if self.successor is not None and self.steps_seen >= len(self.controls):
            return super().forward(x)
        return self.controls[self.steps_seen].expand(*x.shape[:-1], -1)

    def observe(self, step: Step) -> None:
        is_replayed = self.first_state is None or self.steps_seen < len(self.controls)
        super().observe(replace(step, replayed=True) if is_replayed else step)
        self.steps_seen += 1

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        if self.successor is None:
            return limits.broken_by(self.controls[None, :horizon])
        return super().unmet_limits(limits, horizon)
