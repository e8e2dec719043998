"""Operators that only move data. Each is lowered by running it on the numbers of the nodes.

Node 0 is the constant 0, so one that fills with zeros comes out right too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from popctrl.native.graph import Unsupported
from popctrl.native.rules import RULES, Rule, rule
from popctrl.native.symbols import Symbols, Value

# An argument of these names says where data goes. It stays a tensor, unless it depends on the data itself.
PLACES = frozenset({"index", "indices"})
_MOVERS = (
    *("cat", "stack", "clone", "repeat", "roll", "flip", "tril", "triu", "diag_embed", "block_diag"),
    *("index", "index_select", "index_copy", "select_backward", "slice_backward", "diagonal_backward"),
)


def _numbers(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_numbers(item) for item in value]
    return torch.from_numpy(np.array(value.numbers)) if isinstance(value, Symbols) else value


def _fixed(places: Any) -> Any:
    """Return the indices, or raise `Unsupported` if they depend on the data."""
    if any(isinstance(item, Symbols) for item in (places if isinstance(places, list | tuple) else [places])):
        raise Unsupported("indexes by a value that depends on the data. torch.where and gather can do that")
    return places


def _moved(name: str) -> Rule:
    def move(data: Symbols | Sequence[Symbols], *arguments: Any, **options: Any) -> Symbols:
        if name in ("index", "index_select", "index_copy"):
            _fixed(arguments[name in ("index_select", "index_copy")])
        result = getattr(torch.ops.aten, name)(_numbers(data), *_numbers(arguments), **options)
        return (data if isinstance(data, Symbols) else data[0]).like(result.numpy())

    return move


RULES.update({name: _moved(name) for name in _MOVERS})


@rule("constant_pad_nd")
def _pad(a: Symbols, pad: Sequence[int], value: float = 0) -> Symbols:
    return a.like(torch.constant_pad_nd(_numbers(a), pad, a.graph.constant(value)).numpy())


def _positions(a: Symbols) -> Tensor:
    return torch.arange(a.numbers.size).reshape(a.shape)


def _written(a: Symbols, positions: Tensor, values: Value, accumulate: bool) -> Symbols:
    """Return `a`, with the values put or added at these positions of its flat form."""
    result = a.numbers.flatten()
    sources = np.broadcast_to(a.lift(values).numbers, positions.shape).ravel().tolist()
    for position, source in zip(positions.flatten().tolist(), sources, strict=True):
        result[position] = a.graph.apply("add", int(result[position]), source) if accumulate else source
    return a.like(result)


@rule("index_put")
def _index_put(a: Symbols, indices: Sequence[Any], values: Symbols, accumulate: bool = False, *_: Any) -> Symbols:
    return _written(a, torch.ops.aten.index(_positions(a), _fixed(indices)), values, accumulate)


@rule("index_fill")
def _index_fill(a: Symbols, dim: int, index: Tensor, value: Value) -> Symbols:
    return _written(a, _positions(a).index_select(dim, _fixed(index)), value, False)


@rule("index_add")
def _index_add(a: Symbols, dim: int, index: Tensor, source: Symbols, alpha: float = 1) -> Symbols:
    return _written(a, _positions(a).index_select(dim, _fixed(index)), alpha * source, True)


def _corner(a: Symbols, shape: Sequence[int], whole: int | None = None) -> Symbols:
    """Return the part of `a` that an index of this shape reaches, with all of the axis `whole`."""
    axes = [slice(size) for size in shape]
    if whole is not None:
        axes[whole] = slice(None)
    return a[tuple(axes)]


@rule("gather")
def _gather(a: Symbols, dim: int, index: Tensor | Symbols, sparse_grad: bool = False) -> Symbols:
    if isinstance(index, Tensor):
        return a.like(_numbers(a).gather(dim, index).numpy())
    result, *others = _corner(a, index.shape, dim).along(dim)
    for k, other in enumerate(others, 1):
        result = index.equals(k).choose(other, result)
    return result


def _scatter(a: Symbols, dim: int, index: Tensor | Symbols, source: Value, accumulate: bool) -> Symbols:
    values = _corner(source, index.shape) if isinstance(source, Symbols) else source
    if isinstance(index, Tensor):
        return _written(a, _positions(a).gather(dim, index), values, accumulate)
    if _corner(a, index.shape, dim).shape != a.shape:
        raise Unsupported("scatters into a part of a tensor, by an index that depends on the data")
    slices, values = a.along(dim), a.like(np.broadcast_to(a.lift(values).numbers, index.shape))
    for place, value in zip(index.along(dim), values.along(dim), strict=True):
        slices = [place.equals(k).choose(old + value if accumulate else value, old) for k, old in enumerate(slices)]
    return a.joined(slices, dim)


RULES["scatter"] = lambda a, dim, index, source: _scatter(a, dim, index, source, False)
RULES["scatter_add"] = lambda a, dim, index, source: _scatter(a, dim, index, source, True)
