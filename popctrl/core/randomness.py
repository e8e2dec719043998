"""Random streams: one for each purpose and replicate, so that none depends on another."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

GlobalState = tuple[torch.Tensor, tuple[Any, ...], tuple[Any, ...]]


def stream(seed: int, purpose: str, replicate: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), replicate)))


def global_state() -> GlobalState:
    """Of the global generators of torch, NumPy and Python, in types that a checkpoint can hold."""
    kind, key, *rest = np.random.get_state()
    return torch.get_rng_state(), (kind, np.asarray(key).tolist(), *rest), random.getstate()


def set_global_state(state: GlobalState) -> None:
    torch.set_rng_state(state[0])
    np.random.set_state(state[1])
    random.setstate(state[2])


@contextmanager
def seeded(seed: int, purpose: str) -> Iterator[None]:
    """Within the block the global generators follow `seed`, for plugins that use them as `nn.Linear` does."""
    before = global_state()
    for_torch, for_numpy, for_python = stream(seed, f"global {purpose}").integers(2**32, size=3).tolist()
    torch.default_generator.manual_seed(for_torch)
    np.random.seed(for_numpy)
    random.seed(for_python)
    try:
        yield
    finally:
        set_global_state(before)
