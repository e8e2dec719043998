"""A model's attributes, split into parameters and constants, with a quick test of whether any has changed.

Floats among its modules' attributes, and float64 tensors wherever they can be replaced, are parameters: compiled code
reads them at each call. The other attributes are constants, and part of the signature under which code is kept. What
a model reads elsewhere, such as a global, is left to its `transcript`.
"""

import operator
import sys
from collections import deque
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from popctrl.core.overrides import package_of_code
from popctrl.core.torch_internals import GLOBAL_MODULE_HOOKS, HOOK_DICTS, MEMBER_DICTS
from popctrl.native.scalars import PLAIN_TYPES

LIBRARIES = frozenset({"torch", "numpy", "scipy", *sys.stdlib_module_names}) - {"__main__"}
_MOST_ITEMS = 20_000
_PLAIN = (type(None), bool, int, str, bytes, complex, range, torch.dtype, torch.device)
_IGNORED = frozenset(vars(nn.Module())) - {*MEMBER_DICTS, *HOOK_DICTS, "training"}  # no call reads these
_code_of = operator.attrgetter("__code__")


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


def package_of(value: object) -> str:
    """Return the package in which a class, a function or an object's class was written."""
    return package_of_code(value) or str(getattr(value, "__module__", None) or "builtins").partition(".")[0]


def _contents(array: Any) -> tuple[Any, ...]:
    values = array.detach().cpu().numpy() if isinstance(array, Tensor) else np.asarray(array)
    return values.shape, str(values.dtype), values.tobytes(), getattr(array, "requires_grad", False)


class Snapshot:
    """The parameters and the signature of one module, as it is now. A parameter's name is its path: `layer.weight`.

    Attributes:
        containers: the ids of the dicts, lists and objects that were looked into.
        plugin_code: the classes and callables within it that are neither popctrl's nor a library's.
        refusal: why the module cannot be compiled, if a part of it cannot be watched.
    """

    def __init__(self, root: object) -> None:
        self.parameters: dict[str, Parameter] = {}
        self.containers: set[int] = set()
        self.plugin_code: list[Any] = []
        self.refusal: str | None = None
        self._views: list[Collection[Any]] = []
        self._functions: list[FunctionType] = []
        self._arrays: list[tuple[Any, tuple[Any, ...]]] = []
        self._seen: dict[int, int] = {}
        self._items = 0
        self.kind = type(root)
        self.signature = self._visit(root, ""), self._visit(tuple(GLOBAL_MODULE_HOOKS), "global hooks.")
        self._lengths = list(map(len, self._views))
        self._held = list(chain(*self._views, map(_code_of, self._functions)))
        self.floats = {name: p.value for name, p in self.parameters.items() if not isinstance(p.value, Tensor)}
        self.tensors = {name: p.value for name, p in self.parameters.items() if isinstance(p.value, Tensor)}

    def is_current(self) -> bool:
        """Return whether every place that was read still holds the very same object. This is quick."""
        if list(map(len, self._views)) != self._lengths:
            return False
        if not all(map(operator.is_, chain(*self._views, map(_code_of, self._functions)), self._held)):
            return False
        return not self._arrays or all(_contents(array) == before for array, before in self._arrays)

    def _watch(self, view: Collection[Any]) -> list[Any]:
        """Have `is_current` compare the items of this container, or of this live view of one. Return them."""
        self._views.append(view)
        return list(view)

    def _visit(self, value: Any, path: str) -> Hashable:
        """Return the signature of a value, while collecting its parameters and watching its parts."""
        self._items += 1
        if self._items > _MOST_ITEMS:
            self.refusal = f"holds over {_MOST_ITEMS:,} objects, too many to watch for changes"
        elif isinstance(value, torch.jit.ScriptModule):
            self.refusal = "holds a TorchScript module, whose weights cannot be watched for changes"
        else:
            try:
                return self._signature(value, path)
            except Exception as error:  # a model may hold anything, and the plain loop does not mind
                self.refusal = f"holds a {type(value).__name__} that cannot be watched for changes ({error})"
        return None

    def _signature(self, value: Any, path: str) -> Hashable:
        if isinstance(value, Unread):
            return None
        if isinstance(value, _PLAIN):
            return _Same(type(value)), value
        if isinstance(value, float | np.generic):
            return _Same(type(value)), repr(value)
        if isinstance(value, tuple | frozenset):
            return type(value), *(self._visit(item, f"{path}{k}.") for k, item in enumerate(value))
        if isinstance(value, partial):
            return self._visit((value.func, value.args, value.keywords), path)
        if isinstance(value, MethodType):
            return self._visit((value.__func__, value.__self__), path)
        if id(value) in self._seen:
            return "as before", self._seen[id(value)]
        self._seen[id(value)] = len(self._seen)
        if isinstance(value, dict | list):
            return type(value), self._entries(value, path)
        if isinstance(value, set | deque):
            return type(value), self._visit(tuple(self._watch(value)), path)
        if isinstance(value, type):
            return self._class(value)
        if hasattr(type(value), "__array__"):
            self._arrays.append((value, _contents(value)))
            return self._arrays[-1][1]
        if isinstance(value, FunctionType):
            return self._function(value)
        return self._object(value, path)

    def _entries(self, container: Any, path: str, of_module: bool = False) -> Hashable:
        is_dict = isinstance(container, dict)
        if is_dict and not of_module and container:
            self._watch(container.keys())
        self._watch(container.values() if is_dict else container)
        self.containers.add(id(container))
        signature: list[Hashable] = []
        for key, value in list(container.items() if is_dict else enumerate(container)):
            is_tensor = type(value) in PLAIN_TYPES and value.dtype == torch.float64 and value.is_cpu
            if (is_tensor and value.layout is torch.strided) or (of_module and type(value) in (float, np.float64)):
                self.parameters[f"{path}{key}"] = Parameter(container, key, value)
                signature.append((key, tuple(value.shape) if is_tensor else float))
            elif of_module and key in MEMBER_DICTS:
                signature.append((key, self._entries(value, path, of_module=True)))
            elif not (of_module and key in _IGNORED):
                signature.append((key, self._visit(value, f"{path}{key}.")))
        return tuple(signature)

    def _object(self, value: Any, path: str) -> Hashable:
        if package_of(type(value)) in LIBRARIES and not isinstance(value, nn.Module | SimpleNamespace):
            if callable(value) and not isinstance(value, BuiltinFunctionType | np.ufunc):
                self.plugin_code.append(value)  # a wrapper, such as that of `lru_cache`, may hide any code
            return _Same(value)
        self.containers.add(id(value))
        attributes = (
            self._entries(vars(value), path, isinstance(value, nn.Module)) if hasattr(value, "__dict__") else ()
        )
        return self._visit(type(value), path), attributes

    def _class(self, cls: type) -> Hashable:
        """Return the signature of a class. Our own modules' are watched too, as a user may assign a method to one."""
        package = package_of(cls)
        if package in LIBRARIES or (package == "popctrl" and not issubclass(cls, nn.Module)):
            return _Same(cls)
        self.plugin_code += [cls] * (package != "popctrl")
        self._watch(vars(cls).values())
        used = [member for name, member in list(vars(cls).items()) if name[:2] != "__" or name == "__call__"]
        members = [self._function(member) if isinstance(member, FunctionType) else _Same(member) for member in used]
        return _Same(cls), *members, self._visit(cls.__bases__, "")

    def _function(self, function: FunctionType) -> Hashable:
        self._functions.append(function)
        self.plugin_code += [function] * (package_of(function) not in ("popctrl", "torch"))
        return _Same(function.__code__)
