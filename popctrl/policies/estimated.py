"""An estimator in front of a policy: output feedback by certainty equivalence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.core.step import Report, Step
from popctrl.estimators.base import Estimate, Estimator
from popctrl.policies.base import Policy
from popctrl.policies.wrapper import PolicyWrapper


class Estimated(PolicyWrapper):
    """Puts an estimator in front of a policy, so that the policy can steer by reports.

    The `policy` is shown the estimate in the place of the state, and is informed of its spread. It is handed the
    report too, for a guard's expert that reads it. If a step has no report, the estimator and the policy see the
    true state.
    """

    reads_state = False
    sees_state: Tensor
    _live_settings = ("estimator",)

    def __init__(self, policy: Policy, estimator: Estimator) -> None:
        super().__init__(policy)
        if not isinstance(estimator, Estimator):
            raise SettingError("estimator", f"got {estimator!r}; give an instance of popctrl.Estimator.")
        self.estimator = estimator
        self._estimate: Estimate | None = None

    @property
    def estimate(self) -> Estimate:
        """The estimate for the step that begins now."""
        if self._estimate is None:
            self._estimate = self.estimator()
            self.policy.inform(self._estimate)
        return self._estimate

    def reset(self, x: State) -> None:
        super().reset(x)
        self.register_buffer("sees_state", torch.tensor(True))
        self.estimator.reset(x)
        self._estimate = None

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
            # An estimate has not passed the online loop's checks, so the result is a plain Step.
            step = replace(Step(**vars(step)), state=before, next_state=self._shown(state), inferred=True)
        self.policy.observe(step)
        self.policy.inform(self._estimate)

    def diagnostics(self) -> Mapping[str, float]:
        return {**self.policy.diagnostics(), **self.estimator.diagnostics()}

    def floats_needed(self, horizon: int) -> int:
        return self.policy.floats_needed(horizon) + self.estimator.floats_needed()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}first_state" in state_dict:  # the policy within sizes its own buffers
            self.reset(state_dict[f"{prefix}first_state"])
        torch.nn.Module._load_from_state_dict(self, state_dict, prefix, *args)  # noqa: SLF001


def find_estimated(policy: Policy) -> Estimated | None:
    """Return the policy if it is `Estimated`, or else the first such one behind its wrappers."""
    if isinstance(policy, Estimated):
        return policy
    return find_estimated(policy.policy) if isinstance(policy, PolicyWrapper) else None
