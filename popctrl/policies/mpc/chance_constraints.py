"""Keeping `limits.risk`: a plan aims under a ceiling by as much as the estimate's spread asks for."""

from dataclasses import replace
from statistics import NormalDist

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.notes import taking_notes
from popctrl.core.shapes import Controls, Rows, Scalar
from popctrl.estimators.base import Estimate, Futures, quantiles
from popctrl.policies.mpc.shooting import Planning
from popctrl.rollout.interface import roll_out

Ceilings = Float[Tensor, "*batch n ceilings"]  # for the state after each step
# The risk is for the whole run. It is spent at several decisions, whose errors are partly the same.
_SHARE_OF_A_DECISION = 0.1
_LOWEST_LATER = 0.75  # of a ceiling: the doubts of the first steps would make a plan for another problem
_LEAST_SAMPLED_TAIL = 0.05
_MOST_TURNS = 6
_AIM, _ENOUGH_SPENT = 0.8, 0.6  # shares of the risk: what a turn aims at, and what ends the search
_MOST_NARROWING = 0.1


def _lowered(limits: Limits, estimate: Estimate, controls: Controls, tail: float) -> Ceilings:
    """Ceilings for the central course, at which the share `tail` of the members reach the real ones at each step."""
    courses = estimate.courses(estimate.step, controls.shape[-2])
    path = roll_out(estimate.dynamics, estimate.state, controls, parameters=courses, first_step=estimate.step)
    central, futures = (limits.watched(states[..., 1:, :]) for states in (path, estimate.futures(controls)))
    real = limits.heights(central)
    high = _high(futures, tail, estimate.dynamics.on_simplex).maximum(central)
    return real * (central / high).nan_to_num(1) if estimate.dynamics.on_simplex else real - (high - central)


def _high(futures: Float[Tensor, "*batch members n ceilings"], tail: float, by_factors: bool) -> Ceilings:
    """The quantile that leaves this tail. Beyond the members' reach it goes on as a normal's, or a log-normal's."""
    sampled = max(tail, _LEAST_SAMPLED_TAIL)
    middle, high = quantiles(futures, [0.5, 1 - sampled], -3)
    further = NormalDist().inv_cdf(tail) / NormalDist().inv_cdf(sampled) if tail < sampled else 1.0
    if by_factors:
        return (high * (high / middle).nan_to_num(1, 1) ** (further - 1)).clamp(max=1)
    return middle + further * (high - middle)


def under_ceilings(planning: Planning, ceilings: Ceilings, skipped: int = 0) -> Planning:
    """From the ceilings after the `skipped`. The last stands for the rest."""
    outlook = planning.outlook
    rows = torch.arange(skipped, skipped + outlook.steps - 1).clamp(max=ceilings.shape[-2] - 1)
    constraints = replace(outlook.constraints, ceilings=ceilings[..., rows, :].to(outlook.x))
    return replace(planning, outlook=replace(outlook, constraints=constraints))


def for_now(planning: Planning, estimate: Estimate, plan: Rows) -> Ceilings:
    """For as long as the next decision will stand, and one for the steps after, whose decisions will know more."""
    limits = planning.outlook.constraints.limits
    assert limits.risk is not None
    standing = limits.held(plan[..., :1, :], min(limits.hold, planning.outlook.steps))
    ceilings = _lowered(limits, estimate, standing, limits.risk * _SHARE_OF_A_DECISION)
    later = ceilings[..., -1:, :]
    if limits.on_simplex:
        later = later.maximum(_LOWEST_LATER * limits.heights(later))
    return torch.cat([ceilings, later], -2)


def for_good(planning: Planning, estimate: Estimate, plan: Rows) -> tuple[Ceilings, Rows]:
    """The ceilings for a plan that no report will revise, and a plan that keeps them.

    The spread depends on the plan, so the two are found in turns. The tail is searched for at which the plan just
    keeps the risk, unless the present has broken that already, or no plan keeps the ceilings.
    """
    limits, steps = planning.outlook.constraints.limits, planning.outlook.steps
    assert limits.risk is not None
    tail, is_lost = limits.risk, (_chance(limits, estimate.states.unsqueeze(-2)) > limits.risk).all()
    too_wide, too_narrow, kept = limits.risk, 0.0, None
    with taking_notes([]):
        plan = planning.solve(plan).found.point
        for _ in range(_MOST_TURNS):
            ceilings = _lowered(limits, estimate, limits.held(plan, steps), tail)
            best = under_ceilings(planning, ceilings).solve(plan)
            plan = best.found.point
            spent = float(_chance(limits, estimate.futures(limits.held(plan, steps))[..., :-1, :]).max()) / limits.risk
            if spent <= 1:
                too_narrow, kept = tail, (ceilings, plan)
                if spent >= _ENOUGH_SPENT or tail == too_wide:
                    break
            elif is_lost or (best.overshoot > 0).all():
                break
            else:
                too_wide = tail
            tail = (too_narrow * too_wide) ** 0.5 or tail * max((_AIM / spent) ** 2, _MOST_NARROWING)
    return kept or (ceilings, plan)


def _chance(limits: Limits, futures: Futures) -> Scalar:
    """Of passing any ceiling at any step."""
    passes = limits.watched(futures) > limits.heights(futures)
    return passes.flatten(-2).any(-1).to(futures).mean(-1)
