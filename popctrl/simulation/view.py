"""What a policy is shown of a run, and what is hidden from it."""

from dataclasses import replace

import torch

from popctrl.core.shapes import State
from popctrl.core.step import Step
from popctrl.simulation.reporter import Reporter
from popctrl.simulation.scenario import Scenario


class View:
    """Shows a policy everything, or under an `observation` only the start as it was given and then the reports.

    Attributes:
        memory: how many of the last steps must pass through `step` again when a stopped run is resumed.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, model = scenario, scenario.observation_model
        self._reporter = None if model is None else Reporter(model, scenario.population, scenario.seed)
        self.memory = 1 if model is None else model.memory

    def state(self, x: State) -> State:
        """Return what the policy is shown in the place of the true state `x`."""
        return x if self._reporter is None else self._scenario.stated_start.clone()

    def step(self, t: int, step: Step, arrivals: State | None, holds: bool) -> Step:
        """Return step t as the policy sees it. Call it once for each step, in order, with that step's `arrivals`."""
        if self._reporter is not None:
            report, start = self._reporter(t, step.next_state, arrivals), self.state(step.state)
            step = replace(step, state=start, next_state=start, gamma=torch.zeros_like(start[:, 0]), report=report)
        if holds or self._scenario.shocks_are_inferred:
            step = replace(step, holds=holds, inferred=self._scenario.shocks_are_inferred)
        return step
