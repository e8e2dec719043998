"""A policy's own `act` and `observe` as pure functions of its memory."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from popctrl.core.copying import copy_of
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import CheckedStep, Step
from popctrl.core.torch_internals import MEMBER_DICTS
from popctrl.costs.base import Mixture
from popctrl.native.graph import Unsupported
from popctrl.native.recording import Tensors
from popctrl.policies.base import Policy
from popctrl.policies.pure.base import StepFunctions
from popctrl.policies.pure.buffers import Buffer, assign, made_by_run, require_apart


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


class PrivateCopy(nn.Module):
    """A copy of the policy for one replicate, whose memory is a placeholder. The policy itself is never recorded."""

    def __init__(self, policy: Policy, memory: Sequence[Buffer]) -> None:
        super().__init__()
        self.policy, self.memory = copy_of(policy), tuple(memory)
        own = made_by_run(self.policy)
        of_one = {each.path: own[each.path] if each.is_shared else own[each.path][:1] for each in memory}
        assign(self.policy, {path: torch.ones_like(value) for path, value in of_one.items()})
        _trust(self.policy, None)

    def forward(self, x: State, u: Control) -> Tensor:
        """Return all results of one step. The compiler calls this to see whether its code is still the policy's."""
        at = {each.name: each.as_rows(self.policy.get_buffer(each.path), 1) for each in self.memory}
        return torch.cat([result.flatten() for result in self.trial_step(at, x, u, x.flip(-1), x[..., 0] / 2)])

    def trial_step(self, at: Tensors, x: State, u: Control, after: State, gamma: Scalar) -> list[Tensor]:
        """Return the control and each later memory, with a row for each replicate, under every flag of a `Step`."""
        functions, cost = (
            MethodFunctions(self),
            Mixture([lambda x, u: x.sum(-1) * u.sum(-1)], torch.ones_like(x[:, :1])),
        )
        control, changed = functions.decide(at, x)
        results = [control, *changed.values()]
        for holds, inferred in itertools.product((False, True), repeat=2) if _learns(self.policy) else ():
            results += functions.learn(changed, CheckedStep(x, u, cost, after, gamma, holds, inferred)).values()
        return results


class MethodFunctions(StepFunctions):
    """One step of a policy, by its own methods. Each call gives them a memory, and takes the next from its buffers."""

    def __init__(self, private: PrivateCopy) -> None:
        self.policy, self.memory = private.policy, private.memory

    def decide(self, at: Tensors, x: State) -> tuple[Control, Tensors]:
        with self._remembering(at, x) as (twin, after):
            u = twin.act(x)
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
        given = {each.path: each.from_rows(at[each.name]) for each in self.memory}
        assign(twin, given)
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
            after[each.name] = each.as_rows(value, len(x))
        require_apart({path: now[path] for path in given})


def _learns(policy: Policy) -> bool:
    return is_overridden(policy, "observe", Policy)
