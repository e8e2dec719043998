"""Says what a policy reads of its run, so that `unused_keys` can tell which settings have an effect.

A plugin may read anything, and is taken to.
"""

from typing import Any

from popctrl.core.components import accepted, target_of
from popctrl.policies.base import Policy
from popctrl.policies.dp.policy import DynamicProgramming
from popctrl.policies.fixed import ConstantPolicy, LinearPolicy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.guard.guarded import Guarded
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.replay import ReplayPolicy
from popctrl.policies.rule.policy import Rule
from popctrl.probes.subclasses import is_users_class
from popctrl.storage.configs import leaves

_WITHOUT_A_MODEL = (ConstantPolicy, LinearPolicy, ReplayPolicy)


def consults_the_model(policy: Policy) -> bool:
    return (
        bool(policy.formulas.of_model or policy.ranges)
        if type(policy) is Rule
        else type(policy) not in _WITHOUT_A_MODEL
    )


def may_plan(policy: Policy) -> bool:
    """Return whether the policy holds a planner, or a plugin, which may read the limits as it likes."""
    parts = [type(part) for part in policy.modules() if isinstance(part, Policy)]
    return any(part in (Planner, DynamicProgramming) or is_users_class(part) for part in parts)


def has_tuned_rule(policy: Policy) -> bool:
    return any(isinstance(part, Rule) and part.ranges for part in policy.modules())


def may_heed_bounds(policy: Policy) -> bool:
    return may_plan(policy) or has_tuned_rule(policy)


def reads_parameters(policy: Policy) -> bool:
    return any(isinstance(part, Rule) and part.formulas.of_model for part in policy.modules())


def may_read_gamma(policy: Policy) -> bool:
    """Return whether the policy holds a part that uses gamma beside reports. The estimator and the planner do not."""
    parts = [type(part) for part in policy.modules() if isinstance(part, Policy)]
    return any(issubclass(part, DisturbanceAction | Guarded) or is_users_class(part) for part in parts)


def lacks_optimizer(spec: Any, policy: Policy) -> bool:
    """Return whether the policy holds a GPC, but is given neither the run's optimizer nor one in its config."""
    has_gpc = any(isinstance(part, DisturbanceAction) for part in policy.modules())
    return has_gpc and not takes_optimizer(spec) and not any("optimizer" in key.split(".") for key in leaves(spec))


def takes_optimizer(spec: Any) -> bool:
    """Return whether a policy within this config is handed the run's optimizer. A guard only passes it on."""
    if isinstance(spec, list):
        return any(map(takes_optimizer, spec))
    if not isinstance(spec, dict) or "optimizer" in spec:
        return False
    if "_target_" in spec and accepted(target := target_of(spec), optimizer=None):
        return takes_optimizer(spec["policies"]) if target is Guarded and spec.get("policies") else True
    return takes_optimizer(list(spec.values()))
