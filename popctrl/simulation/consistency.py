"""The check that a stored trajectory belongs to a scenario."""

from functools import partial

import torch

from popctrl.core import tensors
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

_STEPS_CHECKED = 8


@torch.no_grad()
def follows(scenario: Scenario, trajectory: Trajectory) -> bool:
    """Return whether the scenario gives the trajectory's costs and states, at some steps spread over the run.

    It notices what no config shows: a change in a plugin's code, or weights that were drawn afresh.
    """
    x = scenario.initial_state
    run = Trajectory(trajectory.states.to(x), trajectory.controls.to(x), trajectory.gamma, trajectory.costs.to(x))
    slack = 10 * tensors.tolerance(run.states)
    close = partial(torch.allclose, rtol=slack, atol=slack**2)
    for t in torch.linspace(0, run.steps - 1, _STEPS_CHECKED).long().unique().tolist():
        expected = scenario.state_after(run[:t]) if t else x
        paid = scenario.cost_at(t + 1)(run.states[:, t].contiguous(), run.controls[:, t].contiguous())
        if t + 1 == scenario.horizon and scenario.terminal_and_peak:
            paid = paid + scenario.terminal_and_peak(run.states, run.controls, scenario.state_after(run))
        if not (close(expected, run.states[:, t]) and close(paid, run.costs[:, t])):
            return False
    return True
