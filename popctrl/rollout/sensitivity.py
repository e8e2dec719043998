"""Forward sensitivities: a trajectory with a cheap Jacobian in the start and the model's parameters, for fitting."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from popctrl.core.autograd import tall_jacobian
from popctrl.core.shapes import Controls, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import Schedules, schedules
from popctrl.native.checking import is_final
from popctrl.native.compiler import is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import model_of, parameter_name, with_parameters
from popctrl.rollout.interface import roll_out
from popctrl.rollout.problem import Problem
from popctrl.rollout.programs import PULLBACK, PULLBACK_OPERANDS
from popctrl.rollout.verification import OF_GRADIENTS, agree, reject_code_of, tolerance_of

_STEPS_CHECKED = 5


def linearised(dynamics: Dynamics, start: State, controls: Controls, parameters: Schedules | None = None) -> States:
    """Return the states of one trajectory without shocks, as a linear function of the start and the parameters.

    Their first derivatives are exact, and second derivatives are not kept. Autograd can differentiate the backward
    pass, which `tall_jacobian` needs. `parameters` are schedules in the place of the model's own, with a row a step.
    """
    known = schedules(dynamics, 1, len(controls)) | (parameters or {})
    with torch.no_grad():
        states = roll_out(dynamics, start, controls, parameters=known)
    if not torch.is_grad_enabled():
        return states
    with contextlib.suppress(Unsupported):
        if is_available():
            return _with_sensitivities(dynamics, start, controls, known, states)
    return roll_out(dynamics, start, controls, method="loop", parameters=known)


def one_step_ahead(dynamics: Dynamics, states: States, controls: Controls, steps: Int[Tensor, " n"]) -> States:
    """Return f(x, u) at these steps of a run, which count from 0. Its derivatives are as those of `linearised`."""
    known = {name: values[steps] for name, values in schedules(dynamics, 1, int(steps.max()) + 1).items()}
    x, u, by_row = states[steps], controls[steps], {name: values.unsqueeze(1) for name, values in known.items()}
    if not known:
        return dynamics(x, u)
    with torch.no_grad():
        after = roll_out(dynamics, x, u.unsqueeze(1), parameters=by_row)[:, 1]
    if not torch.is_grad_enabled():
        return after
    with contextlib.suppress(Unsupported):
        if is_available():  # the plain loop would take each row by itself, as its inputs are its own
            _, in_parameters, unknown = _step_jacobians(dynamics, x, u, known)
            values = torch.cat([x[0, :0], *unknown])
            return after + torch.from_numpy(in_parameters).nan_to_num(0, 0, 0) @ (values - values.detach())
    return roll_out(dynamics, x, u.unsqueeze(1), method="loop", parameters=by_row)[:, 1]


def _step_jacobians(
    model: Dynamics, states: States, controls: Controls, known: Schedules
) -> tuple[np.ndarray, np.ndarray, list[Tensor]]:
    """Return df/dx and df/dp at each state and control from compiled code, and the parameters p, each as a vector."""
    steps, size = states.shape
    unknown = {name: value for name, value in model_of(model).snapshot.tensors.items() if value.requires_grad}
    # Row (t, i) of the batch is step t alone, pulled back from entry i of its result.
    by_row = {name: values.detach().unsqueeze(1) for name, values in known.items()}
    given = Problem.broadcast(model, states, controls[:, None], None, None, None, by_row).operands()
    pull = torch.nn.functional.pad(torch.eye(size, dtype=states.dtype).unsqueeze(1), (0, 0, 1, 0))
    tensors = [*(tensor.unsqueeze(1) for tensor in given.values()), states[:, None, None], pull]
    moved = list(dict.fromkeys([*unknown, *(name for name, values in known.items() if values.requires_grad)]))
    subjects = model, [parameter_name(0, name) for name in moved]
    found = run(PULLBACK, subjects, (*given, *PULLBACK_OPERANDS), tensors, 1)
    if is_final() and steps:
        _check_jacobians(model, states, controls, known, moved, found)
    in_state, *in_moved = (jacobian.reshape(steps, size, -1).numpy() for jacobian in found)
    in_parameters = np.zeros((steps, size, sum(value.numel() for value in unknown.values())))
    for name, jacobian in zip(moved, in_moved, strict=True):
        value = known[name] if name in known else unknown[name].unsqueeze(0)
        chain = tall_jacobian(value.flatten(), list(unknown.values())).unflatten(0, (len(value), -1))
        in_parameters += jacobian @ chain.numpy()
    return in_state, in_parameters, [value.flatten() for value in unknown.values()]


def _with_sensitivities(model: Dynamics, start: State, controls: Controls, known: Schedules, states: States) -> States:
    """Return the states, joined to autograd by S_{t+1} = (df/dx) S_t + df/dp."""
    in_state, in_parameters, unknown = _step_jacobians(model, states[:-1], controls, known)
    direct = np.concatenate([np.zeros_like(in_state), in_parameters], -1)
    sensitivities = [np.eye(len(start), direct.shape[-1])]
    with np.errstate(all="ignore"):
        for jacobian, own in zip(in_state, direct, strict=True):
            sensitivities.append(jacobian @ sensitivities[-1] + own)
    values = torch.cat([start, *unknown])
    return states + torch.from_numpy(np.stack(sensitivities)).nan_to_num(0, 0, 0) @ (values - values.detach())


def _check_jacobians(
    model: Dynamics, states: States, controls: Controls, known: Schedules, moved: Sequence[str], found: Sequence[Tensor]
) -> None:
    """Reject the code, unless its Jacobians in the state and the `moved` parameters are autograd's at most steps tried.

    One step may differ, as it may lie on a kink, where rounding alone decides.
    """
    own, weights = model_of(model).snapshot.tensors, torch.arange(1.0, 1 + states.shape[-1], dtype=states.dtype).cos()
    tolerance, differing = OF_GRADIENTS * tolerance_of([model], states), 0
    for t in torch.linspace(0, len(controls) - 1, _STEPS_CHECKED).long().unique().tolist():
        values = {name: own[name] for name in moved if name not in known} | {name: known[name][t] for name in known}
        values = {name: value.detach().requires_grad_(name in moved) for name, value in values.items()}
        x = states[t].detach().requires_grad_()
        after = with_parameters(model, values)(x.unsqueeze(0), controls[t : t + 1])[0]
        leaves = [x, *(values[name] for name in moved)]
        plain = torch.autograd.grad(after @ weights + 0 * x.sum(), leaves, materialize_grads=True)
        ours = [weights @ jacobian[t].reshape(len(weights), -1) for jacobian in found]
        differing += not agree(torch.cat(ours), torch.cat([each.flatten() for each in plain]), tolerance)
    if differing > 1:
        reject_code_of([model])
