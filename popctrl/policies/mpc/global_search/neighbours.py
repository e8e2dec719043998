"""Local search among whole plans: random changes to stretches of a plan, all tried in one call."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from popctrl.core.shapes import Rows
from popctrl.policies.mpc.global_search.candidates import Candidates
from popctrl.policies.mpc.global_search.merit import Merit, RatedPlan, best_of, may_play, merit_of
from popctrl.policies.mpc.problem import OptimalControlProblem


def neighbours(problem: OptimalControlProblem, plan: Rows, count: int, rng: np.random.Generator) -> Rows:
    """Return so many variations of a plan, half with one change and half with two. They keep the hard limits."""
    candidates = Candidates(problem.limits, plan, rng)
    once = _varied(plan.expand(count, *plan.shape), candidates, rng)
    plans = torch.cat([once[: count // 2], _varied(once[count // 2 :], candidates, rng)])
    if problem.limits.budget is not None and not problem.limits.is_discrete:
        plans = problem.feasible_set.project(plans)
    return plans.where(may_play(problem, plans)[..., None, None], plan)


def best_neighbour(problem: OptimalControlProblem, best: RatedPlan, count: int, rng: np.random.Generator) -> RatedPlan:
    """Return the best of so many `neighbours` of a plan.

    None may go further into a margin or a breach than the plan does, as a series of small steps would add up.
    """
    plans = neighbours(problem, best.plan, count, rng)
    merit = merit_of(problem, plans)
    is_bolder = (merit.within_margin > best.merit.within_margin) | (merit.breach > best.merit.breach)
    is_bolder &= merit.steps_from_breach == best.merit.steps_from_breach
    return best_of(plans, Merit(*(values.masked_fill(is_bolder, torch.inf) for values in merit)))


def _varied(plans: Rows, candidates: Candidates, rng: np.random.Generator) -> Rows:
    """Return each plan with one stretch set to another control or moved a little, or else one value changed.

    A value is changed wherever its control has it, which keeps `limits.dwell`.
    """
    count, rows = len(plans), plans.shape[-2]

    def for_each_plan(numbers: np.ndarray) -> Int[Tensor, "count *ones"]:
        return torch.from_numpy(numbers).to(plans.device).reshape(count, *[1] * (plans.ndim - 1))

    length = np.floor((rows + 1) ** rng.random(count)).astype(int)  # short stretches are as likely as long ones
    first = for_each_plan(rng.integers(1 - length, rows))
    row = torch.arange(rows, device=plans.device).unsqueeze(-1)
    is_within = (row >= first) & (row < first + for_each_plan(length))
    at_first = plans.take_along_dim(first.clamp(min=0), -2).squeeze(-2)
    values = [candidates.landmarks(count), candidates.anywhere(count), candidates.near(at_first, count)]
    options = [candidates.allowed(value).unsqueeze(-2) for value in values]
    shift = for_each_plan(rng.choice([-3, -2, -1, -1, 1, 1, 2, 3], count))
    varied, kind = (
        plans.take_along_dim((row + shift).clamp(0, rows - 1), -2),
        for_each_plan(rng.integers(6, size=count)),
    )
    for number, option in enumerate(options):
        varied = option.where(kind == number, varied)
    is_same = plans == at_first.unsqueeze(-2)
    is_same = is_same.all(-1, keepdim=True) if candidates.move_together else is_same
    return torch.where(kind == len(options), options[-1].where(is_same, plans), varied.where(is_within, plans))
