"""Whether the steps that a shortcut took, and their gradients, are those of plain torch. One batched call tells."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.non_negative import after_shock
from popctrl.native.checking import reject
from popctrl.native.graph import Unsupported
from popctrl.native.models import assign, model_of, refuse, with_parameters
from popctrl.rollout.native import compiled_states
from popctrl.rollout.problem import Path, Problem, equal_rows

_DIFFERS = "gave other results in compiled code than in plain torch"
_TOLERANCE, _IN_FLOAT32 = 1e-9, 1e-4  # relative to the largest entry of each row
_SMALLEST_SCALE = 1e-3
OF_GRADIENTS = 100  # how much wider the tolerance of a gradient is, whose terms may nearly cancel
_GRADIENT_STEPS = 8
_FEW_ROWS, _MOST_CALLS = 256, 2048
ROWS_A_CALL = 2**16  # more are split among several calls, to bound the memory
Rows = Float[Tensor, "rows size"]


def name_of(module: nn.Module) -> str:
    """Return the name of a user's model or cost. A model may be within one of our wrappers, which name no states."""
    while isinstance(module, Dynamics) and not module.state_names:
        inner = next((child for child in module.children() if isinstance(child, Dynamics)), None)
        if inner is None:
            break
        module = inner
    return type(module).__name__


def modules_of(terms: Iterable[object]) -> list[nn.Module]:
    """Return the modules that these terms of a cost are, or whose methods they are."""
    return [owner for term in terms if isinstance(owner := getattr(term, "__self__", term), nn.Module)]


def reject_code_of(modules: Sequence[nn.Module]) -> NoReturn:
    """Never compile these modules again, and abandon the work that rested on their code."""
    for module in modules:
        refuse(module, _DIFFERS)
    reject(f"{' with '.join(dict.fromkeys(map(name_of, modules)))} {_DIFFERS}")


def off_kinks(points: Rows) -> Rows:
    """Return points close by. At a kink, such as a share of exactly 0, rounding alone decides a gradient."""
    noise = torch.arange(1, 1 + points.numel()).to(points).sin().square().reshape(points.shape)
    return points.detach() * (1 - 1e-3 * noise) + 1e-4 * noise


def tolerance_of(modules: Iterable[nn.Module], like: Tensor) -> float:
    """Return how far two ways to compute these modules may differ by rounding alone."""
    is_single = any(each.rounds_to_float32 for module in modules for each in model_of(module).transcripts)
    return _IN_FLOAT32 if is_single or like.dtype is not torch.float64 else _TOLERANCE


def agree(found: Tensor, plain: Tensor, tolerance: float) -> bool:
    """Return whether the two are equal within the tolerance. What is not finite in one must not be in the other."""
    if found.shape != plain.shape:
        return False
    if found.equal(plain):
        return True
    scale = plain.abs().nan_to_num(0, 0, 0).amax(-1, keepdim=True).clamp(min=_SMALLEST_SCALE)
    return bool((((found - plain).abs() <= tolerance * scale) | ~(found.isfinite() | plain.isfinite())).all())


def holds_plainly(
    dynamics: Dynamics, x: Rows, u: Rows, parameters: Mapping[str, Tensor], test: Callable[[Rows, slice], bool]
) -> bool:
    """Return whether f(x, u) by plain torch passes the test, which is told the rows that it is given.

    Each parameter has a value for each row. A model need not take a batch of values for a parameter, and one that is
    made of formulas takes a number's values as a column. If neither call passes the test, the rows that share their
    parameters get a call of their own, as they do in the plain loop. Under noise that is each row, so some are tried.
    """
    columns = {name: values.unsqueeze(-1) for name, values in parameters.items() if values.ndim == 1}
    has_matrices = any(values.ndim > 2 for values in parameters.values())  # torch warns of `A.T` on a batch of those

    def passes(batched: Mapping[str, Tensor], rows: slice) -> bool:
        model = with_parameters(dynamics, {name: values[rows] for name, values in batched.items()})
        return test(model(x[rows], u[rows]), rows)

    for batched in [] if has_matrices else [parameters, {**parameters, **columns}][: 1 + bool(columns)]:
        with suppress(Exception):
            # A form that the model does not take may broadcast to a square of the rows, so a few go first.
            is_tried = not parameters or len(x) <= _FEW_ROWS or passes(batched, _spread(len(x), _FEW_ROWS))
            if is_tried and passes(batched, slice(None)):
                return True
    if not parameters:
        return False
    is_noisy = any(isinstance(part, Dynamics) and has_noise(part) for part in dynamics.modules())
    rows = _spread(len(x), _MOST_CALLS) if is_noisy else slice(None)
    some = {name: values[rows] for name, values in parameters.items()}
    return test(by_groups(type(dynamics).__call__, dynamics, x[rows], u[rows], some), rows)


