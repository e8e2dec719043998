"""What every policy provides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.components import Component
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, State
from popctrl.core.step import CheckedStep, Step
from popctrl.costs.base import Ending
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimate
from popctrl.policies.arguments import Spaces, finite_tensor

_OF_A_RUN = frozenset({"first_state", "_first_attributes", "_checked", "_spaces", "_precision"})  # no settings


class Policy(Component):
    """A rule that sees x_t, plays u_t, and then learns what the step cost and where it led.

    A subclass writes `forward(x)`. One that learns also writes `observe`, and creates all that it
    remembers as buffers or parameters in `reset`, so that its `state_dict` is whole. If the
    constructor has an argument named `dynamics`, `horizon`, `limits` or `optimizer`, the command
    line fills it in. A policy that passes `dynamics` on to this constructor has its states checked
    against that model.

    Attributes:
        reads_state: False for a policy that can do with reports alone. Any other then needs an estimator.
    """

    first_state: State | None
    reads_state: bool = True

    def __init__(self, dynamics: Dynamics | None = None) -> None:
        super().__init__()
        self.register_buffer("first_state", None)
        self._first_attributes: frozenset[str] | None = None
        self._checked: list[State | None] = [None]  # the state that the online loop will show next
        self._spaces = None
        if dynamics is not None:
            self._spaces = Spaces(tuple(dynamics.state_names), tuple(dynamics.control_names), dynamics.on_simplex)
            self.register_buffer("_precision", torch.zeros(0, dtype=torch.float64), persistent=False)

    def forward(self, x: State) -> Control:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def reset(self, x: State) -> None:
        """Forget everything, and begin a run at `x`. Its batch axes are the replicates."""
        if self.first_state is None:
            self._first_attributes = frozenset([*vars(self), *self._buffers, *self._parameters, *self._modules])
        self.first_state = x.detach().clone()

    def is_setting(self, attribute: str) -> bool:
        """Whether the attribute was there before the first run, and so is not something that a run made."""
        made_later = self._first_attributes is not None and attribute not in self._first_attributes
        return not made_later and attribute not in _OF_A_RUN

    def act(self, x: State) -> Control:
        """The control for this step. The first call begins a run. `x` may also be a list or a NumPy array."""
        if x is not self._checked[0]:
            x = self._checked_state("x", x)
            self._begin(x)
        with torch.no_grad():
            return self(x)

    def _begin(self, x: State) -> None:
        if self.first_state is None:
            # What is made in inference mode could not be updated by an `observe` outside it.
            with torch.inference_mode(False):
                self.reset(x.clone())

    def _checked_state(self, key: str, x: object) -> State:
        if self._spaces is None:
            return finite_tensor(key, x) if isinstance(x, Tensor) else finite_tensor(key, x).double()
        like = self.first_state
        if like is None:
            like = [buffer for buffer in self.buffers() if buffer.is_floating_point()][-1]
        return self._spaces.state(key, x, like)

    def _in_this_run(self, key: str, values: Float[Tensor, "... size"]) -> Float[Tensor, "*batch size"]:
        """For a policy that learns: the values, one for each replicate of the run that has begun."""
        assert self.first_state is not None
        batch = self.first_state.shape[:-1]
        try:
            return values if values.shape[:-1] == batch else values.expand(*batch, -1)
        except RuntimeError:
            raise SettingError(
                key,
                f"has the batch axes {tuple(values.shape[:-1])}, but the run began with {tuple(batch)}. "
                "Call reset(x) to begin another.",
            ) from None

    def _checked_step(self, step: Step) -> Step:
        """For a policy that learns, and knows its model: the step in checked tensors."""
        if isinstance(step, CheckedStep):
            self._checked[0] = step.next_state
            return step
        assert self._spaces is not None
        state = self._checked_state("state", step.state)
        self._begin(state)
        return replace(
            step,
            state=self._in_this_run("state", state),
            control=self._in_this_run("control", self._spaces.control("control", step.control, state)),
            next_state=self._in_this_run("next_state", self._checked_state("next_state", step.next_state)),
            gamma=finite_tensor("gamma", step.gamma).to(state),
        )

    def observe(self, step: Step) -> None:
        """Learn from the step that has just ended."""

    def inform(self, estimate: Estimate) -> None:
        """Hear, behind an estimator, what else may be true of the step that begins now."""

    def announce(self, endings: Sequence[Ending]) -> None:
        """Hear of the terminal and peak costs, before a run. A policy that learns and cannot use them says so."""
        if endings and type(self).observe is not Policy.observe:
            warn(
                f"{type(self).__name__} learns from each step's cost alone, and ignores {describe_endings(endings)}. "
                "It is charged all the same. policy=mpc and policy=planner plan for it."
            )

    def plans_for_endings(self) -> bool:
        """Whether it acts on what `announce` tells it."""
        return False

    def steps_replayed(self) -> int:
        """How many first steps follow a record. They are no decisions, so `limits.hold` begins after them."""
        return 0

    def diagnostics(self) -> Mapping[str, float]:
        """Numbers to watch in TensorBoard."""
        return {}

    def floats_needed(self, horizon: int) -> int:
        """About how many numbers one replicate holds at work, autograd's included."""
        return 0

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        """The keys of the limits that this policy does not undertake to keep. The online loop keeps `hold`."""
        return [key for key in limits.in_force() if key != "hold"]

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
