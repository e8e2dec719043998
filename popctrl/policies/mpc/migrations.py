"""From a planner's state as the first release stored it, to today's buffers."""

from typing import Any

import torch

_FIRST_RELEASES_STIFFNESS = 600.0


def migrate_planner(state: dict[str, Any], prefix: str) -> None:
    """It kept the plan's whole course, and the pairs of its curvature in the first two axes. It had fewer limits."""
    course, first = state.pop(f"{prefix}course"), state[f"{prefix}first_state"]
    new = {
        "planned_from": course[..., 0, :] if course.shape[-2] else torch.full_like(first, torch.nan),
        "settled": first.new_zeros(first.shape[:-1], dtype=torch.bool),
        "curvature": state[f"{prefix}curvature"].flatten(0, 1).movedim(0, -1),
        "stiffness": torch.full_like(first[..., 0], _FIRST_RELEASES_STIFFNESS),
        "last_control": torch.full_like(state[f"{prefix}plan"][..., 0, :], torch.nan),
        "peaks_so_far": first[..., :0],
        "steps_to_hold": torch.tensor(0),
    }
    state.update({prefix + name: value for name, value in new.items()})
