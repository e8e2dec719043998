"""A cache of the snapshot of each module that compiled code is made from, renewed whenever the module changes."""

import itertools
import weakref
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from popctrl.native.graph import Unsupported
from popctrl.native.snapshot import Snapshot

_MOST_CHANGES = 32  # of a model's constants; each may cost a compilation


@dataclass(eq=False)
class Model:
    """A module's current snapshot, and the `values` of its parameters, in which the floats share the name "".

    `token` is equal for modules that differ in their parameters alone, and so can share compiled code.
    """

    snapshot: Snapshot
    token: int
    values: dict[str, Tensor]
    changes: int = 0
    refusal: str | None = None  # why the module is never compiled, whatever changes in it


_models: "weakref.WeakKeyDictionary[nn.Module, Model]" = weakref.WeakKeyDictionary()
_mentioned: "weakref.WeakKeyDictionary[nn.Module, set[str]]" = weakref.WeakKeyDictionary()
_counter = itertools.count()


@lru_cache(maxsize=256)
def _token(signature: Hashable) -> int:
    return next(_counter)


def model_of(module: nn.Module) -> Model:
    """Return the module's current `Model`. Raise `Unsupported` if it has been refused for good."""
    known = _models.get(module)
    if known is not None and known.refusal is not None:
        raise Unsupported(known.refusal)
    if known is not None and known.snapshot.is_current():
        return known
    snapshot = Snapshot(module)
    floats = torch.tensor(list(snapshot.floats.values()), dtype=torch.float64, device="cpu")
    model = _models[module] = Model(snapshot, _token(snapshot.signature), snapshot.tensors | {"": floats})
    if known is not None:
        model.changes = known.changes + (model.token != known.token)
    if model.changes > _MOST_CHANGES:
        model.refusal = "has constants that keep changing. Keep what varies in a float or a tensor among its attributes"
    return model


def snapshot_of(module: nn.Module) -> Snapshot:
    """Return the module's current snapshot, even if the module cannot be compiled."""
    known = _models.get(module)
    return known.snapshot if known is not None and known.snapshot.is_current() else Snapshot(module)


def with_parameters(module: nn.Module, values: Mapping[str, Tensor]) -> AbstractContextManager[None]:
    """Return a context within which the module has these parameters. Code compiled from it stays valid."""
    return snapshot_of(module).replaced(values) if values else nullcontext()


def is_first_mention(module: nn.Module, reason: str) -> bool:
    """Return True only at the first call with this module and reason, so that a note is given once."""
    mentioned = _mentioned.setdefault(module, set())
    is_new = reason not in mentioned
    mentioned.add(reason)
    return is_new


def parameter_name(owner: int, name: str) -> str:
    """Return the name of the input that holds a parameter of the `owner`-th module."""
    return f"{owner}:{name}"


def modules_and_key(subject: Any, modules: list[nn.Module]) -> Hashable:
    """Add the modules within `subject` to the list, and return a cache key for the rest of it."""
    if isinstance(subject, list | tuple):
        return tuple([modules_and_key(item, modules) for item in subject])
    if isinstance(subject, nn.Module):
        if subject not in modules:
            modules.append(subject)
        return nn.Module, modules.index(subject)
    if isinstance(subject, MethodType) and isinstance(subject.__self__, nn.Module):
        return subject.__func__, modules_and_key(subject.__self__, modules)
    if isinstance(subject, bool | int | float | str | None):
        return type(subject).__name__, subject
    # A plain function may be made anew for each step, and would be compiled as often.
    raise Unsupported(f"rests on a {type(subject).__name__}, which is no torch module")
