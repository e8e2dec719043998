"""The base of a policy that stands in front of another."""

from collections.abc import Mapping, Sequence

from popctrl.constraints.limits import Limits
from popctrl.core.errors import SettingError
from popctrl.core.overrides import is_overridden
from popctrl.core.report_section import ReportSection
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy


class PolicyWrapper(Policy):
    """Passes every hook on to the inner `policy`. A subclass overrides those that it changes, and calls `super()`.

    The inner policy observes the control that was applied, whatever it chose. A wrapper that overrides `forward` or
    `observe` is taken to read the state, unless it sets `reads_state = False`.
    """

    _live_settings = ("policy",)

    def __init__(self, policy: Policy) -> None:
        super().__init__()
        if not isinstance(policy, Policy):
            raise SettingError("policy", f"got {policy!r}; give an instance of popctrl.Policy.")
        self.policy = policy
        may_read_state = any(is_overridden(self, name, PolicyWrapper) for name in ("forward", "observe"))
        self.reads_state = self.reads_state and (policy.reads_state or may_read_state)

    def reset(self, x: State) -> None:
        super().reset(x)
        self.policy.reset(x)

    def forward(self, x: State) -> Control:
        return self.policy.act(x)

    def observe(self, step: Step) -> None:
        if self.first_state is None:
            self._begin(self._checked_state("state", step.state))
        self.policy.observe(step)

    def inform(self, estimate: Estimate) -> None:
        self.policy.inform(estimate)

    def announce(self, endings: Sequence[Ending]) -> None:
        self.policy.announce(endings)

    def plans_for_endings(self) -> bool:
        return self.policy.plans_for_endings()

    def steps_replayed(self) -> int:
        return self.policy.steps_replayed()

    def diagnostics(self) -> Mapping[str, float]:
        return self.policy.diagnostics()

    def report_sections(self) -> Sequence[ReportSection]:
        return self.policy.report_sections()

    def floats_needed(self, horizon: int) -> int:
        return self.policy.floats_needed(horizon)

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return self.policy.unmet_limits(limits, horizon)

    def _checked_state(self, key: str, x: object) -> State:
        return self.policy._checked_state(key, x)  # noqa: SLF001


def unwrapped(policy: Policy) -> Policy:
    """Return the policy behind all wrappers."""
    return unwrapped(policy.policy) if isinstance(policy, PolicyWrapper) else policy
