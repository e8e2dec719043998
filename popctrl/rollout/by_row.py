"""Calls a model under values of its parameters that differ from row to row, as noise makes them.

A model need not take a batch of values for a parameter. So the rows go through compiled code, which was recorded for
one row, and where there is none, the rows that share their values get a plain call of their own.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from torch import Tensor

from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import shape_of
from popctrl.native.models import with_parameters
from popctrl.native.rowwise import Rowwise
from popctrl.rollout.verification import agree, by_groups, tolerance_of

Function = Callable[[Dynamics, State, Control], Tensor]


def next_state(dynamics: Dynamics, x: State, u: Control) -> State:
    return dynamics(x, u)


def by_row(
    dynamics: Dynamics, x: State, u: Control, values: Mapping[str, Tensor], function: Function = next_state
) -> Tensor:
    """Return f(x, u), or another function of the model, where each parameter's `values` are (*batch, *its own).

    All batch axes broadcast. Only the given values are set, so the caller adds the step's inputs. With a gradient this
    is right but slow, and `roll_out` is the quick way. `function` must be the same object at each call, as its
    compiled code is kept with it.
    """
    shapes = {name: shape_of(dynamics, name) for name in values}
    leads = [value.shape[: value.ndim - len(shapes[name])] for name, value in values.items()]
    batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], *leads)
    x, u = x.expand(*batch, -1), u.expand(*batch, -1)
    if not any(leads):
        return function(with_parameters(dynamics, values), x, u)
    x, u = x.flatten(0, -2), u.flatten(0, -2)
    rows = {name: value.expand(*batch, *shapes[name]).reshape(-1, *shapes[name]) for name, value in values.items()}
    found = _compiled(function).natively(dynamics, x, u, parameters=rows, by_row=True)
    if found:
        plain = function(with_parameters(dynamics, {name: value[-1] for name, value in rows.items()}), x[-1:], u[-1:])
        if agree(found[0][-1:], plain, tolerance_of([dynamics], x)):
            return found[0].unflatten(0, batch)
    return by_groups(function, dynamics, x, u, rows).unflatten(0, batch)


def is_compiled(dynamics: Dynamics, x: State, u: Control, values: Mapping[str, Tensor]) -> bool:
    """Return whether `by_row` has compiled code for these rows of states, controls and values, or must call each."""
    return bool(_compiled(next_state).natively(dynamics, x, u, parameters=dict(values), by_row=True))


@lru_cache(maxsize=32)
def _compiled(function: Function) -> Rowwise:
    return Rowwise(lambda dynamics, x, u: (function(dynamics, x, u),), (1, 1))
