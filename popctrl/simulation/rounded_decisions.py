"""How the online loop holds any policy to `limits.levels`, `one_of` and `dwell`."""

from collections.abc import Sequence

import torch

from popctrl.constraints.rounding import Rounder
from popctrl.core.notes import warn
from popctrl.core.shapes import Control
from popctrl.policies.base import Policy
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


class RoundedDecisions:
    """Rounds each decision of a run. A control that the limits allow passes as it is, and so does a record's.

    Args:
        run: the record of the whole run.
        holding: for each step, whether it keeps the control of the step before.
        name: what the note on rounding calls the policy.

    Attributes:
        requested: what the policy has asked for. The remainder of a stopped run is worked out again from that.
    """

    def __init__(self, scenario: Scenario, policy: Policy, run: Trajectory, holding: Sequence[bool], name: str) -> None:
        self._scenario, self._holding, self._replayed = scenario, holding, policy.steps_replayed()
        self._rounder = Rounder(scenario.limits, run.controls[:, 0], name)
        self.requested = torch.zeros_like(run.controls)

    def __call__(self, t: int, wanted: Control) -> Control:
        """Return the control to apply at the step that follows t steps. Call it once for each step, in order."""
        self.requested[:, t] = self.requested[:, t - 1] if self._holding[t] else wanted
        if t >= self._replayed and not self._holding[t]:
            asked, scenario = self.requested[:, t], self._scenario
            is_control = scenario.dynamics.control_set.contains(asked).unsqueeze(-1)  # the episode refuses any other
            usable = (
                asked
                if is_control.all()
                else asked.where(is_control, scenario.limits.snapped(asked.nan_to_num(0, 0, 0)))
            )
            wanted = self._rounder(usable.clone(), scenario.horizon - t).where(is_control, asked)
        self._rounder.record(wanted.to(self.requested))
        return wanted

    def catch_up(self, before: Trajectory) -> None:
        """Go through the steps of a stopped run again."""
        if before.requested is None:
            warn("the trajectory to resume lacks its requested controls, so rounding goes on without its remainder.")
        requested = before.controls if before.requested is None else before.requested
        for t in range(before.steps):
            self(t, (before.controls if self._holding[t] else requested)[:, t].to(self.requested))
