"""Chance constraints (`limits.risk`), by constraint tightening: a plan aims under each ceiling by a back-off.

Here a floor is a ceiling too, on the mirror image that `StateBounds` gives it.
"""

from dataclasses import replace
from itertools import compress
from statistics import NormalDist

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.errors import SettingError
from popctrl.core.notes import taking_notes
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Controls, Rows, Scalar, States
from popctrl.dynamics.noise.quadrature import mean_values
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.estimators.base import Estimate, Futures, quantiles
from popctrl.policies.mpc.chance_constraints.design_point import design_point, doubts_an_effect
from popctrl.policies.mpc.global_search.merit import merit_of
from popctrl.policies.mpc.global_search.neighbours import neighbours
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.solver import Solver
from popctrl.rollout.interface import roll_out

Ceilings = Float[Tensor, "*batch n ceilings"]  # for the state after each step
# The risk is for the whole run. It is spent at several decisions, whose errors are partly the same.
_SHARE_OF_A_DECISION = 0.1
_MOST_LATER_BACK_OFF = 0.25  # of a ceiling's size; the first steps' wide spread would distort the whole plan
_LEAST_SAMPLED_TAIL = 0.05
_MOST_TURNS = 6
_AIM, _ENOUGH_SPENT = 0.8, 0.6  # shares of the risk: what a turn aims at, and what ends the search
_MOST_NARROWING = 0.1
_SAVING_ROUNDS, _NEIGHBOURS, _JUDGED = 10, 256, 6  # of the last, so many a round are run on the ensemble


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


def open_loop_ceilings(
    problem: OptimalControlProblem, estimate: Estimate, solver: Solver
) -> tuple[Ceilings, Rows, SearchStatus]:
    """Return the ceilings for a plan that no report will revise, a plan that keeps them, and how its search ended.

    The spread depends on the plan, so the two are found in turns. The tail is searched for at which the plan just
    keeps the risk, unless the present has broken that already, or no plan keeps the ceilings. If the effect of a
    control is in doubt, each turn plans for the design point, and the ceilings are those that the last plan implies.
    """
    limits, steps = problem.limits, problem.steps
    assert limits.risk is not None
    tail, is_lost = limits.risk, (_chance(limits, estimate.states.unsqueeze(-2)) > limits.risk).all()
    too_wide, too_narrow, kept = limits.risk, 0.0, None
    is_doubted = bool(limits.state_bounds) and doubts_an_effect(estimate)
    with taking_notes([]):
        plan = solver.optimum(problem, solver.plan).solution.point
        for _ in range(_MOST_TURNS):
            controls = limits.held(plan, steps)
            futures = estimate.futures(controls)
            point, stated = estimate, problem
            if is_doubted:
                point = design_point(limits, estimate, _until_stop(problem, futures[..., :-1, :]), tail)
                means = mean_values(point.dynamics, point.step, steps, point.courses(point.step, steps))
                stated = replace(problem, estimate=point, parameters=means)
            ceilings = tightened(limits, point, controls, tail, futures)
            best = solver.optimum(under_ceilings(stated, ceilings), plan)
            plan, status = best.solution.point, best.solution.worst_status()
            spent = float(_chance_under(problem, estimate, plan).max()) / limits.risk
            if spent <= 1:
                too_narrow, kept = tail, (ceilings, plan, status)
                if spent >= _ENOUGH_SPENT or tail == too_wide:
                    break
            elif is_lost or (best.violation > 0).all():
                break
            else:
                too_wide = tail
            tail = (too_narrow * too_wide) ** 0.5 or tail * max((_AIM / spent) ** 2, _MOST_NARROWING)
    ceilings, plan, status = kept or (ceilings, plan, status)
    if is_doubted:
        ceilings = tightened(limits, estimate, limits.held(plan, steps), too_narrow or tail)
    return ceilings, plan, status


def cheaper_within_risk(problem: OptimalControlProblem, estimate: Estimate, plan: Rows) -> Rows:
    """Return the plan after a local search for cheaper ones, each of which is judged by its own chance of a breach.

    Among levels a plan cannot follow the problem's tightened ceilings closely, so keeping them can cost a whole tier.
    They only choose the few neighbours that are worth a run of the ensemble.
    """
    assert problem.limits.risk is not None
    rng, tried = np.random.default_rng(0), {plan.numpy(force=True).tobytes()}
    for _ in range(_SAVING_ROUNDS):
        plans, cost = neighbours(problem, plan, _NEIGHBOURS, rng), problem.outcome(plan).cost()
        merit = merit_of(problem, plans)
        saving = (cost - merit.cost).reshape(len(plans), -1).amax(-1)
        doubt = merit.breach.reshape(len(plans), -1).amin(-1)
        order = [k for k in (doubt / saving).argsort(stable=True).tolist() if saving[k] > 0]
        fresh = {key: k for k in order if (key := plans[k].numpy(force=True).tobytes()) not in tried}
        if not (judged := list(fresh.items())[:_JUDGED]):
            continue
        futures = estimate.futures_of_each(problem.limits.held(plans[[k for _, k in judged]], problem.steps))
        for place, (key, k) in enumerate(judged):
            tried.add(key)
            is_better = merit.cost[k] < cost
            if is_better.any():
                is_better &= _chance_of(problem, futures(place)) <= problem.limits.risk
                plan, cost = plans[k].where(is_better[..., None, None], plan), merit.cost[k].where(is_better, cost)
    return plan


def _chance_under(problem: OptimalControlProblem, estimate: Estimate, plan: Rows) -> Scalar:
    """Return the ensemble's chance of passing any ceiling under the plan."""
    return _chance_of(problem, estimate.futures(problem.limits.held(plan, problem.steps)))


def _chance_of(problem: OptimalControlProblem, futures: Futures) -> Scalar:
    """Return the chance that the futures pass any ceiling at a step that counts."""
    return _chance(problem.limits, _until_stop(problem, futures[..., :-1, :]))


def _until_stop(problem: OptimalControlProblem, futures: Futures) -> Futures:
    """Return the futures, in each of which the last state that counts stands from its stop on."""
    by_member = futures.movedim(-3, 0)
    stop = problem.terminal_and_peak.stop(by_member)
    return futures if stop is None else stop.held(by_member).movedim(0, -3)


def _chance(limits: Limits, futures: Futures) -> Scalar:
    """Return the chance of passing any ceiling at any step."""
    passes = ~(limits.state_bounds.mirrored(futures) <= limits.state_bounds.heights(futures))  # NaN keeps no ceiling
    return passes.flatten(-2).any(-1).to(futures).mean(-1)
