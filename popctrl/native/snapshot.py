"""All that a model can read, so that compiled code never outlives what it was compiled from.

Floats among its modules' attributes, and float64 tensors wherever they can be replaced, are parameters: compiled code
reads them at each call. Everything else is a constant, and part of the signature under which code is kept. That takes
in lists, arrays, other objects, class attributes, closures, and the globals that the model's functions name.
"""

import operator
import sys
import weakref
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from popctrl.core.overrides import package_of_code
from popctrl.core.torch_internals import GLOBAL_MODULE_HOOKS, HOOK_DICTS, MEMBER_DICTS
from popctrl.native.graph import Unsupported

_MOST_ITEMS = 20_000
_LIBRARIES = frozenset({"torch", "numpy", "scipy", *sys.stdlib_module_names}) - {"__main__"}
_PLAIN = (type(None), bool, int, str, bytes, complex, range, torch.dtype, torch.device)
_IGNORED = frozenset(vars(nn.Module())) - {*MEMBER_DICTS, *HOOK_DICTS, "training"}  # no call reads these


class Unread:
    """The base class of objects that a model holds, but that no call of the model reads. A snapshot skips them."""


class _Same:
    """Stands for an object in a signature, by identity. It keeps the object, so that its address is not used again."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


@dataclass(frozen=True)
class Parameter:
    """Where a parameter is kept, as `container[key]`, and its value when the snapshot was taken."""

    container: Any
    key: Any
    value: Tensor | float


def _package(value: object) -> str:
    return str(getattr(value, "__module__", None) or "builtins").partition(".")[0]


def _names_in(code: CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names_in(constant))
    return list(dict.fromkeys([*code.co_names, *inner]))


def _contents(array: Any) -> tuple[Any, ...]:
    values = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
    return values.shape, str(values.dtype), values.tobytes(), getattr(array, "requires_grad", False)


def in_cells(cells: Iterable[Any]) -> Iterator[Any]:
    """Yield the values that a function's closure holds."""
    for cell in cells:
        try:
            yield cell.cell_contents
        except ValueError:  # a name that has no value yet
            yield None


