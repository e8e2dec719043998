"""A deep copy of any object, even of one that holds a lock or an open file."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")


def copy_of(value: Value) -> Value:
    """Return a deep copy. It shares whatever cannot be copied, and a computed tensor stays in autograd's graph."""
    return _copied(value, {})


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """Copy as `copy.deepcopy` does. The one `memo` makes a part that refers to its owner refer to the owner's copy."""
    size = len(memo)
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # an object may refuse in any way
        while len(memo) > size:  # these copies may be half made
            memo.popitem()
    if isinstance(value, nn.Module):
        twin = memo[id(value)] = object.__new__(type(value))
        vars(twin).update({name: _copied(item, memo) for name, item in vars(value).items()})
    elif isinstance(value, dict):
        memo[id(value)] = copy.copy(value)
        memo[id(value)].update({key: _copied(item, memo) for key, item in value.items()})
    elif type(value) is list:
        memo[id(value)] = []
        memo[id(value)].extend([_copied(item, memo) for item in value])
    elif type(value) is tuple:
        memo[id(value)] = tuple(_copied(item, memo) for item in value)
    elif isinstance(value, Tensor):
        with torch.enable_grad():
            memo[id(value)] = value.clone()
    return memo.setdefault(id(value), value)
