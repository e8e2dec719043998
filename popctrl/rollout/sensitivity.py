"""A trajectory with a cheap Jacobian in the start and the model's parameters, for fitting."""

import contextlib

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import tall_jacobian
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import schedules
from popctrl.native.compiler import is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import model_of, parameter_name
from popctrl.rollout.interface import roll_out
from popctrl.rollout.problem import Problem
from popctrl.rollout.programs import PULLBACK, PULLED


def linearised(
    dynamics: Dynamics, start: Float[Tensor, " d"], controls: Float[Tensor, "n m"]
) -> Float[Tensor, "n+1 d"]:
    """The states without shocks. Their first derivatives are exact, and autograd can differentiate the backward pass.

    That is how a tall Jacobian is found in a pass for each column. Second derivatives are not kept.
    """
    with torch.no_grad():
        states = roll_out(dynamics, start, controls)
    if not torch.is_grad_enabled():
        return states
    with contextlib.suppress(Unsupported):
        if is_available():
            return _from_compiled_slopes(dynamics, start, controls, states)
    return roll_out(dynamics, start, controls, method="loop")


def _from_compiled_slopes(
    dynamics: Dynamics, start: Float[Tensor, " d"], controls: Float[Tensor, "n m"], states: Float[Tensor, "n+1 d"]
) -> Float[Tensor, "n+1 d"]:
    steps, size = len(controls), len(start)
    unknown = {name: value for name, value in model_of(dynamics).snapshot.tensors.items() if value.requires_grad}
    known = schedules(dynamics, 1, steps)
    # Row (t, i) of the batch is step t alone, pulled back from entry i of its result.
    by_row = {name: course.detach().unsqueeze(1) for name, course in known.items()}
    given = Problem.broadcast(dynamics, states[:-1], controls[:, None], None, None, None, by_row).operands()
    pull = torch.nn.functional.pad(torch.eye(size, dtype=states.dtype).unsqueeze(1), (0, 0, 1, 0))
    tensors = [*(tensor.unsqueeze(1) for tensor in given.values()), states[:-1, None, None], pull]
    moved = list(dict.fromkeys([*unknown, *(name for name, course in known.items() if course.requires_grad)]))
    subjects = dynamics, [parameter_name(0, name) for name in moved]
    found = run(PULLBACK, subjects, (*given, *PULLED), tensors, 1)
    in_state, *in_moved = (slope.reshape(steps, size, -1).numpy() for slope in found)
    in_parameters = np.zeros((steps, size, sum(value.numel() for value in unknown.values())))
    for name, slope in zip(moved, in_moved, strict=True):
        value = known[name] if name in known else unknown[name].unsqueeze(0)
        in_parameters += (
            slope @ tall_jacobian(value.flatten(), list(unknown.values())).unflatten(0, (len(value), -1)).numpy()
        )
    direct = np.concatenate([np.zeros_like(in_state), in_parameters], -1)
    slopes = [np.eye(size, direct.shape[-1])]
    with np.errstate(all="ignore"):
        for jacobian, own in zip(in_state, direct, strict=True):
            slopes.append(jacobian @ slopes[-1] + own)
    values = torch.cat([start, *(value.flatten() for value in unknown.values())])
    return states + torch.from_numpy(np.stack(slopes)).nan_to_num(0, 0, 0) @ (values - values.detach())
