"""What a scenario has drawn or copied from its parts, so that it can tell when one of them is edited afterwards."""

from numbers import Real

import numpy as np

from popctrl.core.assignments import arguments_of
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics


def numbers_read_once(dynamics: Dynamics, disturbance: Disturbance, has_own_start: bool) -> dict[str, str]:
    """Return the numbers that a scenario reads only once, each as text under its name."""
    names = {name for cls in type(disturbance).__mro__ for name in arguments_of(cls)}
    found = {f"disturbance.{name}": getattr(disturbance, name, None) for name in sorted(names)}
    if not has_own_start:
        found["dynamics.initial_state"] = dynamics.initial_state
    allowed = dynamics.control_set
    found["dynamics.control_set"] = [allowed.lower, allowed.upper, allowed.min_strength, allowed.max_strength]
    return {name: _text(value) for name, value in found.items()}


def _text(value: object) -> str:
    """Return the numbers within a value, in float32, so that a move to that type is no edit. All else is left out."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return str({key: _text(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    return str(np.float32(float(value))) if isinstance(value, Real) else ""
