"""The one clock of decisions under `limits.hold`, for the online loop, the planner and the guard."""

from typing import Any

import torch
from torch import nn

_STORED = ("steps_seen", "steps_to_hold")


class DecisionClock(nn.Module):
    """Counts the steps of a run, and those for which the last decision still stands (a zero-order hold).

    At each step, call `decide` if a control is played, and then `tick`. The first `steps_replayed` steps follow a
    record, so they start no held period.
    """

    def __init__(self, hold: int, steps_replayed: int = 0) -> None:
        super().__init__()
        self.hold, self.steps_replayed = hold, steps_replayed
        self.steps_seen = self.steps_to_hold = 0

    @property
    def is_holding(self) -> bool:
        """Whether the decision of an earlier step stands for this step too."""
        return 0 < self.steps_to_hold < self.hold

    def decide(self) -> None:
        """Start a held period at this step, unless one is running."""
        if not self.is_holding and self.steps_seen >= self.steps_replayed:
            vars(self)["steps_to_hold"] = self.hold  # a module's own __setattr__ is slow

    def tick(self) -> None:
        """Move on to the next step."""
        vars(self).update(steps_seen=self.steps_seen + 1, steps_to_hold=max(self.steps_to_hold - 1, 0))

    def holding(self, steps: int) -> list[bool]:
        """Go through so many steps, with a control at each, and return what `is_holding` says before each."""
        found = [False] * steps
        for step in range(steps) if self.hold > 1 else ():
            found[step] = self.is_holding
            self.decide()
            self.tick()
        return found

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: torch.tensor(getattr(self, name)) for name in _STORED})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        vars(self).update({name: int(state_dict.pop(prefix + name, getattr(self, name))) for name in _STORED})
        super()._load_from_state_dict(state_dict, prefix, *args)
