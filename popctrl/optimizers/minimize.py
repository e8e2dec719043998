"""Many small constrained problems at once: L-BFGS on the active face, with projected steps.

The comparators, the planner and the best response all use it. SciPy's solvers take one problem
at a time, and only its slow ones take a simplex. Every rule here is unchanged by a rescaling of
the objective, and no problem of a batch affects another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Rows, Scalar
from popctrl.optimizers.region import Region

PAIRS = 10
Curvature = Float[Tensor, "2 pairs *batch rows m"]  # recent steps and their changes of gradient, oldest first


@dataclass(frozen=True)
class Solution:
    point: Rows
    value: Scalar
    curvature: Curvature

    def of_best(self, values: Float[Tensor, "starts *batch rows size"]) -> Float[Tensor, "*batch rows size"]:
        """Where the first batch axis counts starts: what belongs to the best of each problem; the first, if tied."""
        return values.take_along_dim(self.value.argmin(0)[None, ..., None, None], 0)[0]

    def best(self) -> "Solution":
        index = self.value.argmin(0)[None, None, None, ..., None, None]
        return Solution(self.of_best(self.point), self.value.amin(0), self.curvature.take_along_dim(index, 2)[:, :, 0])


def minimize(
    objective: Callable[[Rows], Scalar],
    start: Rows,
    region: Region,
    evaluations: int,
    *,
    tolerance: float = 1e-9,
    curvature: Curvature | None = None,
) -> Solution:
    """Improve on `start`, and never end worse. A problem stops once its steps gain under `tolerance` of its value."""

    def evaluate(z: Rows) -> tuple[Tensor, Rows]:
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            value = objective(z)
            slope = torch.autograd.grad(value.sum(), z, allow_unused=True)[0] if value.requires_grad else None
        slope = torch.zeros_like(z) if slope is None else slope.nan_to_num(0, 0, 0)
        return value.detach().nan_to_num(torch.inf, torch.inf, torch.inf)[..., None, None], slope

    reach = min(region.width, 1.0)
    z = region.project(start.detach())
    value, gradient = evaluate(z)
    pairs = z.new_zeros(2, PAIRS, *z.shape) if curvature is None else curvature
    scale = (0.1 * reach / _largest(gradient)).nan_to_num(0, 0)
    length, misses, idle = torch.ones_like(value), torch.zeros_like(value), torch.zeros_like(value)
    for _ in range(evaluations - 1):
        longest = (1e3 * region.width / _largest(gradient)).nan_to_num(0, 1e300)
        probe = region.project(z - scale.minimum(longest) * gradient)
        tangent = region.tangent(probe)
        quasi_newton, scale = _quasi_newton(tangent(gradient), tangent(pairs), scale)
        direction = probe - z - tangent(probe - z) - quasi_newton
        direction = direction * (10 * region.width / _largest(direction)).nan_to_num(1).clamp(max=1)
        trial = region.project(z + length * direction)
        # The projected gradient always descends; it takes over where the bolder step does not.
        bold = (_dot(gradient, trial - z) < 0) & (misses < 4)
        trial = torch.where(bold, trial, z + length.clamp(max=1) * (probe - z))
        slope = _dot(gradient, trial - z)
        idle = torch.where(-slope > tolerance * value.abs(), 0, idle + 1).where(idle < 4, idle)
        active = (idle < 4) & (slope < 0)
        idle = idle.where(active, 4)
        if not active.any():
            break
        trial = trial.where(active, z)
        new_value, new_gradient = evaluate(trial)
        accepted = active & (new_value <= value + 1e-4 * slope)
        step, change = trial - z, new_gradient - gradient
        bend = _dot(step, change)
        learnt = accepted & (bend > 0)
        pairs = torch.cat([pairs[:, 1:], torch.stack([step, change]).unsqueeze(1)], 1).where(learnt, pairs)
        straight = accepted & (bend < -0.1 * slope)
        shrink = (slope / (2 * (slope - (new_value - value)))).nan_to_num(0.1).clamp(0.1, 0.5)
        length = torch.where(straight, (3 * length).clamp(1, 1e6), torch.where(accepted, 1, shrink * length))
        misses = torch.where(accepted, 0, misses + 1)
        z, value, gradient = (
            trial.where(accepted, z),
            new_value.where(accepted, value),
            new_gradient.where(accepted, gradient),
        )
    return Solution(z, value[..., 0, 0], pairs)


def _dot(a: Rows, b: Rows) -> Float[Tensor, "*batch 1 1"]:
    return (a * b).sum((-2, -1), keepdim=True)


def _largest(a: Rows) -> Float[Tensor, "*batch 1 1"]:
    return a.abs().amax((-2, -1), keepdim=True)


def _quasi_newton(gradient: Rows, pairs: Curvature, scale: Tensor) -> tuple[Rows, Tensor]:
    """The L-BFGS inverse Hessian times the gradient, in its compact form, and the Hessian's scale."""
    s, y = pairs.flatten(-2).movedim(1, -2)
    sy, yy = (s * y).sum(-1, keepdim=True), (y * y).sum(-1, keepdim=True)
    # A pair that this face all but annihilates holds only rounding error.
    ss = (s * s).sum(-1, keepdim=True)
    valid = (sy > 1e-8 * (ss * yy).sqrt()) & (ss > 1e-22)
    s, y = s * valid, y * valid
    newest = (valid * torch.arange(1, PAIRS + 1, device=s.device).unsqueeze(-1)).argmax(-2, keepdim=True)
    scale = torch.where(valid.any(-2, keepdim=True), (sy / yy).gather(-2, newest), scale)
    g = gradient.flatten(-2).unsqueeze(-1)
    triangle = s @ y.mT + torch.diag_embed((~valid[..., 0]).to(s))
    alpha = torch.linalg.solve_triangular(triangle, s @ g, upper=True)
    base = scale * (g - y.mT @ alpha)
    beta = torch.linalg.solve_triangular(triangle.mT, sy * alpha - y @ base, upper=False)
    return (base + s.mT @ beta).reshape(gradient.shape).nan_to_num(0, 0, 0), scale
