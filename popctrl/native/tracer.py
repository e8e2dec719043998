"""Runs torch code on real tensors, and writes down what it does to each scalar.

Beside each storage that depends on the inputs lies an array of node numbers. A tensor reads that array through its
own strides, so views and changes in place need no rules.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from popctrl.core.torch_internals import DispatchMode, operator_schema, storage_id
from popctrl.native import linear_algebra  # noqa: F401  (it adds its rules)
from popctrl.native.graph import Graph, Unsupported
from popctrl.native.movement import PLACES
from popctrl.native.rules import RULES
from popctrl.native.symbols import Numbers, Symbols

_READS_DATA = "branches on its data, or takes a number out of a tensor (if, item, float, tolist, numpy, an index)"
_READERS = frozenset({"_local_scalar_dense", "equal", "is_nonzero", "allclose", "nonzero", "masked_select"})
_PYTHON_READERS = frozenset({"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__repr__", "__format__"})
_FROM_LISTS = frozenset({"tensor", "as_tensor", "new_tensor", "asarray"})
IGNORES_VALUES = frozenset(
    name for fill in ("zeros", "ones", "full", "empty") for name in (f"{fill}_like", f"new_{fill}", "new_empty_strided")
)
_UNTAGGED_VIEWS = frozenset({"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"})
# These first cast both operands to their common type. In float32 that may decide a comparison.
_CASTING = frozenset({"add", "sub", "rsub", "mul", "div", "remainder", "fmod", "floor_divide"}) | frozenset(
    {"lt", "le", "gt", "ge", "eq", "ne"}
)
_LOGICAL = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}


class _Activity(threading.local):
    is_recording = False


activity = _Activity()  # code that is being recorded must not call compiled code, which the tracer cannot see


def tensors_in(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from tensors_in(value)


@cache
def _draws_numbers(operator: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in operator.tags


def storage_of(tensor: Tensor) -> int:
    return storage_id(tensor.untyped_storage())  # the address of the data is not unique when it is empty


class OperatorMode(DispatchMode):
    """The base of the modes that follow a call operator by operator. It refuses what leaves no trace in operators."""

    def __init__(self) -> None:
        super().__init__()
        self.refusal: Unsupported | None = None  # kept, in case the code catches it

    def is_traced(self, tensor: Tensor) -> bool:
        """Return whether the tensor depends on the inputs."""
        raise NotImplementedError

    def _record(self, func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        """Run the operator, and return its result."""
        raise NotImplementedError

    def notice(self, name: str) -> None:
        """Be told the name of each function of torch that the code calls, even if it runs no operator."""

    @contextmanager
    def active(self) -> Iterator[None]:
        activity.is_recording = True
        try:
            with _Escapes(self), self:
                yield
        finally:
            activity.is_recording = False
        if self.refusal is not None:
            raise self.refusal

    def require_recordable(self, func: Any, name: str, is_traced: bool) -> None:
        """Refuse an operator that draws random numbers, or that reads the values of a traced tensor."""
        if _draws_numbers(func):
            raise Unsupported("draws random numbers")
        if is_traced and name in _READERS:
            raise Unsupported(_READS_DATA)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        try:
            return self._record(func, args, kwargs or {})
        except Unsupported as refusal:
            self.refusal = self.refusal or refusal
            raise


class Tracer(OperatorMode):
    """A dispatch mode that adds each operator's scalar arithmetic to the graph. Any other tensor is a constant."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._traced: dict[int, Numbers] = {}
        self._inputs: set[int] = set()
        self.floats: set[str] = set()  # the input arrays whose entries stand for Python's floats
        self._held: list[Tensor] = []  # holding each tensor keeps its storage's address from being used again

    def declare(self, name: str, tensor: Tensor, first: int = 0) -> None:
        """Let the tensor stand for an input array from its entry `first`. It is contiguous and alone in its storage."""
        self.graph.reserve(tensor.numel())
        key = storage_of(tensor)
        self._traced[key] = np.array([self.graph.input(name, first + k) for k in range(tensor.numel())], np.int64)
        self._held.append(tensor)
        self._inputs.add(key)

    def is_traced(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._traced

    def symbols(self, tensor: Tensor) -> Symbols:
        if self.is_traced(tensor):
            return Symbols(self.graph, self._view(tensor).copy())
        return Symbols(self.graph, self._constants(tensor))

    def _constants(self, tensor: Tensor) -> Numbers:
        self.graph.reserve(tensor.numel())
        values = tensor.detach().flatten().tolist()
        return np.array([self.graph.constant(value) for value in values], np.int64).reshape(tuple(tensor.shape))

    def _view(self, tensor: Tensor) -> Numbers:
        numbers = self._traced[storage_of(tensor)]
        if not tensor.numel():
            return np.zeros(tuple(tensor.shape), np.int64)
        strides = [numbers.itemsize * stride for stride in tensor.stride()]
        return np.ndarray(
            tuple(tensor.shape), np.int64, numbers, numbers.itemsize * int(tensor.storage_offset()), strides
        )

    def _record(self, func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        name, schema = func.overloadpacket.__name__, operator_schema(func)
        given = [storage_of(tensor) for tensor in tensors_in([*args, *kwargs.values()])]
        is_traced = any(key in self._traced for key in given)
        self.require_recordable(func, name, is_traced)
        reshapes = func.is_view or name in _UNTAGGED_VIEWS or torch.Tag.inplace_view in func.tags
        if reshapes or name in IGNORES_VALUES or not is_traced:
            result = func(*args, **kwargs)
            if name == "view" and result.dtype != args[0].dtype:
                raise Unsupported("reads the bits of a number")
            return result
        if schema.is_mutable and (not name.endswith("_") or given[0] in self._inputs):
            raise Unsupported(f"changes its arguments or its parameters in place ({name})")
        lowered = self._lowered(name.removesuffix("_"), [argument.name for argument in schema.arguments], args, kwargs)
        if schema.is_mutable:
            self._trace_storage(args[0], keep=True)
        result = func(*args, **kwargs)
        for tensor, symbols in zip(tensors_in([result]), lowered, strict=True):
            self._trace_storage(tensor, keep=False)
            numbers = _in_type(symbols, tensor.dtype).numbers
            self._view(tensor)[...] = numbers.reshape(tensor.shape) if numbers.size == tensor.numel() else numbers
        return result

    def _lowered(
        self, name: str, names: Sequence[str], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Sequence[Symbols]:
        """Return the operator's results as nodes, by its rule."""
        if name in ("_to_copy", "copy"):
            source, target = args[name == "copy"], args[0].dtype if name == "copy" else kwargs.get("dtype")
            whole = target is not None and not target.is_floating_point and target != torch.bool
            return [self.symbols(source).apply("trunc") if whole else self.symbols(source)]
        rule = RULES.get(_LOGICAL.get(name, name) if name in _LOGICAL and args[0].dtype == torch.bool else name)
        if rule is None:
            raise Unsupported(f"uses the operator {name}, which has no native form")
        arguments = [self._argument(key, value) for key, value in zip(names, args, strict=False)]
        if name in _CASTING:
            arguments[:2] = self._cast(args[:2], arguments[:2])
        result = rule(*arguments, **{key: self._argument(key, value) for key, value in kwargs.items()})
        return result if isinstance(result, tuple) else [result]

    def _cast(self, operands: Sequence[Any], values: Sequence[Any]) -> Sequence[Any]:
        """Return the two values in the type in which torch combines their operands."""
        if torch.result_type(*operands) is torch.float32:
            return [_as_single(value) for value in values]
        for whole, other in zip(operands, reversed(values), strict=True):
            is_whole = isinstance(whole, Tensor) and not whole.is_floating_point() and whole.dtype is not torch.bool
            if is_whole and isinstance(other, Symbols) and self._stands_for_float(other):
                raise Unsupported("combines integers with a float, which only as Python's own gives float32")
        return values

    def _stands_for_float(self, value: Symbols) -> bool:
        nodes = [self.graph.nodes[number] for number in self.graph.needed(value.numbers.ravel().tolist())]
        read = {node[1] for node in nodes if node[0] == "input"}
        return bool(read) and read <= self.floats

    def _argument(self, name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._argument(name, item) for item in value]
        if not isinstance(value, Tensor) or (name in PLACES and not self.is_traced(value)):
            return value
        return self.symbols(value)

    def _trace_storage(self, tensor: Tensor, keep: bool) -> None:
        """Give the tensor's storage node numbers from now on: those of its present values, if `keep` is set."""
        key, size = storage_of(tensor), tensor.untyped_storage().nbytes() // tensor.element_size()
        if key not in self._traced:
            whole = tensor.detach().as_strided([size], [1], 0) if keep else None
            self._traced[key] = np.zeros(size, np.int64) if whole is None else self._constants(whole)
            self._held.append(tensor)


def _as_single(value: Symbols | float) -> Symbols | float:
    return value.apply("single") if isinstance(value, Symbols) else float(np.float32(value))


def _in_type(symbols: Symbols, dtype: torch.dtype) -> Symbols:
    """Round the symbols as this type would. Every value is held as a double, which integers and booleans fit into."""
    if dtype == torch.bool:
        return symbols.differs(0)
    if dtype == torch.float32:
        return symbols.apply("single")
    if dtype != torch.float64 and (dtype.is_floating_point or dtype.is_complex):
        raise Unsupported(f"computes in {dtype}")
    return symbols


class _Escapes(TorchFunctionMode):
    """Refuses the ways out of a tensor that never reach torch's dispatcher."""

    def __init__(self, tracer: OperatorMode) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        self.tracer.notice(name)
        read = args[:1] if name in _PYTHON_READERS else ()
        if name in _FROM_LISTS:
            read = [value for value in (*args, *kwargs.values()) if isinstance(value, list | tuple)]
        if read and any(map(self.tracer.is_traced, tensors_in(read))):
            self.tracer.refusal = self.tracer.refusal or Unsupported(_READS_DATA)
            raise self.tracer.refusal
        return func(*args, **kwargs)
