"""Random streams: one for each purpose and replicate, so that none depends on another."""

import zlib

import numpy as np


def stream(seed: int, purpose: str, replicate: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), replicate)))
