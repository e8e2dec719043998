"""Whether a call of a plugin writes to a global or a closure. Compiled code would leave such writes out."""

import operator
from collections.abc import Sequence
from types import FunctionType
from typing import Any

from popctrl.native.copies import captured
from popctrl.native.snapshot import Snapshot


class OuterState:
    """What these classes and functions of a plugin hold outside the model, and what the functions among that hold."""

    def __init__(self, plugin_code: Sequence[Any]) -> None:
        self._parts: list[tuple[Any, list[Any], Snapshot]] = []
        waiting, seen = list(plugin_code), set[int]()
        while waiting:
            if id(code := waiting.pop()) not in seen:
                seen.add(id(code))
                snapshot = Snapshot(tuple(held := _held_by(code)))
                self._parts.append((code, held, snapshot))
                waiting += snapshot.plugin_code

    def is_unchanged(self) -> bool:
        return all(
            snapshot.is_current() and all(map(operator.is_, _held_by(code), held))
            for code, held, snapshot in self._parts
        )


def _held_by(code: Any) -> list[Any]:
    if isinstance(code, type):
        return [member for name, member in vars(code).items() if not name.startswith("__")]
    return captured(code) if isinstance(code, FunctionType) else []
