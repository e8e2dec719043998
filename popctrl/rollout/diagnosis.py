"""Names the place in a trajectory at which a search met a gradient that is not finite."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.autograd import value_and_gradient
from popctrl.core.shapes import Control, Controls, CostFunction, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import predict

_WAY_OUT = (
    "A root, a power or a logarithm at 0 has none, nor has torch.where if the branch that it does not take has none. "
    "Clamp such an argument to at least 1e-12."
)


def where_not_finite(
    dynamics: Dynamics, cost: CostFunction | None, states: States, controls: Controls, first_step: int = 1
) -> str:
    """Return sentences on the first step at which the cost or the model has no finite gradient, and the way out.

    `cost` gives the running cost of all these steps at once.
    """
    names, sizes = [*dynamics.state_names, *dynamics.control_names], [states.shape[-1], controls.shape[-1]]

    def fault(function: Callable[[State, Control], Tensor], points: Tensor) -> Tensor:
        return ~value_and_gradient(lambda at: function(*at.split(sizes, -1)), points)[1].isfinite().all(-1)

    points = torch.cat([states, controls], -1)
    of_cost = torch.zeros_like(points[..., 0], dtype=torch.bool) if cost is None else fault(cost, points)
    for k, at in enumerate(points.unbind(-2)):
        step = first_step + k
        if not at.isfinite().all():
            return f"The trajectory itself is not finite from step {step} on."
        of_model = fault(partial(predict, dynamics, step), at)
        for culprit, faulty in ((type(dynamics).__name__, of_model), ("The cost", of_cost[..., k])):
            if faulty.any():
                place = tensors.describe(at[faulty][0], names)
                return f"{culprit} has no finite gradient in step {step}, at {place}. {_WAY_OUT}"
    return "Each step's own gradient is finite, so look at the terminal and peak costs, or at a model that is unstable."
