"""Blocks for a policy that declares `runs_in_blocks`. They are recorded from its own `forward` and `observe`."""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from popctrl.core.copying import copy_of
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, State
from popctrl.core.step import CheckedStep, Step
from popctrl.core.torch_internals import MEMBER_DICTS
from popctrl.costs.base import Mixture
from popctrl.native.graph import Unsupported
from popctrl.native.recording import Tensors
from popctrl.native.tracer import storage_of
from popctrl.policies.base import Policy
from popctrl.policies.pure_step import Learnt, PureStep, StepFunctions
from popctrl.probes.isolation import isolated
from popctrl.probes.subclasses import has_users_code, is_users_class

_OF_A_STEP = ("act", "forward", "observe")
_PREFIX = "buffer "  # keeps the names of a user's buffers apart from those of the block's own arrays


def declares_blocks(policy: Policy) -> bool:
    """Return whether `runs_in_blocks` is set, and the methods are still those for which it was set."""
    if policy.runs_in_blocks is not True:
        return False
    return not any(is_overridden(policy, name, _declaring_class(policy)) for name in _OF_A_STEP)


def _declaring_class(policy: Policy) -> type:
    if "runs_in_blocks" in vars(policy):
        return type(policy)
    return next(cls for cls in type(policy).__mro__ if "runs_in_blocks" in vars(cls))


class _Buffer(NamedTuple):
    """A buffer that a run has made. One that `is_shared` has no axis of replicates."""

    path: str
    dtype: torch.dtype
    is_shared: bool

    def from_rows(self, rows: Tensor) -> Tensor:
        """Return the buffer's value from the float64 rows in which a block carries it, one for each replicate."""
        return (rows[0] if self.is_shared else rows).to(self.dtype, copy=True)

    def as_rows(self, value: Tensor, replicates: int) -> Tensor:
        return (value.expand(replicates, *value.shape) if self.is_shared else value).double()


def _made_by_run(policy: Policy) -> dict[str, Tensor]:
    """Return, by their paths, the buffers that `reset` has made in the policy and in any policy within it."""
    return {
        f"{path}.{name}".lstrip("."): buffer
        for path, part in policy.named_modules()
        if isinstance(part, Policy)
        for name, buffer in part.named_buffers(remove_duplicate=False)
        if buffer.numel() and not part.is_setting(name.partition(".")[0])
    }


def _buffers_of(policy: Policy) -> tuple[_Buffer, ...]:
    """Return the buffers that are the policy's memory. A run of one replicate shows which have an axis for them."""
    buffers, start = _made_by_run(policy), policy.first_state
    assert start is not None
    _require_apart(buffers)
    alone = {path: buffer[:1] for path, buffer in buffers.items() if path.endswith("first_state")}
    if len(start) > 1 and len(alone) < len(buffers):
        with isolated(policy) as (twin, _), suppress(Exception):  # it may refuse a single replicate
            twin.reset(start[:1].clone())
            alone = _made_by_run(twin)
    found = []
    for path, buffer in buffers.items():
        shape = alone.get(path, buffer).shape
        has_rows = shape[:1] == (1,) and buffer.shape == (len(start), *shape[1:])
        if not has_rows and buffer.shape != shape:
            raise Unsupported(f"changes the shape of its buffer {path}, or does not have the replicates first there")
        found.append(_Buffer(path, buffer.dtype, not has_rows))
    return tuple(found)


def _require_apart(buffers: Tensors) -> None:
    """Refuse buffers that are one tensor. A change in place would reach both in a single step, and one in a block."""
    owners: dict[int, str] = {}
    for path, buffer in buffers.items():
        if (other := owners.setdefault(storage_of(buffer), path)) != path:
            raise Unsupported(f"keeps the same tensor in its buffers {other} and {path}. Give one a clone")


def _assign(policy: Policy, values: Tensors) -> None:
    for path, value in values.items():
        owner, _, name = path.rpartition(".")
        setattr(policy.get_submodule(owner), name, value)


def _trust(policy: Policy, x: State | None) -> None:
    """Have the policy, and any within it, take this tensor without the checks that would read its values."""
    for part in policy.modules():
        if isinstance(part, Policy):
            part._checked = [x]  # noqa: SLF001


def _shallow_copy(module: nn.Module) -> Any:
    """Return a copy of the module and of those within it, whose attributes can be assigned without harm to it."""
    twin = copy.copy(module)
    for name in MEMBER_DICTS:
        members = vars(module)[name].items()
        vars(twin)[name] = {key: _shallow_copy(part) if isinstance(part, nn.Module) else part for key, part in members}
    return twin


def _attributes(policy: Policy) -> dict[str, Any]:
    """Return all attributes of the policy and of the modules within it, by their paths."""
    return {
        f"{path}.{name}".lstrip("."): value
        for path, part in policy.named_modules()
        for holder in (vars(part), *(vars(part)[name] for name in MEMBER_DICTS))
        for name, value in holder.items()
    }


