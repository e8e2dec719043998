"""Chance constraints (`limits.risk`) for a model with noise, in a run that plans again at each decision.

Fresh draws make each step a new chance of a breach. So every step of the run, and every bound, gets an equal share of
the risk, which keeps it in all by Boole's inequality. A step may begin where no control can keep its share, so
`backup.py` charges that to the decision before. As elsewhere, a floor is a ceiling on a mirror image.
"""

import torch
from torch.nn.functional import pad

from popctrl.core.shapes import Controls, Rows
from popctrl.dynamics.noise.formulas import draw_size
from popctrl.policies.mpc.chance_constraints.backup import ceilings_for_backup
from popctrl.policies.mpc.chance_constraints.noisy_paths import (
    STEPS_BEYOND,
    bounded,
    drawn_bounded,
    under_draws,
    wide_draws,
)
from popctrl.policies.mpc.chance_constraints.tightening import Ceilings, backed_off, tightened, with_later
from popctrl.policies.mpc.problem import OptimalControlProblem

_DRAWS = 512
_NUDGE = 0.1  # the share of the way to a landmark by which a control is moved, to see how the spread follows it
_LEAST_MOVE, _SLOPES = 1e-9, (0.1, 10.0)
_LEAST_AIM = 0.01  # of a ceiling on a share


def ceilings_under_noise(problem: OptimalControlProblem, plan: Rows) -> Ceilings:
    """Return ceilings for the plan's first steps, and one for all later steps, which will know more."""
    limits, estimate = problem.limits, problem.estimate
    assert limits.risk is not None
    tail = limits.risk / (max(problem.first_step + problem.steps_left - 2, 1) * len(limits.state_bounds))
    held, steps = (min(count, problem.steps) for count in (limits.hold, limits.hold + STEPS_BEYOND))
    controls = limits.held(plan, problem.steps)[..., :steps, :]
    first = _of_decision(problem, controls[..., :held, :], tail)
    central, high = _spread(problem, controls, tail)
    ceilings = backed_off(limits, central, high)
    if estimate is not None:
        of_estimate = tightened(limits, estimate, controls, tail).to(ceilings)
        first, ceilings = first.minimum(of_estimate[..., :held, :]), ceilings.minimum(of_estimate)
    later = with_later(limits, ceilings[..., :held, :])[..., -1:, :]
    beyond = (ceilings + _room(problem, controls, central))[..., held:, :]
    ceilings = torch.cat([first, beyond.minimum(later), later], -2)
    for_backup = ceilings_for_backup(problem, tail)
    return ceilings.minimum(pad(for_backup, (0, 0, 0, ceilings.shape[-2] - for_backup.shape[-2]), value=torch.inf))


def _room(problem: OptimalControlProblem, controls: Controls, central: Ceilings) -> Ceilings:
    """Return how far the controls after the next decision could still lower each bounded quantity.

    The spread that later decisions can answer in this way needs no back-off now. None is counted on where a limit may
    keep them from it.
    """
    limits = problem.limits
    if limits.change or limits.dwell > 1 or limits.budget is not None:
        return torch.zeros_like(central)
    is_later = (torch.arange(controls.shape[-2], device=controls.device) >= limits.hold).unsqueeze(-1)
    answers = torch.stack([u.where(is_later, controls) for u in limits.control_set.landmarks().to(controls)])
    reached = bounded(problem, answers)
    return (central - reached.amin(0)).clamp(min=0)


def _of_decision(problem: OptimalControlProblem, controls: Controls, tail: float) -> Ceilings:
    """Return the ceilings of the steps for which the next decision stands.

    The spread depends on that decision, which is yet to be made. So it is measured under a second control too, and the
    ceiling is where the line through the two reaches the bound. That is exact for noise that adds or multiplies.
    """
    limits, u = problem.limits, controls[..., :1, :]
    landmarks = limits.control_set.landmarks().to(u)
    farthest = landmarks[(landmarks - u).abs().sum(-1).argmax(-1)].unsqueeze(-2)
    central, high = _spread(problem, controls, tail)
    other_central, other_high = _spread(problem, controls.lerp(farthest, _NUDGE), tail)
    real, move = limits.state_bounds.heights(central), other_central - central
    slope = (other_high - high) / move
    is_known = (move.abs() > _LEAST_MOVE * real.abs()) & (slope > _SLOPES[0]) & (slope < _SLOPES[1])
    reached = (central + (real - high) / slope).minimum(real)
    least = (_LEAST_AIM * real).where(real > 0, -1).where(limits.state_bounds.are_shares(real), -torch.inf)
    return reached.maximum(least).where(is_known, backed_off(limits, central, high))


def _spread(problem: OptimalControlProblem, controls: Controls, tail: float) -> tuple[Ceilings, Ceilings]:
    """Return the bounded quantities after each step: as the plan predicts them, and their quantiles with this tail."""
    draws, weights = wide_draws(_DRAWS, controls.shape[-2], draw_size(problem.dynamics), tail)
    values = drawn_bounded(problem, controls, under_draws(problem, draws))
    values, order = values.movedim(0, -1).contiguous().sort(descending=True)
    beyond = weights.T.unsqueeze(1).to(values).expand_as(values).gather(-1, order).cumsum(-1)
    high = values.gather(-1, (beyond <= tail).sum(-1, keepdim=True).clamp(max=_DRAWS - 1)).squeeze(-1)
    return (middle := bounded(problem, controls)), high.maximum(middle)
