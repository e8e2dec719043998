"""Rollouts of given controls under a scenario's own start, shocks and noise. They are differentiable.

They see the whole run at once, so they are for comparators, adversaries and checks, and never for a policy.
"""

from popctrl.core.shapes import Controls, Gain, Scalar, States
from popctrl.rollout.stopping import roll_out_until
from popctrl.simulation.scenario import Scenario


def path_under(
    scenario: Scenario, controls: Controls, gain: Gain | None = None, inflow: States | None = None
) -> States:
    """Return the states of the first steps, and the state after the last, in the limit of many individuals.

    From a stop on, the state stays as it is.

    Args:
        controls: a row for each of those steps.
        gain: the matrix of a feedback that is added to the controls.
        inflow: takes the place of the scenario's.
    """
    steps = slice(controls.shape[-2])
    shocks = scenario.gamma[:, steps], scenario.inflow[:, steps] if inflow is None else inflow
    drawn = {name: values[:, steps] for name, values in scenario.parameters_by_step().items()}
    given = scenario.dynamics, scenario.initial_state, controls, *shocks
    return roll_out_until(scenario.terminal_and_peak.find_stop, *given, gain=gain, parameters=drawn)


def total_cost(scenario: Scenario, path: States, controls: Controls) -> Scalar:
    """Return the sum of the running, terminal and peak costs of a whole run's path."""
    states, final = path[..., :-1, :], path[..., -1, :]
    return scenario.costs(states, controls).sum(-1) + scenario.terminal_and_peak(states, controls, final)
