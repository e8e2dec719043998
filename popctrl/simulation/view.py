"""What a policy is shown of a run."""

from dataclasses import replace

import torch

from popctrl.core.shapes import State
from popctrl.core.step import Step
from popctrl.simulation.reporter import Reporter
from popctrl.simulation.scenario import Scenario


class View:
    """Everything, or under an `observation` the start as it was given and then the reports.

    Attributes:
        memory: how many of the last steps it must be shown again, to go on with a run that was stopped.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, observation_model = scenario, scenario.observation_model
        self._reporter = (
            None if observation_model is None else Reporter(observation_model, scenario.population, scenario.seed)
        )
        self.memory = 1 if observation_model is None else observation_model.memory

    def state(self, x: State) -> State:
        return x if self._reporter is None else self._scenario.stated_start.clone()

    def step(self, t: int, step: Step, entered: State | None, holds: bool) -> Step:
        """Step t, with what `entered` each state in it. Each must be asked for once, in order."""
        scenario = self._scenario
        if self._reporter is not None:
            report, start = self._reporter(t, step.next_state, entered), self.state(step.state)
            step = replace(step, state=start, next_state=start, gamma=torch.zeros_like(start[:, 0]), report=report)
        if holds or scenario.shocks_are_inferred:
            step = replace(step, holds=holds, inferred=scenario.shocks_are_inferred)
        return step
