"""A guard's experts: the default ones, how given ones are built, and which of them may get weight."""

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
from popctrl.policies.gpc.partial import GPCPartial
from popctrl.policies.gpc.simplex import GPCSimplex
from popctrl.policies.mpc.planner import Planner

PolicyLike = Policy | Mapping[str, Any] | partial[Any]
_LONG_TERM_LIMITS = (*ON_STATES, "budget")


def usual_experts(dynamics: Dynamics) -> list[PolicyLike]:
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


def built_experts(given: Sequence[PolicyLike], **context: Any) -> list[Policy]:
    experts: list[Policy] = []
    for index, entry in enumerate(validate.sequence("policies", given, 1)):
        expert = as_policy(key := f"policies.{index}", entry, **context)
        if any(expert is other for other in experts):
            raise SettingError(
                key, "is in the list twice, and would learn from two trajectories at once. Make another."
            )
        if any(isinstance(part, GPCPartial) for part in expert.modules()):
            raise SettingError(
                key, "gpc_partial reads the real reports, which do not follow from an expert's own controls."
            )
        if isinstance(model := getattr(expert, "dynamics", None), Dynamics):
            require_same_names(key, model, context["dynamics"])
        experts.append(expert)
    return experts


def limits_of(experts: Sequence[Policy]) -> Limits | None:
    """Return the limits of the first expert that has any."""
    held = (getattr(expert, "limits", None) for expert in experts)
    return next((limits for limits in held if isinstance(limits, Limits) and limits.in_force()), None)


def barred_experts(experts: Sequence[Policy], limits: Limits, horizon: int, endings: Sequence[Ending]) -> list[bool]:
    """Return which experts ignore a later limit or cost that the first plans for, and so only seem cheaper."""

    def ignored(expert: Policy) -> list[str]:
        keys = [f"limits.{key}" for key in expert.unmet_limits(limits, horizon) if key.startswith(_LONG_TERM_LIMITS)]
        return keys + [describe_endings(endings)] * (bool(endings) and not expert.plans_for_endings())

    barred, by_first = [], ignored(experts[0])
    for expert in experts:
        faults = [what for what in ignored(expert) if what not in by_first]
        for fault in faults:
            warn(f"{type(expert).__name__} does not plan for {fault}, so the guard gives it no weight.")
        barred.append(bool(faults))
    return barred
