"""The explicit methods that take one step of length h of dx/dt = field(x)."""

from collections.abc import Callable

from popctrl.core.shapes import State

VectorField = Callable[[State], State]


def _euler(field: VectorField, x: State, h: float) -> State:
    return x + h * field(x)


def _rk4(field: VectorField, x: State, h: float) -> State:
    k1 = field(x)
    k2 = field(x + h / 2 * k1)
    k3 = field(x + h / 2 * k2)
    k4 = field(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


METHODS = {"euler": (_euler, 1), "rk4": (_rk4, 4)}  # each with its number of stages
