"""How checkpoints name a planner's state, and how the first release's are brought up to date."""

from typing import Any

import torch

STORED_KEYS = {
    "clock.steps_seen": "steps_seen",
    "clock.steps_to_hold": "steps_to_hold",
    "limiter.before": "last_control",
    "limiter.spent": "spent",
    "solver.plan": "plan",
    "solver.cost": "planned_cost",
    "solver.converged": "settled",
    "solver.curvature": "curvature",
    "solver.multipliers": "pressure",
    "solver.penalty": "stiffness",
    "solver.cost_scale": "cost_scale",
    "solver.plans_made": "plans_made",
}
_FIRST_RELEASES_PENALTY = 600.0


def migrate_planner(state: dict[str, Any], prefix: str) -> None:
    """Update, in place, a state of the first release, which had fewer limits.

    That release stored the plan's whole trajectory, and the L-BFGS pairs in the first two axes.
    """
    trajectory, first = state.pop(f"{prefix}course"), state[f"{prefix}first_state"]
    new = {
        "planned_from": trajectory[..., 0, :] if trajectory.shape[-2] else torch.full_like(first, torch.nan),
        "settled": first.new_zeros(first.shape[:-1], dtype=torch.bool),
        "curvature": state[f"{prefix}curvature"].flatten(0, 1).movedim(0, -1),
        "stiffness": torch.full_like(first[..., 0], _FIRST_RELEASES_PENALTY),
        "last_control": torch.full_like(state[f"{prefix}plan"][..., 0, :], torch.nan),
        "peaks_so_far": first[..., :0],
        "steps_to_hold": torch.tensor(0),
    }
    state.update({prefix + name: value for name, value in new.items()})
