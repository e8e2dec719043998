"""States off the simplex that a model declares non-negative, such as counts, and the shocks that stop at zero."""

import torch

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Scalar, State
from popctrl.core.step import disturb
from popctrl.dynamics.base import Dynamics


def declared_non_negative(dynamics: Dynamics) -> tuple[str, ...] | None:
    """Return the states that the model's `non_negative` names, or None if it is silent or its states are shares."""
    declared = getattr(dynamics, "non_negative", None)
    if dynamics.on_simplex or not isinstance(declared, bool | str | list | tuple | set | frozenset):
        return None
    if isinstance(declared, bool):
        return tuple(dynamics.state_names) * declared
    names = [declared] if isinstance(declared, str) else declared
    return tuple(validate.choice("non_negative", name, dynamics.state_names) for name in names)


def require_non_negative(dynamics: Dynamics, key: str, start: State) -> None:
    """Refuse a start in which a state that is declared non-negative is below zero."""
    for name in declared_non_negative(dynamics) or ():
        if (value := float(start[..., dynamics.state_names.index(name)].min())) < 0:
            raise SettingError(key, f"{name} starts at {value:g}, but the model declares it non_negative.")


def held_at_zero(dynamics: Dynamics, x: State, before: State | None = None) -> State:
    """Return `x` with no declared state below zero.

    `before` is the model's own prediction, to which a shock was added. Where that is negative already, it takes the
    place of zero, so that a fault of the model stays in sight.
    """
    declared = declared_non_negative(dynamics)
    if not declared:
        return x
    floor = torch.zeros_like(x) if before is None else before.clamp(max=0)
    held = torch.where(x < floor, floor, x)
    if set(declared) == set(dynamics.state_names):
        return held
    return torch.stack([(held if name in declared else x)[..., k] for k, name in enumerate(dynamics.state_names)], -1)


def after_shock(dynamics: Dynamics, predicted: State, gamma: Scalar, inflow: State) -> State:
    """Return the next state, from f(x, u) and the shock. A shock takes no more from a declared state than it holds."""
    return held_at_zero(dynamics, disturb(predicted, gamma, inflow), predicted)