def _spread(count: int, most: int) -> slice:
    """Return at most so many of `count` rows. Their stride is a prime, so as not to keep to a few steps of a run."""
    stride = -(-count // most)
    while any(stride % divisor == 0 for divisor in range(2, stride)):
        stride += 1
    return slice(None, None, stride)


def by_groups(
    function: Callable[..., Tensor], dynamics: Dynamics, x: Rows, u: Rows, parameters: Mapping[str, Tensor]
) -> Tensor:
    """Return `function(dynamics, x, u)` by a plain call for each group of rows that share their parameters."""
    (groups, back), parts = equal_rows(parameters.values()), []
    private = model_of(dynamics).copy_of(dynamics)
    for rows in groups:
        assign(private, {name: values[rows[0]] for name, values in parameters.items()})
        parts.append(function(private.module, x[rows], u[rows]).to(x))
    return torch.cat(parts)[back]


@torch.no_grad()
def is_plain_rollout(problem: Problem, states: Path, most_steps: int | None = None) -> bool:
    """Return whether each state follows from the one before. `most_steps` tries only so many, spread over all rows."""
    count = len(states) * problem.steps
    chosen = torch.arange(0, count, 1 if most_steps is None else count // most_steps + 1, device=states.device)
    return not count or all(_follow(problem, states, part) for part in chosen.split(ROWS_A_CALL))


def _follow(problem: Problem, states: Path, chosen: Tensor) -> bool:
    row, t = chosen // problem.steps, chosen % problem.steps
    x, u, after = states[row, t], problem.controls[row, t], states[row, t + 1]
    if problem.gain is not None:
        u = u + (problem.gain[row] @ x.unsqueeze(-1)).squeeze(-1)
    shock, tolerance = (problem.gamma[row, t], problem.inflow[row, t]), tolerance_of([problem.dynamics], x)
    is_lost = ~x.isfinite().all(-1, keepdim=True)  # what follows an overflow may differ in which entries are NaN

    def test(predicted: Rows, rows: slice) -> bool:
        plain = after_shock(problem.dynamics, predicted, *(part[rows] for part in shock))
        return agree(after[rows], after[rows].where(is_lost[rows], plain), tolerance)

    parameters = {name: schedule[row, t] for name, schedule in problem.schedules.items()}
    return holds_plainly(problem.dynamics, x, u, parameters, test)


def has_plain_gradients(problem: Problem, states: Path) -> bool:
    """Return whether compiled code and the plain loop give a few single steps of the rollout the same gradients."""
    count = min(len(states), _GRADIENT_STEPS)
    row = torch.arange(count) * len(states) // count
    t = (torch.arange(1, count + 1) * problem.steps - 1) // count

    def leaf(whole: Tensor, part: Tensor) -> Tensor:  # the same gradients are wanted, so the same code is used
        return part.detach().requires_grad_(whole.requires_grad)

    def stepwise(whole: Tensor) -> Tensor:
        return leaf(whole, whole[row, t].unsqueeze(1))

    single = replace(
        problem,
        start=off_kinks(states[row, t]).requires_grad_(),
        controls=leaf(problem.controls, off_kinks(problem.controls[row, t]).unsqueeze(1)),
        gamma=stepwise(problem.gamma),
        inflow=stepwise(problem.inflow),
        gain=None if problem.gain is None else leaf(problem.gain, problem.gain[row]),
        schedules={name: stepwise(schedule) for name, schedule in problem.schedules.items()},
    )
    leaves = [tensor for tensor in single.operands().values() if tensor.requires_grad]
    weights = torch.arange(1, 1 + states.shape[-1]).to(states).cos()

    def gradients(path: Path) -> Rows:
        found = torch.autograd.grad((path[:, 1] @ weights).sum(), leaves, materialize_grads=True)
        return torch.cat([gradient.reshape(count, -1) for gradient in found], 1)

    tolerance = OF_GRADIENTS * tolerance_of([problem.dynamics], states)
    try:
        return agree(gradients(compiled_states(single)), gradients(single.loop()), tolerance)
    except Unsupported:  # compiled code does not cover these points, so it gives nothing that could be wrong
        return True
