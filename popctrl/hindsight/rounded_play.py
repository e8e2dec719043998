"""The controls that a fixed policy really plays under discrete limits, where the online loop rounds each decision."""

import torch

from popctrl.constraints.rounding import rounded, rounded_plan
from popctrl.constraints.transitions import Past, after
from popctrl.core.shapes import Controls, Gain
from popctrl.rollout.interface import roll_out
from popctrl.simulation.scenario import Scenario


@torch.no_grad()
def rounded_controls(scenario: Scenario, controls: Controls, gain: Gain | None) -> Controls:
    """Return the control of each step, if each decision asks for `controls + gain x` and is rounded."""
    limits, horizon = scenario.limits, scenario.horizon
    past = Past.empty(controls[..., 0, :])
    if gain is None:
        return limits.held(rounded_plan(limits, past, controls[..., :: limits.hold, :], horizon), horizon)
    x, remainder, played = scenario.initial_state, torch.zeros_like(past.before), []
    for t in range(0, horizon, limits.hold):
        wanted, steps = controls[..., t, :] + (gain @ x.unsqueeze(-1)).squeeze(-1), slice(t, t + limits.hold)
        u, remainder = rounded(limits, past, wanted, remainder, horizon - t)
        past = after(limits, past, u, horizon - t)
        played.append(u.unsqueeze(-2).expand_as(controls[..., steps, :]))
        shocks = scenario.gamma[:, steps], scenario.inflow[:, steps]
        drawn = {name: values[:, steps] for name, values in scenario.parameters_by_step().items()}
        x = roll_out(scenario.dynamics, x, played[-1], *shocks, parameters=drawn, first_step=t + 1)[..., -1, :]
    return torch.cat(played, -2)
