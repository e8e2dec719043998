"""What a policy is shown of a run, and what is hidden from it."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending
from popctrl.simulation.reporter import Reporter
from popctrl.simulation.scenario import Scenario


class View:
    """Shows a policy each step, without what the scenario hides.

    Under an `observation` the policy sees the start as it was given, and then only the reports. Under bandit feedback
    it sees what it paid, and no cost function.

    Attributes:
        memory: how many of the last steps must pass through `step` again when a stopped run is resumed.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, model = scenario, scenario.observation_model
        self._reporter = None if model is None else Reporter(model, scenario.population, scenario.seed)
        self._shows_gamma = model is not None and model.reports.gamma
        self.memory = 1 if model is None else model.memory

    def state(self, x: State) -> State:
        """Return what the policy is shown in the place of the true state `x`."""
        return x if self._reporter is None else self._scenario.stated_start.clone()

    def endings(self) -> Sequence[Ending]:
        """Return the terminal and peak costs that the policy is told before the run."""
        return () if self._scenario.feedback == "bandit" else self._scenario.endings

    def step(self, t: int, step: Step, paid: Scalar, arrivals: State | None, holds: bool) -> Step:
        """Return step t as the policy sees it. Call it once for each step, in order, with that step's `arrivals`."""
        if self._reporter is not None:
            report, start = self._reporter(t, step.next_state, arrivals), self.state(step.state)
            gamma = step.gamma if self._shows_gamma else torch.zeros_like(start[:, 0])
            step = replace(step, state=start, next_state=start, gamma=gamma, report=report)
        if self._scenario.feedback == "bandit":
            step = replace(step, cost=_hidden_cost, paid=paid.clone())
        if holds or self._scenario.shocks_are_inferred:
            step = replace(step, holds=holds, inferred=self._scenario.shocks_are_inferred)
        return step


def _hidden_cost(x: State, u: Control) -> Scalar:
    raise PopctrlError(
        "feedback=bandit hides the cost function, which this policy calls, as the loss of a GPC does. Read step.paid."
    )
