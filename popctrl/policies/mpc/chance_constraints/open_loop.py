"""Chance constraints for a plan that no report will revise, whose risk is measured on the estimate's whole ensemble."""

from dataclasses import replace

import numpy as np

from popctrl.core.notes import taking_notes
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows
from popctrl.dynamics.noise.quadrature import mean_values
from popctrl.estimators.base import Estimate
from popctrl.policies.mpc.chance_constraints.accepted_breaches import AcceptedBreaches, chance_of, excess_of, until_stop
from popctrl.policies.mpc.chance_constraints.design_point import design_point, has_uncertain_effect
from popctrl.policies.mpc.chance_constraints.tightening import Ceilings, tightened, under_ceilings
from popctrl.policies.mpc.global_search.merit import merit_of
from popctrl.policies.mpc.global_search.neighbours import neighbours
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.solver import Solver

_MOST_TURNS = 6
_AIM, _ENOUGH_SPENT = 0.8, 0.6  # shares of the risk: what a turn aims at, and what ends the search
_MOST_NARROWING = 0.1
_SAVING_ROUNDS, _NEIGHBOURS, _JUDGED = 10, 256, 6  # of the last, so many a round are run on the ensemble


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
    today = limits.state_bounds.relative_excess(estimate.states.unsqueeze(-2))
    tail, is_lost = limits.risk, (chance_of(today) > limits.risk).all()
    too_wide, too_narrow, kept = limits.risk, 0.0, None
    is_effect_uncertain = bool(limits.state_bounds) and has_uncertain_effect(estimate)
    with taking_notes([]):
        plan = solver.optimum(problem, solver.plan).solution.point
        for _ in range(_MOST_TURNS):
            controls = limits.held(plan, steps)
            futures = estimate.futures(controls)
            point, stated = estimate, problem
            if is_effect_uncertain:
                point = design_point(limits, estimate, until_stop(problem, futures), tail)
                means = mean_values(point.dynamics, point.step, steps, point.courses(point.step, steps))
                stated = replace(problem, estimate=point, parameters=means)
            ceilings = tightened(limits, point, controls, tail, futures)
            best = solver.optimum(under_ceilings(stated, ceilings), plan)
            plan, status = best.solution.point, best.solution.worst_status()
            excess = excess_of(problem, estimate.futures(limits.held(plan, steps)))
            spent = float(chance_of(excess).max()) / limits.risk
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
    if is_effect_uncertain:
        ceilings = tightened(limits, estimate, limits.held(plan, steps), too_narrow or tail)
    return ceilings, plan, status


def cheaper_within_risk(
    problem: OptimalControlProblem, estimate: Estimate, plan: Rows, accepted: AcceptedBreaches
) -> Rows:
    """Return the plan after a local search for cheaper ones, each of which is judged by its own chance of a breach.

    Among levels a plan cannot follow the problem's tightened ceilings closely, so keeping them can cost a whole tier.
    They only choose the few neighbours that are worth a run of the ensemble.
    """
    rng, tried = np.random.default_rng(0), {plan.numpy(force=True).tobytes()}
    for _ in range(_SAVING_ROUNDS):
        plans, cost = neighbours(problem, plan, _NEIGHBOURS, rng), problem.outcome(plan).cost()
        merit = merit_of(problem, plans)
        saving = (cost - merit.cost).reshape(len(plans), -1).amax(-1)
        breach = merit.breach.reshape(len(plans), -1).amin(-1)
        order = [k for k in (breach / saving).argsort(stable=True).tolist() if saving[k] > 0]
        fresh = {key: k for k in order if (key := plans[k].numpy(force=True).tobytes()) not in tried}
        if not (judged := list(fresh.items())[:_JUDGED]):
            continue
        futures = estimate.futures_of_each(problem.limits.held(plans[[k for _, k in judged]], problem.steps))
        for place, (key, k) in enumerate(judged):
            tried.add(key)
            is_better = merit.cost[k] < cost
            if is_better.any():
                is_better &= accepted.are_kept(excess_of(problem, futures(place)))
                plan, cost = plans[k].where(is_better[..., None, None], plan), merit.cost[k].where(is_better, cost)
    return plan
