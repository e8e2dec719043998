"""An estimator in front of a policy."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.core.step import Report, Step
from popctrl.costs.base import Ending
from popctrl.estimators.base import Estimate, Estimator
from popctrl.policies.base import Policy
from popctrl.policies.guard.guarded import Guarded


class Estimated(Policy):
    """The `policy` is shown the estimate in the place of the state, and is informed of its spread.

    The report is handed on, for a guard's member that reads it.
    Steps without a report show the state itself. The estimator then reads that, and the policy is shown it as it is.
    """

    reads_state = False
    sees_state: Tensor

    def __init__(self, policy: Policy, estimator: Estimator) -> None:
        super().__init__()
        for key, given, kind in (("policy", policy, Policy), ("estimator", estimator, Estimator)):
            if not isinstance(given, kind):
                raise SettingError(key, f"got {given!r}; give an instance of popctrl.{kind.__name__}.")
        self.policy, self.estimator = policy, estimator
        self._estimate: Estimate | None = None

    @property
    def estimate(self) -> Estimate:
        """For the step that begins now."""
        if self._estimate is None:
            self._estimate = self.estimator()
            self.policy.inform(self._estimate)
        return self._estimate

    def reset(self, x: State) -> None:
        super().reset(x)
        self.register_buffer("sees_state", torch.tensor(True))
        self.estimator.reset(x)
        self.policy.reset(x)
        self._estimate = None

    def _checked_state(self, key: str, x: object) -> State:
        return self.policy._checked_state(key, x)  # noqa: SLF001

    def forward(self, x: State) -> Control:
        return self.policy.act(self._shown(x))

    def _shown(self, x: State) -> State:
        estimate = self.estimate
        return x if self.sees_state else estimate.state.to(x)

    def observe(self, step: Step) -> None:
        state = self._checked_state("state", step.state)
        self._begin(state)
        before = self._shown(state)
        self.estimator.update(step.control, step.report or Report(self._checked_state("next_state", step.next_state)))
        self.sees_state.fill_(step.report is None)
        self._estimate = self.estimator()
        if step.report is not None:
            after = self._shown(state)
            step = Step(before, step.control, step.cost, after, holds=step.holds, inferred=True, report=step.report)
        self.policy.observe(step)
        self.policy.inform(self._estimate)

    def announce(self, endings: Sequence[Ending]) -> None:
        self.policy.announce(endings)

    def plans_for_endings(self) -> bool:
        return self.policy.plans_for_endings()

    def steps_replayed(self) -> int:
        return self.policy.steps_replayed()

    def diagnostics(self) -> Mapping[str, float]:
        return {**self.policy.diagnostics(), **self.estimator.diagnostics()}

    def floats_needed(self, horizon: int) -> int:
        return self.policy.floats_needed(horizon) + self.estimator.floats_needed()

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return self.policy.unmet_limits(limits, horizon)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}first_state" in state_dict:  # the policy within sizes its own buffers
            self.reset(state_dict[f"{prefix}first_state"])
        torch.nn.Module._load_from_state_dict(self, state_dict, prefix, *args)  # noqa: SLF001


def deciding(policy: Policy) -> Policy:
    """The policy behind any estimator, and the trusted member of any guard."""
    if isinstance(policy, Guarded):
        return deciding(policy.trusted)
    return deciding(policy.policy) if isinstance(policy, Estimated) else policy
