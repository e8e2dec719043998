"""The trajectory of a linear system, by a scan of logarithmic depth that forms no Jacobian."""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Rows, Scalar, Series
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.models.linear import LinearDynamics, is_linear
from popctrl.rollout.problem import Path, Problem

_FORGOTTEN = 1e-20
_MARGIN = 3  # steps
_SCANNED_SIZE = 32
_UNMERGED_STEPS = 12  # so few are quicker one by one than by squaring the matrix again


def prefers_scan(dynamics: Dynamics) -> bool:
    """Return whether the model is linear, and so large that matrix products over all steps beat compiled scalars."""
    return len(dynamics.state_names) >= _SCANNED_SIZE and is_linear(dynamics)


def forgotten_steps(gamma: Series, controls: Rows) -> int:
    """Return how many first steps of a simplex LDS affect neither its last state nor the gradient, even in rounding.

    Under mixtures of these controls, each step shrinks any earlier difference by (1 - gamma)(1 - strength).
    """
    shrink = (1 - gamma) * _retained(controls).unsqueeze(-1)
    remembered = (shrink.flip(-1).cumprod(-1) > _FORGOTTEN).sum(-1)
    return max(0, gamma.shape[-1] - int(remembered.max()) - _MARGIN)


def remembered_steps(controls: Rows) -> Scalar:
    """Return a bound on the steps that `forgotten_steps` leaves, which holds under any shocks. It may be infinite."""
    return math.log(1 / _FORGOTTEN) / _retained(controls).clamp(max=1).log().abs() + _MARGIN


def _retained(controls: Rows) -> Scalar:
    """Return the greatest |1 - strength|. A variant may try controls that are stronger than 1."""
    return (1 - controls.sum(-1)).abs().amax(-1)


def scan(problem: Problem) -> Path | None:
    """Return the trajectory, or None if a power of an unstable A overflows and only the loop will do."""
    system = problem.dynamics
    assert isinstance(system, LinearDynamics)
    keep = (1 - problem.gamma).unsqueeze(-1)
    scale = keep * system.retained(problem.controls).unsqueeze(-1)
    drive = torch.addcmul(problem.inflow, keep, problem.controls @ system.B.T)
    states = _recurrence(pad(scale, (0, 0, 1, 0)), system.A.T, torch.cat([problem.start.unsqueeze(1), drive], 1))
    return states if states.detach().sum().isfinite() else None


def _recurrence(
    scale: Float[Tensor, "width n 1"], matrix: Float[Tensor, "d d"], drive: Float[Tensor, "width n d"]
) -> Float[Tensor, "width n d"]:
    """Solve x_s = scale_s x_{s-1} matrix + drive_s from x_{-1} = 0, by merging pairs of steps recursively."""
    steps = drive.shape[1]
    if steps <= _UNMERGED_STEPS:
        states = list(drive.unbind(1))
        for s, factor in enumerate(scale.unbind(1)[1:], 1):
            states[s] = torch.addcmul(states[s], factor, states[s - 1] @ matrix)
        return torch.stack(states, 1)
    if steps % 2:
        scale, drive = pad(scale, (0, 0, 0, 1)), pad(drive, (0, 0, 0, 1))
    scale_even, scale_odd = scale.unflatten(1, (-1, 2)).unbind(2)
    drive_even, drive_odd = drive.unflatten(1, (-1, 2)).unbind(2)
    merged = torch.addcmul(drive_odd, scale_odd, drive_even @ matrix)
    odd = _recurrence(scale_odd * scale_even, matrix @ matrix, merged)
    even = torch.addcmul(drive_even, scale_even, pad(odd, (0, 0, 1, -1)) @ matrix)
    return torch.stack([even, odd], 2).flatten(1, 2)[:, :steps]
