"""The risk that a decision leaves to later steps, which no later control can take back.

A herd may survive one hard winter, and then be too small for a second even if it is left alone. So a decision is
judged with a *backup*: the constant control that is safest for a bound, played from the next decision on. Its *added
risk* is the chance of a breach under it and then the backup, less the chance if the backup began at once. Over a run
the added risks sum to the chance of a breach, less that of the backup's first steps.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Controls, Scalar
from popctrl.dynamics.noise.formulas import draw_size
from popctrl.policies.mpc.chance_constraints.noisy_paths import (
    STEPS_BEYOND,
    bounded,
    drawn_bounded,
    spells_of_draws,
    under_draws,
)
from popctrl.policies.mpc.chance_constraints.tightening import Ceilings
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.solvers.augmented_lagrangian import PRECISION

Excess = Float[Tensor, "*batch draws"]  # the most by which each draw passes a bound
_DRAWS = 1024
_PROBE = 4.5  # in standard deviations, which reaches a catastrophe of one step in 100,000
_REFINEMENTS, _OVERSHOOT = 3, 1.6
_LEAST_MOVE = 1e-9


def ceilings_for_backup(problem: OptimalControlProblem, tail: float) -> Ceilings:
    """Return ceilings for the first steps, under which the next decision adds the risk `tail` for each of its steps.

    A bound gets one only at the first step that the decision moves, as no later decision can help to keep that one.
    All other entries are infinite.
    """
    limits = problem.limits
    steps = min(limits.hold + STEPS_BEYOND, problem.steps, problem.steps_left - 1)  # no bound holds after the last step
    ceilings = problem.x.new_full((*problem.x.shape[:-1], steps, len(limits.state_bounds)), torch.inf)
    if steps <= 1:
        return ceilings
    landmarks = limits.control_set.landmarks().to(problem.x)
    constant = landmarks.reshape(len(landmarks), *[1] * problem.x.ndim, -1).expand(-1, *ceilings.shape[:-1], -1)
    summed = bounded(problem, constant).nan_to_num(torch.inf).sum(-2)
    for k in range(ceilings.shape[-1]):
        backup, boldest = (landmarks[pick(summed[..., k], 0)].unsqueeze(-2) for pick in (torch.argmin, torch.argmax))
        is_first = (torch.arange(steps, device=landmarks.device) < limits.hold).unsqueeze(-1)
        ceilings[..., k] = _ceilings_of_bound(
            problem, k, backup.expand(*ceilings.shape[:-1], -1), boldest.where(is_first, backup), tail
        )
    return ceilings


def _ceilings_of_bound(
    problem: OptimalControlProblem, k: int, backup: Controls, boldest: Controls, tail: float
) -> Float[Tensor, "*batch steps"]:
    """Return the ceilings of bound `k`. The controls `boldest` differ from the `backup` in the next decision only."""
    bounds, margin = problem.limits.state_bounds, max(problem.limits.margin, PRECISION)
    real = bounds.heights(backup)[k]
    way = _allowed_way(problem, k, backup, boldest, tail)
    low, aim, high = (
        bounded(problem, u)[..., k] for u in (backup, backup.lerp(boldest, way[..., None, None]), boldest)
    )
    is_moved = high - low > _LEAST_MOVE * real.abs()
    is_set = is_moved & (is_moved.cumsum(-1) == 1) & (way < 1).unsqueeze(-1) & aim.isfinite()
    # The way allows for the margin. The solver must not take it off again, as this step may hardly follow the control.
    unit = aim.abs() if bounds.are_shares(backup)[k] else real.abs().where(real != 0, 1)
    return (aim + margin * unit).where(is_set, torch.inf)


def _allowed_way(problem: OptimalControlProblem, k: int, backup: Controls, boldest: Controls, tail: float) -> Scalar:
    """Return the share of the way from the backup to the boldest decision at which the added risk is all spent.

    The search is by false position, in which each draw's excess is interpolated between the ends of the bracket.
    """
    limits, steps = problem.limits, backup.shape[-2]
    real = limits.state_bounds.heights(backup)[k]
    height = real - limits.margin * real.abs()
    draws, weights = spells_of_draws(_DRAWS, steps, draw_size(problem.dynamics), tail)
    signs = _harmful_signs(problem, k, backup)
    drawn = under_draws(problem, draws.reshape(_DRAWS, *[1] * (backup.ndim - 2), steps, -1) * signs.unsqueeze(-2))
    weights = weights.to(backup)

    def excess(controls: Controls) -> Excess:
        return drawn_bounded(problem, controls, drawn)[..., k].amax(-1).movedim(0, -1) - height

    def chance(found: Excess) -> Scalar:
        return (found > 0).to(weights) @ weights

    # The backup's own chance counts for the steps that the last decision looked ahead, so that the sum telescopes.
    paths = drawn_bounded(problem, backup, drawn)[..., k].movedim(0, -2) - height
    allowed = chance(paths[..., :STEPS_BEYOND].amax(-1)) + tail * min(limits.hold, steps)
    at_near, at_far = paths.amax(-1), excess(boldest)
    near, far, is_free = torch.zeros_like(allowed), torch.ones_like(allowed), chance(at_far) <= allowed
    if is_free.all():
        return far
    is_safe = torch.ones_like(is_free)
    for _ in range(_REFINEMENTS):  # each overshoots towards the end that the last one left, so that both ends move
        share = _crossing(at_near, at_far, weights, allowed)
        way = near.lerp(far, (1 - (1 - share) ** _OVERSHOOT).where(is_safe, share**_OVERSHOOT))
        found = excess(backup.lerp(boldest, way[..., None, None]))
        is_safe = chance(found) <= allowed
        near, at_near = way.where(is_safe, near), found.where(is_safe.unsqueeze(-1), at_near)
        far, at_far = far.where(is_safe, way), at_far.where(is_safe.unsqueeze(-1), found)
    return near.lerp(far, _crossing(at_near, at_far, weights, allowed)).masked_fill(is_free, 1)


def _harmful_signs(problem: OptimalControlProblem, k: int, controls: Controls) -> Float[Tensor, "*#batch size"]:
    """Return for each number of a draw the side, 1 or -1, on which it drives the state towards bound `k`."""
    size, steps = draw_size(problem.dynamics), controls.shape[-2]
    probes = torch.zeros(2, size, steps, size, dtype=torch.float64)
    probes[0, :, 0], probes[1, :, 0] = _PROBE * torch.eye(size), -_PROBE * torch.eye(size)
    up, down = drawn_bounded(problem, controls, under_draws(problem, probes.flatten(0, 1)))[..., k].sum(-1).chunk(2)
    signs = torch.where(up >= down, 1.0, -1.0).movedim(0, -1).to(probes)
    first = signs.reshape(-1, size)[0]
    return first if (signs == first).all() else signs  # one set of draws then serves all replicates


def _crossing(near: Excess, far: Excess, weights: Float[Tensor, " draws"], allowed: Scalar) -> Scalar:
    """Return the share of the way from `near` to `far` at which draws of more than the `allowed` weight pass 0."""
    crossings, order = (near / (near - far)).nan_to_num(0).where(far > 0, 1).where(near <= 0, 0).sort()
    within = (weights[order].cumsum(-1) <= allowed.unsqueeze(-1)).sum(-1, keepdim=True)
    return crossings.gather(-1, within.clamp(max=len(weights) - 1)).squeeze(-1)