class _PrivateCopy(nn.Module):
    """A copy of the policy for one replicate, whose memory is a placeholder. The policy itself is never recorded."""

    def __init__(self, policy: Policy, memory: Sequence[_Buffer]) -> None:
        super().__init__()
        self.policy, self.memory = copy_of(policy), tuple(memory)
        own = _made_by_run(self.policy)
        of_one = {each.path: own[each.path] if each.is_shared else own[each.path][:1] for each in memory}
        _assign(self.policy, {path: torch.ones_like(value) for path, value in of_one.items()})
        _trust(self.policy, None)

    def forward(self, x: State, u: Control) -> Tensor:
        """Return all results of one step. The compiler calls this to see whether its code is still the policy's."""
        at = {_PREFIX + each.path: each.as_rows(self.policy.get_buffer(each.path), 1) for each in self.memory}
        functions, cost = MethodFunctions(self), Mixture([lambda x, u: x.sum(-1) * u.sum(-1)], x.new_ones(1))
        control, changed = functions.decide(at, x)
        results = [control, *changed.values()]
        for holds, inferred in itertools.product((False, True), repeat=2) if _learns(self.policy) else ():
            step = CheckedStep(x, u, cost, x.flip(-1), x[..., 0] / 2, holds, inferred)
            results += functions.learn(changed, step).values()
        return torch.cat([result.flatten() for result in results])


class MethodFunctions(StepFunctions):
    """One step of a policy, by its own methods. Each call gives them a memory, and takes the next from its buffers."""

    def __init__(self, private: _PrivateCopy) -> None:
        self.policy, self.memory = private.policy, private.memory

    def decide(self, at: Tensors, x: State) -> tuple[Control, Tensors]:
        with self._remembering(at, x) as (twin, after):
            u = twin(x)
        return u, after

    def learn(self, at: Tensors, step: Step) -> Tensors:
        if not _learns(self.policy):
            return {}
        with self._remembering(at, step.state) as (twin, after):
            twin.observe(step)
        return after

    @contextmanager
    def _remembering(self, at: Tensors, x: State) -> Iterator[tuple[Policy, dict[str, Tensor]]]:
        """Yield a policy that has this memory, and a dict that gets the memory with which the block leaves it."""
        twin, after = _shallow_copy(self.policy), dict[str, Tensor]()
        given = {each.path: each.from_rows(at[_PREFIX + each.path]) for each in self.memory}
        _assign(twin, given)
        _trust(twin, x)
        before = _attributes(twin)
        with torch.no_grad():
            yield twin, after
        now = _attributes(twin)
        for path in sorted((before.keys() | now.keys()) - given.keys()):
            if before.get(path) is not now.get(path):
                raise Unsupported(f"assigns {path}, which is no buffer that reset has made")
        for each in self.memory:
            value, old = now[each.path], given[each.path]
            if not isinstance(value, Tensor) or (value.shape, value.dtype) != (old.shape, old.dtype):
                raise Unsupported(f"changes the shape or the dtype of its buffer {each.path}")
            after[_PREFIX + each.path] = each.as_rows(value, 1)
        _require_apart({path: now[path] for path in given})


def _learns(policy: Policy) -> bool:
    return is_overridden(policy, "observe", Policy)


def _require_pure(private: _PrivateCopy, x: State, u: Control) -> None:
    """Refuse methods that draw random numbers or write elsewhere, which a recording of one call could miss."""
    with isolated(private) as (twin, surroundings):
        with suppress(Exception):  # the recording meets any error too, and names it
            twin(x.clone(), u.clone())
        if surroundings.has_drawn():
            raise Unsupported("draws random numbers")
        if surroundings.has_changed():
            raise Unsupported("changes something else than the buffers that reset has made")


class PureMethods(PureStep):
    """Plays a policy whose memory is the buffers that its `reset` has made."""

    def __init__(self, policy: Policy, x: State, u: Control) -> None:
        """`x` and `u` are a state and a control at which a user's policy is tried."""
        self._policy, self._x, self._u, self.has_users_code = policy, x, u, has_users_code(policy)
        self._private: _PrivateCopy | None = None
        self._layout: Mapping[str, object] = {}  # of the buffers, when the private copy was made
        self.is_requested = is_users_class(_declaring_class(policy))

    def subjects(self) -> tuple[Any, ...]:
        layout = {path: (buffer.dtype, buffer.shape) for path, buffer in _made_by_run(self._policy).items()}
        if self._private is None or layout != self._layout:
            private = _PrivateCopy(self._policy, _buffers_of(self._policy))
            if self.has_users_code:
                _require_pure(private, self._x, self._u)
            self._private, self._layout = private, layout
        return MethodFunctions, self._private

    def modules(self) -> Sequence[nn.Module]:
        return [self._policy]

    @property
    def _buffers(self) -> Sequence[_Buffer]:
        assert self._private is not None
        return self._private.memory

    def memory(self) -> Tensors:
        policy = self._policy
        replicates = len(policy.get_buffer("first_state"))
        return {_PREFIX + each.path: each.as_rows(policy.get_buffer(each.path), replicates) for each in self._buffers}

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
        rows = {each: learnt.memory[_PREFIX + each.path][:, -1] for each in self._buffers}
        _assign(self._policy, {each.path: each.from_rows(values) for each, values in rows.items()})

    @contextmanager
    def _rewound(self, at: Tensors) -> Iterator[Policy]:
        """Give the policy this memory for the length of the block."""
        own = {each.path: self._policy.get_buffer(each.path) for each in self._buffers}
        _assign(self._policy, {each.path: each.from_rows(at[_PREFIX + each.path]) for each in self._buffers})
        try:
            yield self._policy
        finally:
            _assign(self._policy, own)
