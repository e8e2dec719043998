"""Whether stored steps belong to a scenario."""

import torch

from popctrl.core import tensors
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
    run = Trajectory(states, controls, trajectory.gamma, costs)
    slack = 10 * tensors.tolerance(run.states)
    for t in torch.linspace(0, run.steps - 1, _STEPS_CHECKED).long().unique().tolist():
        expected = scenario.state_after(run[:t]) if t else scenario.initial_state
        paid = scenario.cost_at(t + 1)(run.states[:, t].contiguous(), run.controls[:, t].contiguous())
        if t + 1 == scenario.horizon and scenario.terminal_and_peak:
            paid = paid + scenario.terminal_and_peak(run.states, run.controls, scenario.state_after(run))
        if not (
            expected.allclose(run.states[:, t], slack, slack**2) and paid.allclose(run.costs[:, t], slack, slack**2)
        ):
            return False
    return True
