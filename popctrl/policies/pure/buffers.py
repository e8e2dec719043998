"""A policy's memory: the buffers that its `reset` has made."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from popctrl.native.graph import Unsupported
from popctrl.native.recording import Tensors
from popctrl.native.tracer import storage_of
from popctrl.policies.base import Policy
from popctrl.probes.isolation import isolated


class Buffer(NamedTuple):
    """A buffer that a run has made. One that `is_shared` has no axis of replicates."""

    path: str
    dtype: torch.dtype
    is_shared: bool

    @property
    def name(self) -> str:
        """Its name in a block, which no array of the block's own has."""
        return f"buffer {self.path}"

    def from_rows(self, rows: Tensor) -> Tensor:
        """Return the buffer's value from the float64 rows in which a block carries it, one for each replicate."""
        return (rows[0] if self.is_shared else rows).to(self.dtype, copy=True)

    def as_rows(self, value: Tensor, replicates: int) -> Tensor:
        return (value.expand(replicates, *value.shape) if self.is_shared else value).double()


def made_by_run(policy: Policy) -> dict[str, Tensor]:
    """Return, by their paths, the buffers that `reset` has made in the policy and in any policy within it."""
    return {
        f"{path}.{name}".lstrip("."): buffer
        for path, part in policy.named_modules()
        if isinstance(part, Policy)
        for name, buffer in part.named_buffers(remove_duplicate=False)
        if buffer.numel() and not part.is_setting(name.partition(".")[0])
    }


def buffers_of(policy: Policy) -> tuple[Buffer, ...]:
    """Return the buffers that are the policy's memory. A run of one replicate shows which have an axis for them."""
    buffers, start = made_by_run(policy), policy.first_state
    assert start is not None
    require_apart(buffers)
    alone = {path: buffer[:1] for path, buffer in buffers.items() if path.endswith("first_state")}
    if len(start) > 1 and len(alone) < len(buffers):
        with isolated(policy) as (twin, _), suppress(Exception):  # it may refuse a single replicate
            twin.reset(start[:1].clone())
            alone = made_by_run(twin)
    found = []
    for path, buffer in buffers.items():
        shape = alone.get(path, buffer).shape
        has_rows = shape[:1] == (1,) and buffer.shape == (len(start), *shape[1:])
        if not has_rows and buffer.shape != shape:
            raise Unsupported(f"changes the shape of its buffer {path}, or does not have the replicates first there")
        found.append(Buffer(path, buffer.dtype, not has_rows))
    return tuple(found)


def require_apart(buffers: Tensors) -> None:
    """Refuse buffers that are one tensor. A change in place would reach both in a single step, and one in a block."""
    owners: dict[int, str] = {}
    for path, buffer in buffers.items():
        if (other := owners.setdefault(storage_of(buffer), path)) != path:
            raise Unsupported(f"keeps the same tensor in its buffers {other} and {path}. Give one a clone")


def assign(policy: Policy, values: Tensors) -> None:
    for path, value in values.items():
        owner, _, name = path.rpartition(".")
        setattr(policy.get_submodule(owner), name, value)
