"""Tells the user where the shocks of a run were cut short at zero, or took a count below it."""

from functools import partial

import torch

from popctrl.core.errors import so_many
from popctrl.core.notes import note
from popctrl.core.shapes import States
from popctrl.dynamics.count_states import StateMask
from popctrl.dynamics.non_negative import declared_non_negative
from popctrl.dynamics.schedules import values_at
from popctrl.dynamics.signs import declared_mask, how_to_bound_terms, marked_states, warn_of_negative_counts
from popctrl.rollout.by_row import by_row
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


def note_signs(scenario: Scenario, run: Trajectory, policy_name: str) -> None:
    """Raise the notes of a whole run that the named policy has played."""
    dynamics = scenario.dynamics
    if dynamics.on_simplex:
        return
    states = torch.cat([run.states, scenario.state_after(run).unsqueeze(1)], 1)
    warn_of_negative_counts(dynamics, states[0, 0], states, "in this run", partial(_cause, scenario, run, states))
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


def _cause(scenario: Scenario, run: Trajectory, states: States, which: StateMask) -> str | None:
    """Return sentences on what first took one of these states below zero, or None if that was a shock."""
    dynamics = scenario.dynamics
    if not len(found := ((states[:, 1:] < 0).cpu() & which).transpose(0, 1).nonzero()):
        return None
    t, row, k = found[0].tolist()
    x, u = run.states[:, t].contiguous(), run.controls[:, t].contiguous()
    if by_row(dynamics, x, u, scenario.parameters_at(t + 1))[row, k] >= 0:
        return None
    drawn = {name: values[row, t] for name, values in scenario.parameters_by_step().items()}
    if drawn and by_row(dynamics, x, u, values_at(dynamics, t + 1))[row, k] >= 0:
        shown = ", ".join(f"{name} = {float(value):.3g}" if not value.ndim else name for name, value in drawn.items())
        return (
            f"The cause is the noise, which drew {shown} at step {t + 1} of replicate {row}. No draw is clipped, so "
            f"bound the formula of {' or '.join(f'noise.{name}' for name in drawn)}, as with exp, min or max."
        )
    if declared_non_negative(dynamics) is not None:
        return None
    return (
        f"The model's own step does that, first in step {t + 1}. {how_to_bound_terms(dynamics.state_names[k])} "
        "If it may be negative, set the model's non_negative to false."
    )
