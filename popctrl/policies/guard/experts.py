"""Who a guard's members are."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.core import validate
from popctrl.core.components import within
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.costs.base import Ending
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics, require_same_names
from popctrl.dynamics.models.linear import LDS
from popctrl.policies.base import Policy
from popctrl.policies.fixed import ConstantPolicy
from popctrl.policies.gpc.classic import GPC
from popctrl.policies.gpc.simplex import GPCSimplex
from popctrl.policies.mpc.planner import Planner

PolicyLike = Policy | Mapping[str, Any] | partial[Any]
_AHEAD = (*ON_STATES, "budget")


def usual_members(dynamics: Dynamics) -> list[PolicyLike]:
    if isinstance(dynamics, LDS):
        return [partial(Planner), partial(GPC)]
    if dynamics.control_set.is_simplex or dynamics.control_set.is_box:
        return [partial(Planner), partial(GPCSimplex)]
    note("Neither GPC suits these controls, so the planner is guarded by doing nothing. Name others in `policies`.")
    return [partial(Planner), partial(ConstantPolicy, control="idle")]


def as_policy(key: str, given: PolicyLike, **context: Any) -> Policy:
    policy = within(key, given, Policy, **context)
    if not isinstance(policy, Policy):
        raise SettingError(key, f"got {given!r}; give a popctrl.Policy. In YAML that is a mapping with a _target_.")
    return policy


def built_members(given: Sequence[PolicyLike], **context: Any) -> list[Policy]:
    members: list[Policy] = []
    for index, entry in enumerate(validate.sequence("policies", given, 1)):
        member = as_policy(key := f"policies.{index}", entry, **context)
        if any(member is other for other in members):
            raise SettingError(key, "is in the list twice, and would learn from two worlds at once. Make another.")
        if isinstance(model := getattr(member, "dynamics", None), Dynamics):
            require_same_names(key, model, context["dynamics"])
        members.append(member)
    return members


def limits_of(members: Sequence[Policy]) -> Limits | None:
    """Those of the first member that has any."""
    held = (getattr(member, "limits", None) for member in members)
    return next((limits for limits in held if isinstance(limits, Limits) and limits.in_force()), None)


def barred_members(members: Sequence[Policy], limits: Limits, horizon: int, endings: Sequence[Ending]) -> list[bool]:
    """Those that ignore something ahead for which the first one plans. They are cheaper only until it is too late."""

    def ignored(member: Policy) -> list[str]:
        keys = [f"limits.{key}" for key in member.unmet_limits(limits, horizon) if key.startswith(_AHEAD)]
        return keys + [describe_endings(endings)] * (bool(endings) and not member.plans_for_endings())

    barred, by_first = [], ignored(members[0])
    for member in members:
        faults = [what for what in ignored(member) if what not in by_first]
        for fault in faults:
            warn(f"{type(member).__name__} does not plan for {fault}, so the guard gives it no weight.")
        barred.append(bool(faults))
    return barred
