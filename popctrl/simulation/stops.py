"""The replicates of an episode that have met the cost's stopping condition, while the others go on."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core.shapes import Control, State, States
from popctrl.core.step import Step
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

Mask = Bool[Tensor, " replicates"]


class Stops:
    """Keeps the stops in an episode's `record`, whose `stopping_step` it writes.

    A batch has one clock, so a replicate that has stopped is still shown to the policy and handed to the model. It is
    then parked at its last step that counted, as neither need be able to take the state at the stop.
    """

    def __init__(self, scenario: Scenario, record: Trajectory) -> None:
        assert record.stopping_step is not None
        self._scenario, self._record, self._step = scenario, record, record.stopping_step

    def by(self, steps: int) -> Mask:
        """Return the replicates that have stopped after so many steps."""
        return self._step <= steps + 1

    def catch_up(self, steps: int) -> None:
        """Find the stops among the states of so many first steps, which have been copied into the record."""
        run = self._record
        stop = self._scenario.terminal_and_peak.stop(run.states[:, :steps])
        assert stop is not None
        self._step.copy_(stop.step)
        run.states[stop.stopped, steps:] = run.states[stop.stopped, steps - 1, None]
        run.controls[stop.stopped, steps:] = run.controls[stop.stopped, steps - 1, None]

    def first_among(self, steps: int, after: States) -> int | None:
        """Return after how many further steps a replicate first stops, given the states `after` each of them."""
        met = self._scenario.terminal_and_peak.meets(after, slice(steps, steps + after.shape[1])).any(0)
        return int(met.int().argmax()) + 1 if met.any() else None

    def update(self, steps: int, x: State) -> Mask:
        """Stop the replicates whose state `x`, after so many steps, is their first to meet the condition. Return them.

        The rest of their record is filled at once.
        """
        met = self._scenario.terminal_and_peak.meets(x.unsqueeze(1), slice(steps - 1, steps))[:, 0]
        if (new := met & ~self.by(steps - 1)).any():
            run = self._record
            self._step[new] = steps + 1
            run.states[new, steps:], run.controls[new, steps:] = x[new, None], run.controls[new, steps - 1, None]
        return new

    def parked_state(self, steps: int, x: State) -> State:
        """Return `x`, with the parked state of each replicate that has stopped after so many steps."""
        return self._parked(steps, x, self._record.states)

    def parked_control(self, steps: int, u: Control) -> Control:
        return self._parked(steps, u, self._record.controls)

    def _parked(self, steps: int, values: Tensor, record: Float[Tensor, "replicates horizon size"]) -> Tensor:
        if not (stopped := self.by(steps)).any():
            return values
        assert self._record.stop is not None
        return self._record.stop.last(record).to(values).where(stopped.unsqueeze(-1), values)

    def shown(self, t: int, step: Step, asked: Control) -> Step:
        """Return step t + 1 with the control that was `asked` for. What had stopped before it stands still in it."""
        before = self.by(t)
        next_state = step.state.where(before.unsqueeze(-1), step.next_state)
        gamma = torch.as_tensor(step.gamma).masked_fill(before, 0)
        return replace(step, control=asked, next_state=next_state, gamma=gamma, stopped=self.by(t + 1))
