"""What every policy provides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.components import Component
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import warn
from popctrl.core.report_section import ReportSection
from popctrl.core.shapes import Control, State
from popctrl.core.step import CheckedStep, Step
from popctrl.core.torch_internals import MEMBER_DICTS
from popctrl.costs.base import Ending
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimate
from popctrl.policies.arguments import Spaces, finite_tensor
from popctrl.policies.subclass_checks import warn_of_subclass_faults, warn_of_unsaved_memory
from popctrl.probes.subclasses import methods

_OF_A_RUN = frozenset({"first_state", "_first_attributes", "_checked", "_spaces", "_precision"})  # not settings


class Policy(Component):
    """A rule that sees x_t, plays u_t, and then learns what the step cost and where it led.

    A subclass writes `forward(x)`. One that learns also writes `observe`, and creates all that it
    remembers as buffers or parameters in `reset`, so that its `state_dict` is whole. If the
    constructor has an argument named `dynamics`, `horizon`, `limits` or `optimizer`, the command
    line fills it in. A policy that passes `dynamics` on to this constructor has its states checked
    against that model.

    Attributes:
        reads_state: False for a policy that can do with reports alone. Any other then needs an estimator.
        runs_in_blocks: True if `forward` and `observe` are pure functions of their arguments and of the buffers that
            `reset` makes. They are then compiled with the model, for many steps at a time. A subclass that overrides
            one of them must say so again.
    """

    first_state: State | None
    reads_state: bool = True
    runs_in_blocks: bool = False
    _stored_keys: ClassVar[Mapping[str, str]] = {}  # the name in a state_dict of a buffer or module that has moved

    def __init__(self, dynamics: Dynamics | None = None) -> None:
        super().__init__()
        self.register_buffer("first_state", None)
        self.register_state_dict_post_hook(_use_stored_keys)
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
            warn_of_subclass_faults(self)
            self._first_attributes = frozenset(vars(self)).union(*(vars(self)[name] for name in MEMBER_DICTS))
        self.first_state = x.detach().clone()

    def is_setting(self, attribute: str) -> bool:
        """Return whether the attribute was there before the first run, and so was not made by a run."""
        made_later = self._first_attributes is not None and attribute not in self._first_attributes
        return not made_later and attribute not in _OF_A_RUN

    def act(self, x: State) -> Control:
        """Return the control for this step. The first call begins a run. `x` may also be a list or a NumPy array."""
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
                if self.first_state is None and methods(self, users=False)["reset"] is Policy.reset:
                    Policy.reset(self, x)  # its own did not call super(), and every step would begin another run

    def _checked_state(self, key: str, x: object) -> State:
        if self._spaces is None:
            return finite_tensor(key, x) if isinstance(x, Tensor) else finite_tensor(key, x).double()
        like = self.first_state
        if like is None:
            like = [buffer for buffer in self.buffers() if buffer.is_floating_point()][-1]
        return self._spaces.state(key, x, like)

    def _in_this_run(self, key: str, values: Float[Tensor, "... size"]) -> Float[Tensor, "*batch size"]:
        """Return the values, broadcast to the replicates of the run that has begun."""
        if self.first_state is None:
            raise PopctrlError(f"No run has begun. Call act(x), and have {type(self).__name__}.reset call super().")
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
        """Return the step in checked tensors. The policy must have passed its model to this class's constructor."""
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
        """Receive an estimator's ensemble of states and parameters for the step that begins now."""

    def announce(self, endings: Sequence[Ending]) -> None:
        """Receive the terminal and peak costs, before a run. A policy that learns and cannot use them says so."""
        if endings and type(self).observe is not Policy.observe:
            warn(
                f"{type(self).__name__} learns from each step's cost alone, and ignores {describe_endings(endings)}. "
                "It is charged all the same. policy=mpc and policy=planner plan for it."
            )

    def plans_for_endings(self) -> bool:
        """Return whether the policy acts on what `announce` tells it."""
        return False

    def steps_replayed(self) -> int:
        """Return how many first steps follow a record. They are not decisions, so `limits.hold` begins after them."""
        return 0

    def diagnostics(self) -> Mapping[str, float]:
        """Return numbers to watch in TensorBoard."""
        return {}

    def report_sections(self) -> Sequence[ReportSection]:
        """Return what the results should say of this policy. The online loop asks once, after the last step."""
        return ()

    def floats_needed(self, horizon: int) -> int:
        """Return about how many numbers one replicate needs in memory, autograd's included."""
        return 0

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        """Return the keys of the limits that this policy does not undertake to keep. The online loop keeps `hold`."""
        return [key for key in limits.in_force() if key != "hold"]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        _rename_keys(state_dict, prefix, {stored: own for own, stored in self._stored_keys.items()})
        # The buffers of a run exist only once it has begun, and some of them change size as it goes.
        if f"{prefix}first_state" in state_dict:
            self.reset(state_dict[f"{prefix}first_state"])
            warn_of_unsaved_memory(self)
            for name, buffer in self.named_buffers():
                saved = state_dict.get(prefix + name)
                if isinstance(saved, Tensor):
                    owner, _, leaf = name.rpartition(".")
                    setattr(self.get_submodule(owner), leaf, buffer.new_empty(saved.shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _use_stored_keys(policy: Policy, state_dict: dict[str, Any], prefix: str, metadata: object) -> None:
    _rename_keys(state_dict, prefix, policy._stored_keys)  # noqa: SLF001


def _rename_keys(state_dict: dict[str, Any], prefix: str, names: Mapping[str, str]) -> None:
    """Rename, in place, each named entry under the prefix, or all entries of the named module."""
    for old, new in names.items():
        for key in [key for key in state_dict if f"{key}.".startswith(f"{prefix}{old}.")]:
            state_dict[prefix + new + key.removeprefix(prefix + old)] = state_dict.pop(key)
