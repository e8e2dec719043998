"""The trials of a user's policy that declares `runs_in_blocks`. Each raises `Unsupported` with what it finds."""

import queue
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch

from popctrl.core.shapes import Control, State
from popctrl.native.compiler import Recipe, compile_for
from popctrl.native.graph import Unsupported
from popctrl.native.program import Array, Program
from popctrl.native.recording import Recording, Tensors
from popctrl.policies.pure.methods import PrivateCopy
from popctrl.probes.isolation import isolated

_OPAQUE = (Iterator, queue.Queue, queue.SimpleQueue)  # a call may change these unseen. An open file is an iterator
_MOST_NODES = 200_000
_REPLICATES = {"first": [0], "second": [1], "both": [0, 1]}


def require_pure(private: PrivateCopy, x: State, u: Control) -> None:
    """Refuse methods that draw random numbers or write elsewhere, which a recording of one call could miss."""
    with isolated(private) as (twin, surroundings):
        if (found := surroundings.holds(_OPAQUE)) is not None:
            raise Unsupported(f"uses a {type(found).__name__}, which remembers outside its buffers")
        with suppress(Exception):  # the recording meets any error too, and names it
            twin(x.clone(), u.clone())
        if surroundings.has_drawn():
            raise Unsupported("draws random numbers")
        if surroundings.has_changed():
            raise Unsupported("changes a list, a dict, a global, or a tensor that is no buffer that reset has made")


def require_separate_replicates(private: PrivateCopy, x: State, u: Control) -> None:
    """Refuse methods that treat a replicate otherwise beside another than alone, which is how a block computes it."""
    compile_for(_SEPARATENESS, [private], (("x", 1, None), ("u", 1, None)), [x, u])


def _compare_batches(private: PrivateCopy, recorded: Recording) -> Program:
    """Record two replicates together and each alone. Equal arithmetic gives the same nodes, so this test is exact."""
    (state, control), memory = recorded.given, private.memory
    of_step = {"states": state.shape, "controls": control.shape, "next states": state.shape, "gammas": ()}
    blank = {each.name: each.as_rows(private.policy.get_buffer(each.path), 1).shape[1:] for each in memory}
    shared = {each.name for each in memory if each.is_shared}

    def in_batches(examples: Tensors) -> Tensors:
        found = {}
        for batch, rows in _REPLICATES.items():
            at = {name: examples[name][[0] * len(rows) if name in shared else rows] for name in blank}
            results = private.trial_step(at, *(examples[name][rows] for name in of_step))
            found[batch] = torch.cat([result.reshape(len(rows), -1) for result in results], 1)
        return found

    nodes = recorded.record(in_batches, *(Array(name, (2, *shape)) for name, shape in (of_step | blank).items()))
    if not np.array_equal(nodes["both"], np.concatenate([nodes["first"], nodes["second"]])):
        raise Unsupported("mixes the replicates, as a mean, a max or an any without an axis does")
    return Program(recorded.graph, [], recorded.inputs, [])


_SEPARATENESS = Recipe(_compare_batches, _MOST_NODES)
