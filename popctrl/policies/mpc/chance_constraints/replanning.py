"""Has a solver replan under `limits.risk`, with the tightened ceilings that suit what is uncertain."""

from jaxtyping import Bool
from torch import Tensor

from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Rows
from popctrl.policies.mpc.chance_constraints.accepted_breaches import AcceptedBreaches
from popctrl.policies.mpc.chance_constraints.design_point import has_uncertain_effect
from popctrl.policies.mpc.chance_constraints.open_loop import cheaper_within_risk, open_loop_ceilings
from popctrl.policies.mpc.chance_constraints.sample_average import EnsembleSearch
from popctrl.policies.mpc.chance_constraints.tightening import Ceilings, closed_loop_ceilings, under_ceilings
from popctrl.policies.mpc.chance_constraints.under_noise import ceilings_under_noise
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.policies.mpc.solver import Solver


def replan_within_risk(
    solver: Solver,
    problem: OptimalControlProblem,
    ceilings: Ceilings | None,
    is_revision: bool,
    cost_turned: Bool[Tensor, "*batch"],
) -> Ceilings | None:
    """Do as `Solver.replan` does, with the problem's ceilings tightened so that the plan keeps `limits.risk`.

    Args:
        ceilings: what the last call returned, if the problem still has the same estimate, and otherwise None.

    Returns:
        The ceilings that follow from the estimate alone. They hold until there is a new estimate.
    """
    estimate = problem.estimate
    if problem.is_noisy:
        problem = under_ceilings(problem, ceilings_under_noise(problem, solver.plan))
    elif estimate is not None:
        if ceilings is None and estimate.is_last:
            return _plan_open_loop(solver, problem, is_revision, cost_turned)
        if ceilings is None:
            ceilings = closed_loop_ceilings(problem, estimate, solver.plan)
        problem = under_ceilings(problem, ceilings, problem.first_step - estimate.step)
    solver.replan(problem, is_revision, cost_turned)
    return ceilings


def _plan_open_loop(
    solver: Solver, problem: OptimalControlProblem, is_revision: bool, cost_turned: Bool[Tensor, "*batch"]
) -> Ceilings:
    """Give the solver a plan that keeps the risk though no report will revise it, and return its tightened ceilings."""
    estimate = problem.estimate
    assert estimate is not None
    ceilings, solver.plan, status = open_loop_ceilings(problem, estimate, solver)
    problem = under_ceilings(problem, ceilings, problem.first_step - estimate.step)
    # A search on this problem would spoil a plan for the design point.
    if not (problem.limits.is_discrete or has_uncertain_effect(estimate)):
        solver.replan(problem, is_revision, cost_turned)
    status = status if status.has_failed else SearchStatus.SAMPLED  # the last search is not run to convergence
    solver.adopt(problem, _settled_on_ensemble(EnsembleSearch(problem, estimate), solver.plan), status)
    return ceilings


def _settled_on_ensemble(search: EnsembleSearch, plan: Rows) -> Rows:
    """Return a cheap plan that keeps the risk on the ensemble, or else comes near the least chance that was found."""
    problem = search.problem
    plan = problem.rounded(plan)  # a search for ceilings that cannot be kept may have broken `limits.change` too
    excess = search.excess(plan)
    assert problem.limits.risk is not None
    safest, least_excess = search.safest(plan, excess)
    accepted = AcceptedBreaches.of(problem.limits.risk, least_excess)
    if not problem.limits.is_discrete:
        return search.cheapest(plan, excess, safest, accepted)
    start = plan.where(accepted.are_kept(excess)[..., None, None], safest)
    return cheaper_within_risk(problem, search.estimate, start, accepted)
