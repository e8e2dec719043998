"""Warm starts for a state that noise has moved: the same plan, with other first decisions.

A plan is a list of controls, which suited the state that was predicted. From another state it may lead past a
threshold, and a descent from there then ends in a poor local minimum. Some other first decisions usually lead back to
the path for which the rest of the plan was made.
"""

import torch

from popctrl.core.shapes import Rows
from popctrl.policies.mpc.global_search.merit import may_play
from popctrl.policies.mpc.problem import OptimalControlProblem

_SHARES = (0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)  # of the way from a planned control to a landmark
_LENGTHS = (1, 2, 4)  # the decisions that are changed
_SHIFTS = (-2, -1, 1, 2, 4)


def varied_warm_starts(problem: OptimalControlProblem, plan: Rows) -> Rows:
    """Return the plan and variations of it, along a new first axis. Each keeps the hard limits."""
    rows = torch.arange(plan.shape[-2], device=plan.device)
    landmarks = problem.limits.control_set.landmarks().to(plan)
    plans = [plan, *(plan[..., (rows - shift).clamp(0, len(rows) - 1), :] for shift in _SHIFTS)]
    for length in _LENGTHS:
        is_first = (rows < length).unsqueeze(-1)
        plans += [plan.lerp(u, share).where(is_first, plan) for u in landmarks for share in _SHARES]
    varied = problem.feasible_set.project(torch.stack(plans))
    return varied.where(may_play(problem, varied)[..., None, None], plan)
