"""The checks of a policy that a user has written: its methods, its controls, its replicates and its reset."""

from collections.abc import Iterator
from dataclasses import dataclass

from popctrl.checker.findings import Finding, findings, require_passed
from popctrl.core.errors import PopctrlError
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.subclass_checks import subclass_faults
from popctrl.probes.isolation import isolated
from popctrl.probes.subclasses import misspelt_methods
from popctrl.simulation.checks.policy_trials import loss_fault, mixing_fault, rehearse, reset_fault, users_parts
from popctrl.simulation.scenario import Scenario


def _require_no(fault: str | None) -> None:
    if fault:
        raise PopctrlError(fault)


@dataclass
class _Checks:
    """The checks, one to a method. Each plays copies of the policy, and raises a `PopctrlError` if it fails."""

    policy: Policy
    scenario: Scenario

    def methods(self) -> None:
        faults: list[str] = []
        with isolated(self.policy) as (twin, _):
            twin.reset(self.scenario.initial_state.clone())  # this makes the optimizers
            for part in users_parts(twin).values():
                faults += subclass_faults(part) if isinstance(part, Policy) else misspelt_methods(part)
                faults += misspelt_methods(getattr(part, "optimizer", None))
        _require_no(" ".join(faults))

    def controls(self) -> None:
        for rows in ([0], [0, 1, 2, 3]):
            rehearse(self.scenario, self.policy, rows)

    def replicates(self) -> None:
        _require_no(mixing_fault(self.scenario, self.policy))

    def loss(self) -> None:
        _require_no(loss_fault(self.scenario, self.policy))

    def reset(self) -> None:
        _require_no(reset_fault(self.scenario, self.policy))


def run_checks(policy: Policy, scenario: Scenario) -> Iterator[Finding]:
    """Yield the outcome of each check of the policy. Those that compare runs are left out if it cannot play."""
    checks = _Checks(policy, scenario)
    methods, controls = findings([checks.methods, checks.controls], "policy ")
    yield from (methods, controls)
    if controls.passed:
        has_loss = any(isinstance(part, DisturbanceAction) for part in users_parts(policy).values())
        yield from findings([checks.replicates, checks.reset, *[checks.loss] * has_loss], "policy ")


def check_policy(policy: Policy, scenario: Scenario) -> None:
    """Check a policy on the first steps of a scenario. Copies of it play, so it is left as it is.

    No method may be misspelt or lack its call of `super()`, the controls must be allowed, a replicate must play the
    same beside others as alone, and a second run must repeat the first. Autograd must see all of a GPC's `loss`.

    Raises:
        PopctrlError: naming each check that fails.
    """
    require_passed(policy, run_checks(policy, scenario))
