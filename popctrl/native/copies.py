"""A private copy of a model, which takes other parameters while the model that others see stays as it is.

Only what leads to a parameter is copied, and the rest is shared. `copy.deepcopy` would take far longer, refuse a
tensor that has a gradient, and leave a closure pointing at the original.
"""

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

from torch import Tensor, nn

from popctrl.core.overrides import names_in
from popctrl.native.snapshot import LIBRARIES, Snapshot, package_of

_IMMUTABLE = (tuple, MethodType, partial, FunctionType)


def in_cells(cells: Iterable[CellType]) -> Iterator[Any]:
    """Yield the values that a function's closure holds."""
    for cell in cells:
        try:
            yield cell.cell_contents
        except ValueError:  # a name that has no value yet
            yield None


def _named_globals(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a plugin's function names. Those of a library hold no model."""
    if package_of(function) in LIBRARIES or package_of(function) == "popctrl":
        return {}
    return {name: function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__}


def captured(function: FunctionType) -> list[Any]:
    """Return what a function holds in its closure and its defaults, and the globals that it names."""
    return [*in_cells(function.__closure__ or ()), function.__defaults__, *_named_globals(function).values()]


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    return captured(value) if isinstance(value, FunctionType) else [getattr(value, "__dict__", None)]


def holders(root: nn.Module, snapshot: Snapshot) -> set[int]:
    """Return the ids of the objects through which one of the module's parameters can be reached."""
    parents: dict[int, list[int]] = defaultdict(list)
    waiting, seen = [root], {id(root)}
    while waiting:
        value = waiting.pop()
        for part in _parts(value):
            if id(part) in snapshot.containers or isinstance(part, _IMMUTABLE):
                parents[id(part)].append(id(value))
                waiting += [part] * (id(part) not in seen)
                seen.add(id(part))
    found, rising = set[int](), [id(parameter.container) for parameter in snapshot.parameters.values()]
    while rising:
        if (key := rising.pop()) not in found:
            found.add(key)
            rising += parents[key]
    return found


class Copy:
    """`module` behaves as the original does, but `assign` changes its parameters alone."""

    def __init__(self, original: nn.Module, snapshot: Snapshot, holders: set[int]) -> None:
        self.snapshot, self._holders = snapshot, holders
        self._copies: dict[int, Any] = {}
        self.module: Any = self._of(original)

    def assign(self, values: Mapping[str, Tensor | float]) -> None:
        for name, value in values.items():
            parameter = self.snapshot.parameters[name]
            self._of(parameter.container)[parameter.key] = value

    def _of(self, value: Any) -> Any:
        if id(value) not in self._holders:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = self._new(value)
        return self._copies[id(value)]

    def _new(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple.__new__(type(value), map(self._of, value))
        if isinstance(value, MethodType):
            return MethodType(self._of(value.__func__), self._of(value.__self__))
        if isinstance(value, partial):
            return partial(self._of(value.func), *self._of(value.args), **self._of(value.keywords))
        if isinstance(value, FunctionType):
            return self._function(value)
        # The copy is registered before it is filled, as its parts may lead back to it.
        new = object.__new__(type(value)) if isinstance(value, nn.Module) else copy.copy(value)
        self._copies[id(value)] = new
        if isinstance(value, dict | list):
            self._fill(new, value)
        else:
            self._copies[id(vars(value))] = vars(new)
            vars(new).update(vars(value))
            self._fill(vars(new), vars(value))
        return new

    def _fill(self, new: Any, original: Any) -> None:
        for key, part in list(original.items() if isinstance(original, dict) else enumerate(original)):
            if id(part) in self._holders:
                new[key] = self._of(part)

    def _function(self, function: FunctionType) -> FunctionType:
        """Return the function with the copy in the place of the original, as in `lambda x: self.rate * x`."""
        named = {name: value for name, value in _named_globals(function).items() if id(value) in self._holders}
        cells = function.__closure__ or ()
        moved = {k: value for k, value in enumerate(in_cells(cells)) if id(value) in self._holders}
        closure = tuple(CellType() if k in moved else cell for k, cell in enumerate(cells))
        space = dict(function.__globals__) if named else function.__globals__
        new = self._copies[id(function)] = FunctionType(function.__code__, space, function.__name__, None, closure)
        new.__defaults__, new.__kwdefaults__ = self._of(function.__defaults__), function.__kwdefaults__
        space.update({name: self._of(value) for name, value in named.items()})
        for k, value in moved.items():
            closure[k].cell_contents = self._of(value)
        return new
