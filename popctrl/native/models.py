"""What is known of each module that compiled code is made from: its snapshot, and the transcripts of its calls."""

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from types import MethodType, NoneType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from popctrl.core.randomness import seeded
from popctrl.native.checking import is_due, now
from popctrl.native.copies import Copy, holders
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Kernel
from popctrl.native.scalars import standing_for
from popctrl.native.snapshot import Snapshot
from popctrl.native.transcript import Sizes, Transcript, transcribe

Module = TypeVar("Module", bound=nn.Module)
Method = Callable[..., Tensor] | None  # a function that takes the module first, or None for a call of the module
KEEPS_STATE = "changes its own attributes, or a global, when it is called"
_MOST_CHANGES = 32  # of a model's constants; each may cost a compilation
_CONSTANTS, _SEQUENCES = (str, int, float, NoneType, type, Kernel), (tuple, list)
LOCK = threading.RLock()  # one thread at a time records, or seeds the global generators for that


@dataclass(frozen=True)
class _Comparison:
    """A call's transcript with a token that equal ones share, or else the reason why there is none."""

    time: int
    transcript: Transcript | str
    token: int


@dataclass(eq=False)
class Model:
    """A module's current snapshot, and the `values` of its parameters, in which the floats share the name "".

    `token` is equal for modules whose attributes differ in their parameters alone.
    """

    snapshot: Snapshot
    token: int
    values: dict[str, Tensor]
    comparisons: dict[tuple[Method, Sizes], _Comparison] = field(default_factory=dict)
    changes: int = 0
    refusal: str | None = None  # why the module is never compiled, whatever changes in it
    _holders: set[int] | None = None

    @property
    def transcripts(self) -> list[Transcript]:
        return [each.transcript for each in list(self.comparisons.values()) if not isinstance(each.transcript, str)]

    def copy_of(self, module: nn.Module) -> Copy:
        """Return a private copy of the module, whose model this is."""
        if self._holders is None:
            self._holders = holders(module, self.snapshot)
        return Copy(module, self.snapshot, self._holders)

    def count_change(self) -> None:
        self.changes += 1
        if self.changes > _MOST_CHANGES:
            advice = "Keep what varies in a float or a tensor among its attributes"
            self.refusal = self.refusal or f"has constants that keep changing. {advice}"


_models: "weakref.WeakKeyDictionary[nn.Module, Model]" = weakref.WeakKeyDictionary()
_mentioned: "weakref.WeakKeyDictionary[nn.Module, set[str]]" = weakref.WeakKeyDictionary()
_counter = itertools.count()


@lru_cache(maxsize=512)
def _token(signature: Hashable) -> int:
    return next(_counter)


def model_of(module: nn.Module) -> Model:
    """Return the module's current `Model`, even if it cannot be compiled."""
    known = _models.get(module)
    if known is not None and known.snapshot.kind is type(module) and known.snapshot.is_current():
        return known
    snapshot = Snapshot(module)
    floats = torch.tensor(list(snapshot.floats.values()), dtype=torch.float64, device="cpu")
    model = Model(snapshot, _token(snapshot.signature), snapshot.tensors | {"": floats})
    if known is not None:
        model.changes, model.refusal = known.changes, known.refusal
        if model.token != known.token:
            model.count_change()
        elif not snapshot.plugin_code:  # our own code reads its parameters from its attributes alone
            model.comparisons = known.comparisons
    _models[module] = model
    return model


def compared(module: nn.Module, method: Method, sizes: Sizes) -> tuple[Model, int]:
    """Return the module's model, and a token for what the method computes now. Raise `Unsupported` if there is none.

    Code is kept under the tokens of both, so a model that has been edited never meets its old code.
    """
    # A call may change a model once, by working out a value on first use. If it does so again, it keeps a state.
    for _ in range(2):
        model = model_of(module)
        if reason := model.refusal or model.snapshot.refusal:
            raise Unsupported(reason)
        found = model.comparisons.get((method, sizes))
        if found is None or is_due(found.time, bool(model.snapshot.plugin_code)):
            found = _compare(module, model, method, sizes)
            if not model.snapshot.is_current():
                continue
        if isinstance(found.transcript, str):
            raise Unsupported(found.transcript)
        return model, found.token
    refuse(module, KEEPS_STATE)
    raise Unsupported(KEEPS_STATE)


def _compare(module: nn.Module, model: Model, method: Method, sizes: Sizes) -> _Comparison:
    before, time = model.comparisons.get((method, sizes)), now()
    may_draw = before is None or isinstance(before.transcript, str)
    try:
        with LOCK, seeded(0, "recording") if may_draw else nullcontext():
            transcript = transcribe(method or type(module).__call__, module, model.copy_of(module), sizes)
        found = _Comparison(time, transcript, _token(transcript))
    except Unsupported as refusal:
        found = _Comparison(time, str(refusal), -1)
    if before is not None and before.token != found.token:
        model.count_change()
    model.comparisons[method, sizes] = found
    return found


def refuse(module: nn.Module, reason: str) -> None:
    """Have the module run in plain torch from now on. `reason` is the rest of a sentence that begins with "it"."""
    model_of(module).refusal = reason


def assign(private: Copy, values: Mapping[str, Tensor]) -> None:
    """Give a copy these parameters, in such a way that no code of the model can edit the caller's tensors."""
    own = private.snapshot.parameters
    private.assign({name: standing_for(own[name].value, value.clone()) for name, value in values.items()})


def with_parameters(module: Module, values: Mapping[str, Tensor]) -> Module:
    """Return a private copy of the module that has these parameters, or the module itself if there are none."""
    if not values:
        return module
    private = model_of(module).copy_of(module)
    assign(private, values)
    return private.module


def is_first_mention(module: nn.Module, reason: str) -> bool:
    """Return True only at the first call with this module and reason, so that a note is given once."""
    mentioned = _mentioned.setdefault(module, set())
    is_new = reason not in mentioned
    mentioned.add(reason)
    return is_new


def parameter_name(owner: int, name: str) -> str:
    """Return the name of the input that holds a parameter of the `owner`-th module."""
    return f"{owner}:{name}"


def calls_and_key(subject: Any, calls: list[tuple[nn.Module, Method]]) -> Hashable:
    """Add the modules and their methods within `subject` to the list, and return a cache key for all of it."""
    if isinstance(subject, _CONSTANTS):
        return type(subject), subject
    if isinstance(subject, _SEQUENCES):
        return tuple([calls_and_key(item, calls) for item in subject])
    module, method = (subject.__self__, subject.__func__) if isinstance(subject, MethodType) else (subject, None)
    if not isinstance(module, nn.Module):
        # A plain function may be made anew for each step, and would be compiled as often.
        raise Unsupported(f"rests on a {type(subject).__name__}, which is no torch module")
    calls.append((module, method))
    return method, [other for other, _ in calls].index(module)


def on_copies(subject: Any, copies: Mapping[nn.Module, Copy]) -> Any:
    """Return `subject` with each module within it replaced by its copy."""
    if isinstance(subject, list | tuple):
        return [on_copies(item, copies) for item in subject]
    if isinstance(subject, MethodType):
        return MethodType(subject.__func__, on_copies(subject.__self__, copies))
    return copies[subject].module if isinstance(subject, nn.Module) else subject
