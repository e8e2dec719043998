"""The cost of a rollout with its gradient, in one call of compiled code. The policies descend on these.

Each function returns None where the model or the cost cannot be compiled. The caller then takes the same gradient
through `roll_out`, whose states may still be compiled.
"""

import math
from collections.abc import Sequence

from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls, Gain, Rows, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import Schedules
from popctrl.native.compiler import Operand, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import parameter_name
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import COST_AND_GRADIENTS, Terms

_START: Operand = ("start", 1, None)
_SHOCKS: tuple[Operand, ...] = (("gamma", 0, 0), ("inflow", 1, 0))
_OF_TOTAL: tuple[Operand, ...] = (_START, ("controls", 1, 1), *_SHOCKS, ("weights", 1, 1))
_OF_LAST: tuple[Operand, ...] = (_START, ("z", 2, None), *_SHOCKS, ("weights", 1, None), ("features", 1, 1))
_GAIN: Operand = ("gain", 2, None)


def total_cost(
    dynamics: Dynamics, cost: Mixture, start: State, controls: Controls, gamma: Series, inflow: States, known: Schedules
) -> Sequence[Tensor] | None:
    """Return the summed cost of n + 1 controls under n shocks and inputs, and its gradient in the controls.

    The cost's weights have an axis of steps. It, and that of the shocks, may have the length 1.
    """
    tensors = [start, controls, gamma, inflow, cost.numbers()]
    return _evaluate((dynamics, cost.terms, False, ("controls",)), _OF_TOTAL, tensors, known, controls.shape[-2] - 1)


def last_cost(
    dynamics: Dynamics,
    cost: Mixture,
    start: State,
    features: Float[Tensor, "*batch n+1 rows"],
    z: Rows,
    gamma: Series,
    inflow: States,
    known: Schedules,
    gain: Gain | None,
    steps: int,
) -> Sequence[Tensor] | None:
    """Return the cost after `steps` steps under the controls `features @ z`, and its gradient in z.

    The tensors may have more steps than that, which are not read.
    """
    tensors = [start, z, gamma, inflow, cost.numbers(), features]
    operands, tensors = (_OF_LAST, tensors) if gain is None else ((*_OF_LAST, _GAIN), [*tensors, gain])
    return _evaluate((dynamics, cost.terms, True, ("z",)), operands, tensors, known, steps)


def _evaluate(
    subjects: tuple[Dynamics, Terms, bool, tuple[str, ...]],
    operands: tuple[Operand, ...],
    tensors: list[Tensor],
    known: Schedules,
    steps: int,
) -> Sequence[Tensor] | None:
    dynamics, terms, *_ = subjects
    for name, values in known.items():
        rank = getattr(getattr(dynamics, name), "ndim", 0)
        operands, tensors = (*operands, (parameter_name(0, name), rank, 0)), [*tensors, values]
    if prefers_scan(dynamics) or not is_available():
        return None
    try:
        found = run(COST_AND_GRADIENTS, subjects, operands, tensors, steps)
    except Unsupported:
        return None
    # Compiled code evaluates every term, and a term of weight 0 need not be finite.
    is_doubtful = len(terms) > 1 and not math.isfinite(sum(float(part.sum()) for part in found))
    return None if is_doubtful else found
