"""Random streams: one for each purpose and replicate, so that none depends on another."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

_LEAST_CHANCE = 2.0**-53
_POOL, _PRIVATE_POOL = 4, 8  # NumPy's usual size of the pool of entropy, and another, which hashes every seed otherwise
GlobalState = tuple[Tensor, tuple[Any, ...], tuple[Any, ...]]


class _Seed(int):
    period: int | None = None


class PrivateSeed(_Seed):
    """A seed for a policy's own draws. Its streams are those of no plain number, so no run can be judged on them."""


def repeating(seed: int, period: int) -> int:
    """Return the same seed, but the rows of its `chances` repeat after so many. That gives common random numbers."""
    repeated = PrivateSeed(seed) if isinstance(seed, PrivateSeed) else _Seed(seed)
    repeated.period = period
    return repeated


class DrawDetector:
    """Finds out whether any random number is drawn under one seed, from a `stream` or within `seeded`."""

    def __init__(self, seed: int) -> None:
        self.seed, self.has_drawn = seed, False
        self._streams: list[tuple[np.random.Generator, Any]] = []  # each with its first state

    @contextmanager
    def watching(self) -> Iterator[None]:
        token = _DETECTOR.set(self)
        try:
            yield
        finally:
            _DETECTOR.reset(token)

    def follow(self, generator: np.random.Generator) -> None:
        if self._streams and self._has_moved(*self._streams[-1]):  # a long run makes a stream at every step
            self.has_drawn = True
        self._streams.append((generator, generator.bit_generator.state))

    def found_any(self) -> bool:
        return self.has_drawn or any(self._has_moved(*entry) for entry in self._streams)

    @staticmethod
    def _has_moved(generator: np.random.Generator, first: Any) -> bool:
        """Return whether the generator has drawn, or has spawned others that may have."""
        bits = generator.bit_generator
        return bits.state != first or getattr(bits.seed_seq, "n_children_spawned", 0) > 0


_DETECTOR: ContextVar[DrawDetector | None] = ContextVar("detector", default=None)


def _detector(seed: int) -> DrawDetector | None:
    """Return the detector that watches this seed, if there is one and it has found no draw yet."""
    detector = None if isinstance(seed, PrivateSeed) else _DETECTOR.get()
    return detector if detector is not None and detector.seed == seed and not detector.has_drawn else None


def _generator(seed: int, purpose: str, replicate: int = 0) -> np.random.Generator:
    key, pool = (zlib.crc32(purpose.encode()), replicate), _PRIVATE_POOL if isinstance(seed, PrivateSeed) else _POOL
    return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=key, pool_size=pool))


def stream(seed: int, purpose: str, replicate: int = 0) -> np.random.Generator:
    """Return the generator of one purpose and replicate under this seed."""
    generator = _generator(seed, purpose, replicate)
    if detector := _detector(seed):
        detector.follow(generator)
    return generator


def sobol_points(count: int, size: int, dtype: torch.dtype = torch.float64) -> Float[Tensor, "count size"]:
    """Return points that fill the unit cube evenly. They are the same at every call, and under every seed."""
    return torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(count, dtype=dtype)


def chances(seed: int, purpose: str, step: int, replicates: int, count: int) -> Float[Tensor, "replicates count"]:
    """Return uniform draws within (0, 1), the same whenever they are asked for. A row does not depend on later rows."""
    period = (isinstance(seed, _Seed) and seed.period) or replicates
    drawn = torch.from_numpy(stream(seed, purpose, step).random((period, count))).clamp(min=_LEAST_CHANCE)
    return drawn if period == replicates else drawn[torch.arange(replicates) % period]


def global_state() -> GlobalState:
    """Return the state of the global generators of torch, NumPy and Python, in types that a checkpoint can hold."""
    kind, key, *rest = np.random.get_state()
    return torch.get_rng_state(), (kind, np.asarray(key).tolist(), *rest), random.getstate()


def is_same_global_state(first: GlobalState, second: GlobalState) -> bool:
    return first[0].equal(second[0]) and first[1:] == second[1:]


def set_global_state(state: GlobalState) -> None:
    torch.set_rng_state(state[0])
    np.random.set_state(state[1])
    random.setstate(state[2])


@contextmanager
def seeded(seed: int, purpose: str) -> Iterator[None]:
    """Seed the global generators for the length of the block, for plugins that use them as `nn.Linear` does."""
    before = global_state()
    for_torch, for_numpy, for_python = _generator(seed, f"global {purpose}").integers(2**32, size=3).tolist()
    torch.default_generator.manual_seed(for_torch)
    np.random.seed(for_numpy)
    random.seed(for_python)
    detector = _detector(seed)
    first = global_state() if detector else before
    try:
        yield
    finally:
        if detector:
            detector.has_drawn |= not is_same_global_state(global_state(), first)
        set_global_state(before)
