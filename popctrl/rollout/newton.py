"""The whole trajectory at once, by Newton's method on x_{s+1} = F_s(x_s).

One call of the dynamics gives every residual and one autograd call every Jacobian. The update
solves a block-bidiagonal system, and the backward pass solves its transpose.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.rollout.problem import Path, Problem, flatten_batch

Steps = Float[np.ndarray, "width n d"]
Iterate = Float[np.ndarray, "width n+1 d"]
Band = Float[np.ndarray, "width n d 2*d"]

_ITERATIONS = 8
_REFINEMENTS = 6
# The correction estimates the error that is left, with whatever growth the dynamics gives it.
# It is judged against each entry's own size, because an epidemic can regrow from 1e-30.
_RELATIVE = 1e-11
# An entry that is zero but for rounding never passes that test. It must pass this one twice.
_ROUNDING = 1e-14


def solve_trajectory(problem: Problem, guess: Tensor | None) -> Path | None:
    """The trajectory, or None if the dynamics refuses an iterate and only the loop will do."""
    with torch.no_grad():
        try:
            with np.errstate(all="ignore"):
                path, band = _converge(problem, guess)
        except (ArithmeticError, AssertionError, RuntimeError, ValueError):
            return None
    states = torch.from_numpy(path)
    if not torch.is_grad_enabled():
        return states
    inputs = states[:, :-1]
    if problem.start.requires_grad:
        inputs = torch.cat([problem.start.unsqueeze(1), states[:, 1:-1]], 1)
    one_step = torch.addcmul(problem.inflow, problem.keep, problem.predict(inputs))
    return torch.cat([problem.start.unsqueeze(1), _Implicit.apply(one_step, states[:, 1:], band)], 1)


class _Implicit(torch.autograd.Function):
    """Gives the solved states, and turns their gradient into that of the one-step predictions."""

    @staticmethod
    def forward(ctx: Any, one_step: Tensor, solved: Tensor, band: Band) -> Tensor:
        ctx.band = band
        return solved.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError('A second derivative of a rollout needs method="loop".')
        return torch.from_numpy(_solve(ctx.band, grad.numpy(), "T")), None, None


def _converge(problem: Problem, guess: Tensor | None) -> tuple[Iterate, Band]:
    """Iterate each row of the batch until it alone is done, so that no row depends on another."""
    width, steps, size = problem.inflow.shape
    path, band = np.empty((width, steps + 1, size)), np.empty((width, steps, size, 2 * size))
    rows: np.ndarray = np.arange(width)
    if guess is not None and guess.shape[-2]:
        known = flatten_batch(guess.detach(), problem.batch, 2).numpy()[:, : steps + 1]
        path[:, : known.shape[1]], path[:, known.shape[1] :] = known, known[:, -1:]
        path[:, 0] = problem.start.detach().numpy()
        x: Iterate
        part, x, at_rounding = problem, path, np.zeros(width, bool)
        for _ in range(_ITERATIONS):
            predicted, jacobians = _linearise(part, x)
            error, relative = _correct(part, x, predicted, jacobians)
            done = relative <= _RELATIVE
            if not done.all():
                tiny = error.max((1, 2)) <= _ROUNDING * np.abs(x).max((1, 2))
                done, at_rounding = done | (tiny & at_rounding & np.isfinite(x).all((1, 2))), tiny
            if done.all() and x is path:
                return path, jacobians
            if done.any():
                path[rows[done]], band[rows[done]] = x[done], jacobians[done]
                rows, x, jacobians, relative, at_rounding = (
                    a[~done] for a in (rows, x, jacobians, relative, at_rounding)
                )
                if not len(rows):
                    return path, band
                part = problem.select(rows)
            _refine(part, x, jacobians, relative)
    part = problem.select(rows)
    with torch.inference_mode():
        path[rows] = part.loop().numpy()
    band[rows] = _linearise(part, path[rows])[1]
    return path, band


def _correct(
    problem: Problem, path: Iterate, predicted: Steps, band: Band, moving: np.ndarray | None = None
) -> tuple[Steps, Float[np.ndarray, " width"]]:
    """Take one step in place. Returns its size, and each row's greatest size relative to the state."""
    keep, inflow = problem.shock_arrays
    later = path[:, 1:]
    correction = _solve(band, keep * predicted + inflow - later, "N")
    if moving is not None and not moving.all():
        correction[~moving] = 0
    later += correction
    error = np.abs(correction, out=correction)
    return error, (error / (np.abs(later) + 1e-300)).max((1, 2))


def _refine(problem: Problem, path: Iterate, band: Band, relative: Float[np.ndarray, " width"]) -> None:
    """Cheap steps that reuse the Jacobians, for as long as each is likely to be needed and gains a digit."""
    rate = relative
    with torch.inference_mode():
        for _ in range(_REFINEMENTS):
            moving = (rate < 0.1) & (rate * relative > _RELATIVE / 10)
            if not moving.any():
                break
            predicted = problem.predict(torch.from_numpy(path[:, :-1])).numpy()
            before, relative = relative, _correct(problem, path, predicted, band, moving)[1]
            rate = relative / before
    if problem.dynamics.on_simplex:
        np.minimum(np.maximum(path[:, 1:], 0), 1, out=path[:, 1:])


def _linearise(problem: Problem, path: Iterate) -> tuple[Steps, Band]:
    """The predictions f(x_s, u_s), and the system's matrix in LAPACK's band storage."""
    width, steps, size = problem.inflow.shape
    # Copy i of the trajectory yields row i of every Jacobian.
    with recording():
        copies = torch.from_numpy(np.repeat(path[None, :, :-1], size, 0)).requires_grad_()
        predicted = problem.predict(copies)
        # Passing the basis as grad_outputs would have torch import sympy, which takes half a second.
        picked = (predicted * _basis(size)).sum()
        rows = torch.autograd.grad(picked, copies, allow_unused=True)[0] if picked.requires_grad else None
    band = np.zeros((width, steps, size, 2 * size))
    if rows is not None:
        # Entry (i, j) of step s + 1's Jacobian lies size + i - j below the diagonal, in column (s, j).
        across, along, column, item = band.strides
        blocks = np.ndarray(
            (size, width, steps - 1, size), band.dtype, band, size * item, (item, across, along, column - item)
        )
        np.multiply(rows.numpy()[:, :, 1:], -problem.shock_arrays[0][:, 1:], out=blocks)
    return predicted.detach().numpy()[0], band


@cache
@torch.inference_mode(False)  # it outlives the call
def _basis(size: int) -> Float[Tensor, "d 1 1 d"]:
    return torch.eye(size, dtype=torch.float64)[:, None, None]


def _solve(band: Band, right: Steps, transpose: str) -> Steps:
    from scipy.linalg.lapack import dtbtrs

    columns = band.reshape(-1, band.shape[-1]).T
    solution = dtbtrs(columns, right.reshape(-1, 1), "L", transpose, "U")[0].reshape(right.shape)
    if len(band) > 1 and not np.isfinite(solution).all():
        # The rows share one system, in which 0 * inf would carry a failure from one to the next.
        return np.concatenate([_solve(band[k, None], right[k, None], transpose) for k in range(len(band))])
    return solution
