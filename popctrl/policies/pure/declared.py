"""Blocks for a policy that declares `runs_in_blocks`. They are recorded from its own `forward` and `observe`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torch import nn

from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.native.recording import Tensors
from popctrl.policies.base import Policy
from popctrl.policies.pure.base import Learnt, PureStep
from popctrl.policies.pure.buffers import Buffer, assign, buffers_of, made_by_run
from popctrl.policies.pure.methods import MethodFunctions, PrivateCopy
from popctrl.policies.pure.purity import require_pure, require_separate_replicates
from popctrl.probes.subclasses import has_users_code, is_users_class

_OF_A_STEP = ("act", "forward", "observe")


def declares_blocks(policy: Policy) -> bool:
    """Return whether `runs_in_blocks` is set, and the methods are still those for which it was set."""
    if policy.runs_in_blocks is not True:
        return False
    owner = _declaring_class(policy)
    if not is_users_class(owner):
        return not any(is_overridden(policy, name, owner) for name in _OF_A_STEP)
    return all(getattr(type(policy), name) is getattr(owner, name) and name not in vars(policy) for name in _OF_A_STEP)


def _declaring_class(policy: Policy) -> type:
    if "runs_in_blocks" in vars(policy):
        return type(policy)
    return next(cls for cls in type(policy).__mro__ if "runs_in_blocks" in vars(cls))


class PureMethods(PureStep):
    """Plays a policy whose memory is the buffers that its `reset` has made."""

    def __init__(self, policy: Policy, x: State, u: Control) -> None:
        """`x` and `u` are a state and a control at which a user's policy is tried."""
        self._policy, self._x, self._u, self.has_users_code = policy, x, u, has_users_code(policy)
        self._private: PrivateCopy | None = None
        self._layout: Mapping[str, object] = {}  # of the buffers, when the private copy was made
        self.is_requested = is_users_class(_declaring_class(policy))

    def subjects(self) -> tuple[Any, ...]:
        layout = {path: (buffer.dtype, buffer.shape) for path, buffer in made_by_run(self._policy).items()}
        if self._private is None or layout != self._layout:
            private = PrivateCopy(self._policy, buffers_of(self._policy))
            if self.has_users_code:
                require_pure(private, self._x, self._u)
            if self.has_users_code and len(self._policy.get_buffer("first_state")) > 1:
                require_separate_replicates(private, self._x, self._u)
            self._private, self._layout = private, layout
        return MethodFunctions, self._private

    def modules(self) -> Sequence[nn.Module]:
        return [self._policy]

    @property
    def _buffers(self) -> Sequence[Buffer]:
        assert self._private is not None
        return self._private.memory

    def memory(self) -> Tensors:
        policy = self._policy
        replicates = len(policy.get_buffer("first_state"))
        return {each.name: each.as_rows(policy.get_buffer(each.path), replicates) for each in self._buffers}

    def plain_step(self, at: Tensors, step: Step, t: int, decides: bool) -> tuple[Control, Tensors]:
        """Take the step with the policy itself, and all its replicates, so that nothing rests on the private copy."""
        with self._rewound(at) as policy:
            u = policy.act(step.state) if decides else step.control
            policy.observe(step)
            return u, self.memory()

    def diagnostics(self, learnt: Learnt, steps: Sequence[int]) -> list[Mapping[str, float]]:
        found: list[Mapping[str, float]] = []
        for step in steps if is_overridden(self._policy, "diagnostics", Policy) else ():
            with self._rewound({name: values[:, step] for name, values in learnt.memory.items()}) as policy:
                found.append(policy.diagnostics())
        return found or [{}] * len(steps)

    def adopt(self, learnt: Learnt) -> None:
        rows = {each: learnt.memory[each.name][:, -1] for each in self._buffers}
        assign(self._policy, {each.path: each.from_rows(values) for each, values in rows.items()})

    @contextmanager
    def _rewound(self, at: Tensors) -> Iterator[Policy]:
        """Give the policy this memory for the length of the block."""
        own = {each.path: self._policy.get_buffer(each.path) for each in self._buffers}
        assign(self._policy, {each.path: each.from_rows(at[each.name]) for each in self._buffers})
        try:
            yield self._policy
        finally:
            assign(self._policy, own)
