"""What every policy provides."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.optimizers.limits import Limits


class Policy(nn.Module):
    """A rule that sees x_t, plays u_t, and then learns what the step cost and where it led.

    A subclass writes `forward(x)`. One that learns also writes `observe`, and creates all that it
    remembers as buffers or parameters in `reset`, so that its `state_dict` is whole. If the
    constructor has an argument named `dynamics`, `horizon`, `limits` or `optimizer`, the command
    line fills it in.
    """

    first_state: State | None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("first_state", None)

    def forward(self, x: State) -> Control:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def reset(self, x: State) -> None:
        """Forget everything, and begin a run at `x`. Its batch axes are the replicates."""
        self.first_state = x.detach().clone()

    def act(self, x: State) -> Control:
        """The control for this step. The first call begins a run."""
        if self.first_state is None:
            self.reset(x)
        with torch.no_grad():
            return self(x)

    def observe(self, step: Step) -> None:
        """Learn from the step that has just ended."""

    def diagnostics(self) -> Mapping[str, float]:
        """Numbers to watch in TensorBoard."""
        return {}

    def floats_needed(self, horizon: int) -> int:
        """About how many numbers one replicate holds at work, autograd's included."""
        return 0

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        """The keys of the limits that this policy does not undertake to keep."""
        return limits.in_force()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The buffers of a run exist only once it has begun, and some of them change size as it goes.
        if f"{prefix}first_state" in state_dict:
            self.reset(state_dict[f"{prefix}first_state"])
            for name, buffer in self.named_buffers():
                saved = state_dict.get(prefix + name)
                if isinstance(saved, Tensor):
                    owner, _, leaf = name.rpartition(".")
                    setattr(self.get_submodule(owner), leaf, buffer.new_empty(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)
