"""Tells a component that converts its inputs for a float32 layer, and so would fail if it were cast to float64."""

import inspect
import re
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from popctrl.core.copying import copy_of
from popctrl.core.notes import muted
from popctrl.core.randomness import global_state, set_global_state


def is_dtype_error(error: BaseException | None) -> bool:
    """Return whether this is torch's complaint about an operation on both float32 and float64."""
    text = str(error).lower()
    return isinstance(error, RuntimeError) and "double" in text and re.search(r"\bfloat\b", text) is not None


def needs_float32(component: nn.Module, dynamics: Any) -> bool:
    """Return whether a model, a cost or a policy takes float64 states of `dynamics` as it is, but not once cast."""
    if all(tensor.dtype != torch.float32 for tensor in (*component.parameters(), *component.buffers())):
        return False
    before = global_state()
    try:
        with suppress(Exception), muted():  # the component may have no model
            cast, kept = copy_of(component).double(), copy_of(component)
            return is_dtype_error(_error_of(cast, dynamics)) and not is_dtype_error(_error_of(kept, dynamics))
        return False
    finally:
        set_global_state(before)


def _error_of(component: Any, dynamics: Any) -> Exception | None:
    sizes = len(dynamics.state_names), len(dynamics.control_names)
    x, u = (torch.full((2, size), 1 / size, dtype=torch.float64) for size in sizes)
    try:
        if len(inspect.signature(component.forward).parameters) == 1:  # a policy
            component.reset(x)
            component(x)
        else:
            component(x, u)
    except Exception as error:
        return error
    return None
