"""The transcript of a plain call: each operator that it runs, with every number that it did not get as an input.

Code that compiles never branches on its data, so it runs the same operators at every state and control. Two equal
transcripts therefore mean the same function, and an edit shows even if its effect begins at a state that is never
tried. It does not matter where the model keeps what was edited.
"""

import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.native.copies import Copy
from popctrl.native.graph import Unsupported
from popctrl.native.scalars import standing_for
from popctrl.native.tracer import IGNORES_VALUES, OperatorMode, storage_of, tensors_in

Sizes = tuple[int, int]  # of a state and of a control
Call = Callable[[Any, Tensor, Tensor], Tensor]  # it calls a module, or one of its methods, on a state and a control
_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Transcript:
    """`entries` are the operators and their arguments. The other fields say what the call was seen to do."""

    entries: tuple[Hashable, ...]
    reads_trained_tensor: bool  # one that requires a gradient, and is no parameter
    rounds_to_float32: bool


def transcribe(call: Call, module: Any, private: Copy, sizes: Sizes) -> Transcript:
    """Return the transcript of the call, or raise `Unsupported`. It is taken on the `private` copy of the module.

    Parameters are inputs of the call, like the state, so their values are not in it. If the code needs its floats as
    Python's own, as for `math.exp(self.rate)`, they are constants and do show.
    """
    x, u = (torch.tensor([values], dtype=torch.float64, device="cpu") for values in map(_example, sizes))
    try:
        with torch.no_grad():
            _require_parameters_kept(call, private, x.clone(), u.clone())
            expected = call(module, x.clone(), u.clone())
        snapshot = private.snapshot
        with recording():
            tensors = {name: own.detach().clone() for name, own in snapshot.tensors.items()}
            tensors = {name: standing_for(snapshot.tensors[name], value) for name, value in tensors.items()}
            floats = {name: standing_for(own, x.new_tensor(own)) for name, own in snapshot.floats.items()}
            try:
                return _transcript(call, private, x.clone(), u.clone(), tensors | floats, expected)
            except Exception:
                if not floats:
                    raise
            private.assign(snapshot.floats)
            return _transcript(call, private, x.clone(), u.clone(), tensors, expected)
    except Unsupported:
        raise
    except Exception as error:  # whatever the code raises on an example, the plain loop may not meet, or will show
        raise Unsupported(f"fails on a single example ({type(error).__name__}: {error})") from None


def _require_parameters_kept(call: Call, private: Copy, x: Tensor, u: Tensor) -> None:
    """Refuse a plugin that edits a tensor of its own in place, before any call can harm the original's."""
    own = private.snapshot.tensors
    if own and private.snapshot.plugin_code:
        private.assign(clones := {name: standing_for(tensor, tensor.clone()) for name, tensor in own.items()})
        call(private.module, x, u)
        if not all(clone.equal(own[name]) or clone.isnan().any() for name, clone in clones.items()):
            raise Unsupported("changes its parameters in place")


@lru_cache
def _example(size: int) -> list[float]:
    """Return unequal positive numbers with a sum below 1, as those of states and controls are."""
    return [(0.55 + 0.4 * (0.618 * k % 1)) / size for k in range(1, size + 1)]


def _transcript(
    call: Call, private: Copy, x: Tensor, u: Tensor, parameters: Mapping[str, Tensor], expected: Tensor
) -> Transcript:
    private.assign(parameters)
    inputs = [x, u, *parameters.values()]
    writer = _Transcriber(inputs)
    with writer.active():
        result = call(private.module, x, u)
    writer.entries.append(writer.describe(result))
    if not (result.equal(expected) or torch.allclose(result, expected, _TOLERANCE, _TOLERANCE, equal_nan=True)):
        raise Unsupported("gives other results at each call, or for a copy of itself")
    if writer.may_have_own_backward:
        writer.entries.append(_backward_entries(call, private.module, inputs))
    return Transcript(tuple(writer.entries), writer.reads_trained_tensor, writer.rounds_to_float32)


def _backward_entries(call: Call, module: Any, inputs: Sequence[Tensor]) -> Hashable:
    """Return the entries of a call with its backward pass, which a hook or an `autograd.Function` has written."""
    writer = _Transcriber([tensor.requires_grad_() for tensor in inputs])
    try:
        with writer.active():
            gradients = torch.autograd.grad(call(module, *inputs[:2]).sum(), inputs, allow_unused=True)
        return *writer.entries, writer.describe(gradients)
    except Exception:  # the states may still compile, and a recording of the gradient will say what is wrong
        return tuple(writer.entries)
    finally:
        for tensor in inputs:
            tensor.requires_grad_(False)


class _Transcriber(OperatorMode):
    """A dispatch mode that writes down each operator. A tensor goes by the number of its storage, and its strides."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.entries: list[Hashable] = []
        self.reads_trained_tensor = self.rounds_to_float32 = self.may_have_own_backward = False
        self._numbers = {storage_of(tensor): k for k, tensor in enumerate(inputs)}
        self._varying = set(self._numbers)  # the storages that depend on the inputs
        self._held = list(inputs)  # holding each tensor keeps its storage's address from being used again
        self._reads_varying = False

    def is_traced(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._varying

    def notice(self, name: str) -> None:
        self.may_have_own_backward |= name == "register_hook"

    def describe(self, value: Any) -> Hashable:
        if isinstance(value, Tensor):
            key = storage_of(value)
            if key not in self._numbers:
                self._meet(value, key)
                self.reads_trained_tensor |= value.requires_grad
                whole = torch.empty(0, dtype=torch.uint8, device="cpu").set_(value.untyped_storage())
                self.entries.append(hashlib.blake2b(whole.numpy().data).digest())
            self._reads_varying |= key in self._varying
            return self._numbers[key], value.shape, value.stride(), value.storage_offset(), value.dtype
        if isinstance(value, (list, tuple)):
            return tuple([self.describe(item) for item in value])
        return repr(value)  # it tells 1 from 1.0 and 0.0 from -0.0, and makes NaN equal to itself

    def _meet(self, tensor: Tensor, key: int) -> None:
        self._numbers.setdefault(key, len(self._numbers))
        self._held.append(tensor)

    def _record(self, func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        self._reads_varying, is_differentiated = False, torch.is_grad_enabled()
        self.may_have_own_backward |= not is_differentiated  # as within an `autograd.Function`
        self.entries.append((func, is_differentiated, self.describe([*args, *kwargs.items()])))
        name = func.overloadpacket.__name__
        varies = self._reads_varying and name not in IGNORES_VALUES
        self.require_recordable(func, name, varies)
        result = func(*args, **kwargs)
        for tensor in tensors_in([result]):
            self._meet(tensor, key := storage_of(tensor))
            if varies:
                self._varying.add(key)
                self.rounds_to_float32 |= tensor.dtype is torch.float32
        return result
