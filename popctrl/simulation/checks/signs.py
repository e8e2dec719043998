"""Tells the user where the shocks of a run were cut short at zero, or took a count below it."""

import torch

from popctrl.core.errors import so_many
from popctrl.core.notes import note
from popctrl.dynamics.signs import declared_mask, marked_states, warn_of_negative_counts
from popctrl.rollout.by_row import by_row
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


def note_signs(scenario: Scenario, run: Trajectory, policy_name: str) -> None:
    """Raise the notes of a whole run that the named policy has played."""
    dynamics = scenario.dynamics
    if dynamics.on_simplex:
        return
    states = torch.cat([run.states, scenario.state_after(run).unsqueeze(1)], 1)
    warn_of_negative_counts(dynamics, states[0, 0], states, "in this run")
    held = ((states[:, 1:] == 0) & (scenario.inflow < 0)).cpu() & declared_mask(dynamics)
    if run.stop is not None:
        held &= run.stop.counted(run.steps).cpu().unsqueeze(-1)
    for t in held.any(-1).any(0).nonzero().flatten().tolist():  # a replay's shock may lead to exactly zero
        x, u = run.states[:, t].contiguous(), run.controls[:, t].contiguous()
        predicted = by_row(dynamics, x, u, scenario.parameters_at(t + 1))
        held[:, t] &= (predicted + scenario.inflow[:, t] < 0).cpu()
    if held.any():
        steps = held.any(-1).any(0).nonzero().flatten()
        names = ", ".join(marked_states(dynamics, held.any(1).any(0)))
        note(
            f"Under {policy_name}, shocks would have taken {names} "
            f"below zero in {so_many(len(steps), 'step')}, first in step {int(steps[0]) + 1}. It was held at zero."
        )
