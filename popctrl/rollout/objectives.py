"""The cost of a rollout with its gradient, in one call of compiled code. The policies descend on these.

Each function returns None where the model or the cost cannot be compiled. The caller then takes the same gradient
through `roll_out`, whose states may still be compiled.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import value_and_gradient
from popctrl.core.shapes import Control, Controls, Gain, Rows, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import Schedules
from popctrl.native.checking import check_at_the_end
from popctrl.native.compiler import Operand, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import parameter_name, with_parameters
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import COST_AND_GRADIENTS, Terms
from popctrl.rollout.verification import OF_GRADIENTS, agree, modules_of, off_kinks, reject_code_of, tolerance_of

_START: Operand = ("start", 1, None)
_SHOCKS: tuple[Operand, ...] = (("gamma", 0, 0), ("inflow", 1, 0))
_OF_TOTAL: tuple[Operand, ...] = (_START, ("controls", 1, 1), *_SHOCKS, ("weights", 1, 1))
_OF_LAST: tuple[Operand, ...] = (_START, ("z", 2, None), *_SHOCKS, ("weights", 1, None), ("features", 1, 1))
_GAIN: Operand = ("gain", 2, None)
Subjects = tuple[Dynamics, Terms, bool, tuple[str, ...]]  # the flag says that only the last step is charged
_POINTS_CHECKED = 9
_STEPS_CHECKED = 2  # the fewest with which a gradient passes through the model's Jacobian in the state
_ROWS_A_CALL = 3  # so few need no vector lanes, whose code a single replicate would have to compile first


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
    subjects: Subjects,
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
    if steps:
        check_at_the_end((dynamics, *terms, operands), partial(_check, subjects, operands, tensors))
    # Compiled code evaluates every term, and a term of weight 0 need not be finite.
    is_doubtful = len(terms) > 1 and not math.isfinite(sum(float(part.sum()) for part in found))
    return None if is_doubtful else found


def _check(subjects: Subjects, operands: tuple[Operand, ...], tensors: list[Tensor], x: State, u: Control) -> None:
    """Reject the code of a call, unless it gives autograd's cost and gradient over a few steps from these points.

    Every other operand keeps the first value that it had in the call.
    """
    dynamics, terms, last_only, _ = subjects
    if (x.shape[-1], u.shape[-1], x.dtype) != (tensors[0].shape[-1], tensors[1].shape[-1], tensors[0].dtype):
        return  # a policy's model of something else than the plant
    at = {name: _first_item(tensor, rank) for (name, rank, _), tensor in zip(operands, tensors, strict=True)}
    chosen = torch.linspace(0, len(x) - 1, _POINTS_CHECKED).long()
    x, u = off_kinks(x[chosen]), off_kinks(u[chosen])
    rows = u.unsqueeze(1).repeat(1, len(at["z"]) if last_only else _STEPS_CHECKED + 1, 1)
    prefix = parameter_name(0, "")
    model = with_parameters(dynamics, {k.removeprefix(prefix): v for k, v in at.items() if k.startswith(prefix)})
    cost = Mixture.from_numbers(terms, at["weights"])

    def plain(rows: Rows) -> Tensor:
        state, costs = x, []
        for t in range(_STEPS_CHECKED + 1):
            control = at["features"] @ rows if last_only else rows[:, t]
            control = control + state @ at["gain"].mT if "gain" in at else control
            if t == _STEPS_CHECKED or not last_only:
                costs.append(cost.of_all_terms(state, control))
            if t < _STEPS_CHECKED:
                state = after_shock(dynamics, model(state, control), at["gamma"], at["inflow"])
        return torch.stack(costs).sum(0)

    def compiled(start: State, rows: Rows) -> Tensor:
        others = [at[name] if extra is None else at[name].unsqueeze(0) for name, _, extra in operands[2:]]
        value, gradient = run(COST_AND_GRADIENTS, subjects, operands, [start, rows, *others], _STEPS_CHECKED)
        return torch.cat([value.unsqueeze(1), gradient.flatten(1)], 1)

    try:
        found = torch.cat(list(map(compiled, x.split(_ROWS_A_CALL), rows.split(_ROWS_A_CALL))))
    except Unsupported:  # a model that kept changing has gone over to plain torch
        return
    modules = [dynamics, *modules_of(terms)]
    with suppress(Exception):  # code that takes no batch cannot be shown to agree
        value, gradient = value_and_gradient(plain, rows)
        expected = torch.cat([value.unsqueeze(1), gradient.flatten(1)], 1)
        if agree(found, expected, OF_GRADIENTS * tolerance_of(modules, x)):
            return
    reject_code_of(modules)


def _first_item(tensor: Tensor, rank: int) -> Tensor:
    """Return the operand's value in the first row of its batch, at the first step."""
    return tensor.detach()[(0,) * (tensor.ndim - rank)]