class Snapshot:
    """The parameters and the signature of one module, as it is now. A parameter's name is its path: `layer.weight`."""

    def __init__(self, root: nn.Module) -> None:
        self.parameters: dict[str, Parameter] = {}
        self.fixed_tensors: list[Tensor] = []
        self._views: list[Collection[Any]] = []
        self._readers: list[Callable[[], Iterable[Any]]] = []
        self._arrays: list[tuple[Any, tuple[Any, ...]]] = []
        self._seen: dict[int, int] = {}
        self._items = 0
        self.signature = self._visit(root, ""), self._visit(tuple(GLOBAL_MODULE_HOOKS), "global hooks.")
        self._lengths = list(map(len, self._views))
        self._held = list(chain(*self._views, *(read() for read in self._readers)))
        self.floats = {name: p.value for name, p in self.parameters.items() if not isinstance(p.value, Tensor)}
        self.tensors = {name: p.value for name, p in self.parameters.items() if isinstance(p.value, Tensor)}

    def is_current(self) -> bool:
        """Return whether every place that was read still holds the very same object. This is quick."""
        if list(map(len, self._views)) != self._lengths:
            return False
        now = chain.from_iterable([*self._views, *[read() for read in self._readers]] if self._readers else self._views)
        if not all(map(operator.is_, now, self._held)):
            return False
        return not self._arrays or all(_contents(array) == before for array, before in self._arrays)

    @contextmanager
    def replaced(self, values: Mapping[str, Tensor]) -> Iterator[None]:
        """Give the model these parameters for the length of the block."""
        try:
            for name, value in values.items():
                self.parameters[name].container[self.parameters[name].key] = value
            yield
            for name, value in values.items():
                if self.parameters[name].container[self.parameters[name].key] is not value:
                    raise Unsupported(f"assigns to its attribute {name} when it is called")
        finally:
            for parameter in map(self.parameters.__getitem__, values):
                parameter.container[parameter.key] = parameter.value

    def _watch(self, view: Collection[Any]) -> list[Any]:
        """Have `is_current` compare the items of this container, or of this live view of one. Return them."""
        self._views.append(view)
        return list(view)

    def _watch_through(self, read: Callable[[], Iterable[Any]]) -> list[Any]:
        """Have `is_current` compare what this function returns, which is always equally many objects. Return them."""
        self._readers.append(read)
        return list(read())

    def _visit(self, value: Any, path: str) -> Hashable:
        """Return the signature of a value, while collecting its parameters and watching its parts."""
        self._items += 1
        if self._items > _MOST_ITEMS:
            raise Unsupported(f"holds over {_MOST_ITEMS:,} objects, too many to watch for changes")
        if isinstance(value, Unread):
            return None
        if isinstance(value, _PLAIN):
            return _Same(type(value)), value
        if isinstance(value, float | np.generic):
            return _Same(type(value)), repr(value)
        if isinstance(value, tuple | frozenset):
            return type(value), *(self._visit(item, f"{path}{k}.") for k, item in enumerate(value))
        if id(value) in self._seen:
            return "as before", self._seen[id(value)]
        self._seen[id(value)] = len(self._seen)
        if isinstance(value, dict | list):
            return type(value), self._entries(value, path)
        if isinstance(value, set | deque):
            return type(value), self._visit(tuple(self._watch(value)), path)
        if not isinstance(value, type) and hasattr(type(value), "__array__"):
            self.fixed_tensors += [value] * isinstance(value, Tensor)
            self._arrays.append((value, _contents(value)))
            return self._arrays[-1][1]
        if isinstance(value, type | FunctionType | MethodType | partial):
            return self._code(value, path)
        return self._object(value, path)

    def _entries(self, container: Any, path: str, of_module: bool = False) -> Hashable:
        is_dict = isinstance(container, dict)
        if is_dict and not of_module and container:
            self._watch(container.keys())
        self._watch(container.values() if is_dict else container)
        signature: list[Hashable] = []
        for key, value in list(container.items() if is_dict else enumerate(container)):
            is_tensor = type(value) in (Tensor, nn.Parameter) and value.dtype == torch.float64 and value.is_cpu
            if is_tensor or (of_module and type(value) in (float, np.float64)):
                self.parameters[f"{path}{key}"] = Parameter(container, key, value)
                signature.append((key, tuple(value.shape) if is_tensor else float))
            elif of_module and key in MEMBER_DICTS:
                signature.append((key, self._entries(value, path, of_module=True)))
            elif not (of_module and key in _IGNORED):
                signature.append((key, self._visit(value, f"{path}{key}.")))
        return tuple(signature)

    def _object(self, value: Any, path: str) -> Hashable:
        is_open = _package(type(value)) not in _LIBRARIES or isinstance(value, nn.Module | SimpleNamespace)
        if not is_open:
            return _Same(value)
        if isinstance(value, nn.Module):  # its `__class__` can be assigned to, as a notebook's autoreload does
            module = weakref.ref(value)
            self._watch_through(lambda: [type(module())])
        slots = [name for cls in type(value).__mro__ for name in getattr(cls, "__slots__", ())]
        held = self._watch_through(lambda: [getattr(value, name, None) for name in slots]) if slots else []
        attributes = self._entries(getattr(value, "__dict__", {}), path, isinstance(value, nn.Module))
        return self._visit(type(value), f"{path}class."), attributes, self._visit(tuple(held), path)

    def _code(self, value: Any, path: str) -> Hashable:
        if isinstance(value, partial):
            return self._visit((value.func, value.args, value.keywords), path)
        if isinstance(value, MethodType):
            return self._visit((value.__func__, value.__self__), path)
        # Our own modules' classes are watched like a user's, as a user may assign a method to one.
        is_module = isinstance(value, type) and issubclass(value, nn.Module)
        packages = {_package(value), package_of_code(value) or _package(value)}
        if packages <= _LIBRARIES or (packages - _LIBRARIES == {"popctrl"} and not is_module):
            return _Same(value), _Same(getattr(value, "forward", None))
        if isinstance(value, type):
            members = self._watch(vars(value).values())
            called = [m.fget if isinstance(m, property) else getattr(m, "__func__", m) for m in members]
            # What only the constructor reads has ended up in the attributes.
            used = [m for name, m in zip(vars(value), called, strict=True) if name[:2] != "__" or name == "__call__"]
            return _Same(value), self._visit((*used, *value.__bases__), path)
        names = _names_in(value.__code__)
        held = self._watch_through(partial(in_cells, value.__closure__)) if value.__closure__ else []
        defaults = value.__defaults__, value.__kwdefaults__
        return _Same(value.__code__), self._visit((*held, defaults), path), self._named(value.__globals__, names, path)

    def _named(self, space: dict[str, Any], names: list[str], path: str) -> Hashable:
        """Return the signature of the globals of these names, also within the user's modules among them."""
        present = [name for name in names if name in space]
        signature = []
        for name, value in zip(
            present, self._watch_through(partial(map, space.get, present)) if present else [], strict=True
        ):
            is_users = isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES
            if is_users and vars(value) is not space and name not in path.split("."):
                signature.append(self._named(vars(value), names, f"{path}{name}."))
            else:
                signature.append(self._visit(value, f"{path}{name}."))
        return tuple(signature)
