"""Handing a constructor only what it asks for."""

import inspect
from collections.abc import Callable
from typing import Any


def accepted(factory: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Those of the offered keyword arguments that `factory` names in its signature."""
    parameters = inspect.signature(factory).parameters
    return {name: value for name, value in offered.items() if name in parameters}
