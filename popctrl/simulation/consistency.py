"""Whether stored steps belong to a scenario."""

import torch

from popctrl.core import tensors
from popctrl.core.step import disturb
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

_STEPS_CHECKED = 8


@torch.no_grad()
def follows(scenario: Scenario, trajectory: Trajectory) -> bool:
    """Whether the scenario gives these costs and states under these controls, at some steps spread over the run.

    It notices what no config shows: a change in a plugin's code, or weights that were drawn afresh.
    """
    states, controls, costs = (
        part.to(scenario.initial_state) for part in (trajectory.states, trajectory.controls, trajectory.costs)
    )
    slack = 10 * tensors.tolerance(states)
    for t in torch.linspace(0, trajectory.steps - 1, _STEPS_CHECKED).long().unique().tolist():
        expected = scenario.initial_state
        if t > 0:
            predicted = scenario.dynamics(states[:, t - 1].contiguous(), controls[:, t - 1].contiguous())
            expected = disturb(predicted, scenario.gamma[:, t - 1], scenario.inflow[:, t - 1])
        paid = scenario.cost_at(t + 1)(states[:, t].contiguous(), controls[:, t].contiguous())
        if not (expected.allclose(states[:, t], slack, slack**2) and paid.allclose(costs[:, t], slack, slack**2)):
            return False
    return True
