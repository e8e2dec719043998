"""Calling a user's code without leaving a trace: on a copy, and with all else that it may change put back."""

import copy
import random
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from popctrl.core.copying import copy_of
from popctrl.core.notes import muted
from popctrl.core.randomness import global_state, is_same_global_state, set_global_state
from popctrl.core.torch_internals import MEMBER_DICTS
from popctrl.probes.subclasses import is_users_class

Subject = TypeVar("Subject")
_MOST_ITEMS = 100  # of a container, whose items are then searched too
_MOST_NUMBERS = 100_000  # a larger array is taken for data, which no call changes
_DEEPEST = 12


def contents(value: Any, depth: int = _DEEPEST) -> Any:
    """Return plain data that is equal for equal numbers, arrays, weights and containers of those."""
    if isinstance(value, Tensor) and _is_dense(value):
        return value.shape, value.detach().cpu().double().numpy().tobytes()
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, nn.Module):
        value = list(value.parameters())
    if isinstance(value, dict | list | tuple | set | deque) and depth:
        return [contents(item, depth - 1) for item in (value.items() if isinstance(value, dict) else value)]
    return repr(value) if isinstance(value, int | float | str | np.generic | None) else id(value)


@dataclass(frozen=True)
class _Place:
    """Something that a call may change, with the way to tell whether it has, and the way to undo that."""

    has_changed: Callable[[], bool]
    restore: Callable[[], object]
    is_generator: bool = False


class Surroundings:
    """All that a subject's code can change, as it is now: attributes, closures, globals, and random generators."""

    def __init__(self, subject: object) -> None:
        self._subject = subject
        self._places: list[_Place] = []
        self._seen: dict[int, object] = {}
        self._packages: set[str] = set()  # those in which the user's code lies; no library's objects are touched
        self._watch(global_state, set_global_state, is_generator=True, same=is_same_global_state)
        self._visit(subject, _DEEPEST, is_held=True)

    def renewed(self) -> "Surroundings":
        """Return the same subject's surroundings as they are by now."""
        return Surroundings(self._subject)

    def has_changed(self) -> bool:
        return any(place.has_changed() for place in self._places)

    def has_drawn(self) -> bool:
        """Return whether random numbers have been drawn."""
        return any(place.has_changed() for place in self._places if place.is_generator)

    def holds(self, kinds: tuple[type, ...]) -> object | None:
        """Return an object of one of these kinds that the subject's code can reach, if there is one."""
        return next((value for value in self._seen.values() if isinstance(value, kinds)), None)

    def restore(self, only_generators: bool = False) -> None:
        for place in self._places:
            if (place.is_generator or not only_generators) and place.has_changed():
                place.restore()

    def _watch(
        self,
        read: Callable[[], Any],
        write: Callable[[Any], object],
        is_generator: bool = False,
        same: Callable[[Any, Any], bool] = lambda a, b: contents(a) == contents(b),
    ) -> None:
        before = read()
        self._places.append(_Place(lambda: not same(read(), before), lambda: write(before), is_generator))

    def _visit(self, value: Any, depth: int, is_held: bool = False) -> None:
        """Watch a value and its parts. `is_held` says that the subject holds it, and that no code only names it."""
        if isinstance(value, int | float | str | None) or id(value) in self._seen or not depth:
            return
        self._seen[id(value)] = value
        parts: list[Any] = []
        if isinstance(value, dict | list | set | deque | tuple):
            parts = self._container(value)
        elif isinstance(value, Tensor | np.ndarray):
            self._array(value)
        elif isinstance(value, MethodType):
            parts = [value.__func__, value.__self__]
        elif isinstance(value, FunctionType | type):
            parts, is_held = self._code(value, is_held), False
        elif not self._generator(value):
            is_open = isinstance(value, SimpleNamespace | Namespace) or (is_held and isinstance(value, nn.Module))
            if is_open or _package(type(value)) in self._packages:
                parts = [type(value), getattr(value, "__dict__", None)]
        for part in parts:
            self._visit(part, depth - 1, is_held)

    def _container(self, value: Any) -> list[Any]:
        def read() -> list[Any]:
            return [*value, *value.values()] if isinstance(value, dict) else list(value)

        def write(items: list[Any]) -> None:
            value.clear()
            if isinstance(value, dict):
                value.update(dict(zip(items[: len(items) // 2], items[len(items) // 2 :], strict=True)))
            else:
                (value.update if isinstance(value, set) else value.extend)(items)

        if not isinstance(value, tuple):
            self._watch(read, write, same=_are_identical)
        is_searched = len(value) <= _MOST_ITEMS or (isinstance(value, dict) and MEMBER_DICTS[0] in value)
        return read() if is_searched else []

    def _array(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            if value.size <= _MOST_NUMBERS:
                self._watch(value.copy, lambda before: np.copyto(value, before))
        elif _is_dense(value) and not value.is_complex() and value.numel() <= _MOST_NUMBERS:
            self._watch(value.detach().clone, value.detach().copy_)

    def _generator(self, value: Any) -> bool:
        """Watch the value if it is a random generator, and return whether it is."""
        if isinstance(value, np.random.Generator):
            self._watch(lambda: value.bit_generator.state, lambda s: setattr(value.bit_generator, "state", s), True)
        elif isinstance(value, np.random.RandomState | torch.Generator):
            self._watch(value.get_state, value.set_state, True)
        elif type(value) is random.Random:
            self._watch(value.getstate, value.setstate, True)
        else:
            return False
        return True

    def _code(self, value: Any, is_held: bool) -> list[Any]:
        """Watch the names that a user's class or function can assign, and return what they stand for."""
        if is_held and is_users_class(value):
            self._packages.add(_package(value))
        if _package(value) not in self._packages:
            return []
        if isinstance(value, type):
            members = {name: item for name, item in vars(value).items() if name[:2] != "__" or name == "__call__"}
            for name in members:
                self._name(lambda name=name: vars(value).get(name), lambda old, name=name: setattr(value, name, old))
            return [*value.__bases__, *(getattr(item, "__func__", item) for item in members.values())]
        found = [value.__defaults__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # the name has no value yet
                found.append(cell.cell_contents)
                self._name(lambda c=cell: c.cell_contents, lambda old, c=cell: setattr(c, "cell_contents", old))
        space = value.__globals__
        for name in space.keys() & value.__code__.co_names:
            found.append(space[name])
            self._name(lambda name=name: space.get(name), lambda old, name=name: space.update({name: old}))
        return found

    def _name(self, read: Callable[..., Any], write: Callable[..., object]) -> None:
        self._watch(read, write, same=lambda a, b: a is b)


def _is_dense(tensor: Tensor) -> bool:
    return not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided


def _package(code: Any) -> str:
    return (code.__module__ or "").partition(".")[0]


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


@contextmanager
def isolated(subject: Subject, may_share: bool = True) -> Iterator[tuple[Subject, Surroundings]]:
    """Yield a copy of the subject with its surroundings, which are put back at the end. The block raises no notes.

    Unless the copy `may_share` what cannot be copied, such as an open file, a subject that holds any raises an error.
    """
    with torch.inference_mode(False), torch.no_grad(), muted():
        twin = copy_of(subject) if may_share else copy.deepcopy(subject)
        surroundings = Surroundings(twin)
        try:
            yield twin, surroundings
        finally:
            surroundings.restore()
