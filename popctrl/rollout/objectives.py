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
from popctrl.native.compiler import Operand, compile_for, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Kernel
from popctrl.native.models import parameter_name, with_parameters
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import COST_AND_GRADIENTS, Terms
from popctrl.rollout.verification import OF_GRADIENTS, agree, modules_of, off_kinks, reject_code_of, tolerance_of

_START: Operand = ("start", 1, None)
_SHOCKS: tuple[Operand, ...] = (("gamma", 0, 0), ("inflow", 1, 0))
_OF_TOTAL: tuple[Operand, ...] = (_START, ("controls", 1, 1), *_SHOCKS, ("weights", 1, 1))
_OF_LAST: tuple[Operand, ...] = (_START, ("z", 2, None), *_SHOCKS, ("weights", 1, None), ("features", 1, 1))
_OPTIONAL: tuple[Operand, ...] = (("gain", 2, None), ("held", 0, 1))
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
    held: Float[Tensor, "*batch n+1"] | None,
    steps: int,
) -> Sequence[Tensor] | None:
    """Return the cost after `steps` steps under the controls `features @ z`, and its gradient in z.

    The tensors may have more steps than that, which are not read. At a step where `held` is 1, the gain feeds back
    the state of the last decision.
    """
    operands, tensors = _of_last(cost, start, features, z, gamma, inflow, gain, held)
    return _evaluate((dynamics, cost.terms, True, ("z",)), operands, tensors, known, steps)


def last_cost_kernel(
    dynamics: Dynamics,
    cost: Mixture,
    start: State,
    features: Float[Tensor, "*batch n+1 rows"],
    z: Rows,
    gamma: Series,
    inflow: States,
    known: Schedules,
    gain: Gain | None,
    held: Float[Tensor, "*batch n+1"] | None,
) -> Kernel:
    """Return the kernel of `last_cost`, for another kernel to call, or raise `Unsupported`."""
    if prefers_scan(dynamics):
        raise Unsupported("is rolled out by the scan")
    subjects: Subjects = dynamics, cost.terms, True, ("z",)
    operands, tensors = _with_inputs(dynamics, *_of_last(cost, start, features, z, gamma, inflow, gain, held), known)
    kernel = compile_for(COST_AND_GRADIENTS, subjects, operands, tensors).kernel
    check_at_the_end((dynamics, *cost.terms, operands), partial(_check, subjects, operands, tensors))
    return kernel


def _of_last(
    cost: Mixture, start: State, features: Tensor, z: Rows, gamma: Series, inflow: States, *optional: Tensor | None
) -> tuple[tuple[Operand, ...], list[Tensor]]:
    """Return the operands of `last_cost` and their tensors. The `optional` ones are the gain and the held steps."""
    given = {operand: tensor for operand, tensor in zip(_OPTIONAL, optional, strict=True) if tensor is not None}
    return (*_OF_LAST, *given), [start, z, gamma, inflow, cost.numbers(), features, *given.values()]


def _with_inputs(
    dynamics: Dynamics, operands: tuple[Operand, ...], tensors: list[Tensor], known: Schedules
) -> tuple[tuple[Operand, ...], list[Tensor]]:
    inputs = input_operands(dynamics, 0, known)
    return (*operands, *inputs), [*tensors, *inputs.values()]


def input_operands(dynamics: Dynamics, owner: int, known: Schedules) -> dict[Operand, Tensor]:
    """Return a model's inputs as operands, if it is the `owner`-th module among the subjects."""
    return {
        (parameter_name(owner, name), getattr(getattr(dynamics, name), "ndim", 0), 0): values
        for name, values in known.items()
    }


def _evaluate(
    subjects: Subjects,
    operands: tuple[Operand, ...],
    tensors: list[Tensor],
    known: Schedules,
    steps: int,
) -> Sequence[Tensor] | None:
    dynamics, terms, *_ = subjects
    operands, tensors = _with_inputs(dynamics, operands, tensors, known)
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

    Every other operand keeps the first value that it had in the call. If steps may be held, all of them are.
    """
    dynamics, terms, last_only, _ = subjects
    if (x.shape[-1], u.shape[-1], x.dtype) != (tensors[0].shape[-1], tensors[1].shape[-1], tensors[0].dtype):
        return  # a policy's model of something else than the plant
    at = {name: _first_item(tensor, rank) for (name, rank, _), tensor in zip(operands, tensors, strict=True)}
    if "held" in at:
        at["held"] = torch.ones_like(at["held"])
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
            fed_back = x if "held" in at else state
            control = control + fed_back @ at["gain"].mT if "gain" in at else control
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
