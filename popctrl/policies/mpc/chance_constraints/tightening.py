"""Constraint tightening: ceilings that are lowered by a back-off, which is the spread of the estimate's ensemble.

Here a floor is a ceiling too, on the mirror image that `StateBounds` gives it.
"""

from dataclasses import replace
from itertools import compress
from statistics import NormalDist

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Controls, Rows, States
from popctrl.dynamics.noise.quadrature import mean_values
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.estimators.base import Estimate, Futures, quantiles
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.rollout.interface import roll_out

Ceilings = Float[Tensor, "*batch n ceilings"]  # for the state after each step
# The risk is for the whole run. It is spent at several decisions, whose errors are partly the same.
_SHARE_OF_A_DECISION = 0.1
_MOST_LATER_BACK_OFF = 0.25  # of a ceiling's size; the first steps' wide spread would distort the whole plan
_LEAST_SAMPLED_TAIL = 0.05


def tightened(
    limits: Limits, estimate: Estimate, controls: Controls, tail: float, futures: Futures | None = None
) -> Ceilings:
    """Return ceilings for the central trajectory, at which the share `tail` of the ensemble reaches the real ones.

    The ensemble's `futures` are by default the estimate's own.
    """
    model, futures = estimate.model(estimate.dynamics), estimate.futures(controls) if futures is None else futures
    parameters = estimate.courses(estimate.step, controls.shape[-2], model)
    parameters |= mean_values(estimate.dynamics, estimate.step, controls.shape[-2], parameters)
    path = roll_out(model, estimate.state, controls, parameters=parameters, first_step=estimate.step)
    central, futures = (mirrored(limits, states[..., 1:, :]) for states in (path, futures))
    high = _upper_quantile(futures, tail, limits.state_bounds.are_shares(central))
    return backed_off(limits, central, high.maximum(central))


def backed_off(limits: Limits, central: Ceilings, high: Ceilings) -> Ceilings:
    """Return the ceilings, lowered by as much as `high` lies above `central`. For a share that is a factor."""
    real, are_shares = limits.state_bounds.heights(central), limits.state_bounds.are_shares(central)
    scaled = (real * (central / high).abs().nan_to_num(1)).clamp(min=-1)  # a floor's share is raised to 1 at most
    return scaled.where(are_shares, real - (high - central))


def mirrored(limits: Limits, states: States) -> Ceilings:
    """Return the quantity that each ceiling bounds. Refuse an observable whose spread cannot be told."""
    values = limits.state_bounds.mirrored(states)
    undefined = (~values.isfinite() & states.isfinite().all(-1, keepdim=True)).flatten(0, -2).any(0)
    for bound in compress(limits.state_bounds.levels, undefined):
        raise SettingError(
            "limits.risk",
            f"the observable {bound.name} is not finite at some states that the estimate holds possible, so the chance "
            f"of passing its {bound.kind} is unknown. {GUARD_ADVICE}",
        )
    return values


def _upper_quantile(
    futures: Float[Tensor, "*batch members n ceilings"], tail: float, are_shares: Bool[Tensor, " ceilings"]
) -> Ceilings:
    """Return the quantile with this tail. Beyond the ensemble it is extrapolated as normal, a share's as log-normal."""
    sampled = max(tail, _LEAST_SAMPLED_TAIL)
    middle, high = quantiles(futures, [0.5, 1 - sampled], -3)
    further = NormalDist().inv_cdf(tail) / NormalDist().inv_cdf(sampled) if tail < sampled else 1.0
    lognormal = (high * (high / middle).nan_to_num(1, 1) ** (further - 1)).clamp(max=1)
    return lognormal.where(are_shares, middle + further * (high - middle))


def under_ceilings(problem: OptimalControlProblem, ceilings: Ceilings, skipped: int = 0) -> OptimalControlProblem:
    """Return the problem with these ceilings, less those of the first `skipped` steps. The last stands for the rest."""
    rows = torch.arange(skipped, skipped + problem.steps - 1).clamp(max=ceilings.shape[-2] - 1)
    constraints = replace(problem.constraints, ceilings=ceilings[..., rows, :].to(problem.x))
    return replace(problem, constraints=constraints)


def closed_loop_ceilings(problem: OptimalControlProblem, estimate: Estimate, plan: Rows) -> Ceilings:
    """Return ceilings for the steps of the next decision, and one for all later steps, which will know more."""
    limits = problem.limits
    assert limits.risk is not None
    standing = limits.held(plan[..., :1, :], min(limits.hold, problem.steps))
    return with_later(limits, tightened(limits, estimate, standing, limits.risk * _SHARE_OF_A_DECISION))


def with_later(limits: Limits, ceilings: Ceilings) -> Ceilings:
    """Return the ceilings of the next decision's steps, followed by one for all later steps."""
    later, real = ceilings[..., -1:, :], limits.state_bounds.heights(ceilings)
    later = later.maximum(real - _MOST_LATER_BACK_OFF * real.abs()).where(limits.state_bounds.are_shares(later), later)
    return torch.cat([ceilings, later], -2)
