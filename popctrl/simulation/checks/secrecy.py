"""Refuses a policy that needs, or that was built with, what its scenario hides.

`simulation/view.py` does the hiding, and stops any policy that reaches for a hidden cost. The built-in policies are
named here only so that they are refused before the run, with advice. A new policy needs no entry.
"""

from popctrl.core.errors import SettingError
from popctrl.policies.base import Policy
from popctrl.policies.best_response import BestResponse
from popctrl.policies.gpc.bandit import GPCBandit
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.sysid import GPCSysId
from popctrl.policies.guard.guarded import Guarded
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.rule.policy import Rule
from popctrl.policies.wrapper import PolicyWrapper, unwrapped
from popctrl.probes.subclasses import methods
from popctrl.simulation.scenario import Scenario


def needs_cost_function(policy: Policy) -> bool:
    """Return whether the policy is known to call each step's cost. Any other that does is stopped at its first call."""
    if isinstance(policy, PolicyWrapper):  # a user's own `observe` may make a cost function from what was paid
        return "observe" not in methods(policy, users=True) and needs_cost_function(policy.policy)
    if isinstance(policy, Guarded | BestResponse):
        return True
    if isinstance(policy, Rule):
        return bool(policy.ranges)
    if isinstance(policy, Planner):
        return policy.nominal_cost is None
    is_gpc = isinstance(policy, DisturbanceAction) and not isinstance(policy, GPCBandit)
    return is_gpc and "observe" not in methods(policy, users=True)  # only `observe` is shown what was paid


def require_secrecy(scenario: Scenario, policy: Policy) -> None:
    """Refuse a policy that cannot play without the state or the cost function, or that holds a hidden thing."""
    name, parts = type(unwrapped(policy)).__name__, set(policy.modules())
    if scenario.observation_model is not None and policy.reads_state:
        raise SettingError(
            "observation",
            f"{type(policy).__name__} reads the state, which reports do not show. Put an estimator in front of "
            "it, as in Estimated(policy, KalmanFilter(dynamics, observation)).",
        )
    if scenario.observation_model is not None and any(isinstance(part, GPCSysId) for part in parts):
        raise SettingError("observation", "gpc_sysid needs to see the state, as an estimator of it would know A and B.")
    expected = (part.observation_model for part in parts if isinstance(part, Rule))
    if (shown := scenario.observation_model) and any(own and own.titles != shown.titles for own in expected):
        raise SettingError("observation", "the rule was built for other reports. Give it the scenario's observation.")
    if scenario.feedback == "bandit" and (needs_cost_function(policy) or scenario.cost in parts):
        raise cost_is_hidden(name)
    if scenario.hidden_inputs and scenario.dynamics in parts:
        raise SettingError(
            "hidden_inputs",
            f"{name} was built with scenario.dynamics, which holds the hidden inputs. "
            "Build it with scenario.nominal_dynamics, which is the model as the scenario was given it.",
        )


def cost_is_hidden(name: str) -> SettingError:
    """Return the error for the policy of this name, which needs the cost function under bandit feedback."""
    return SettingError(
        "feedback",
        f"{name} needs the cost function, and bandit feedback tells it only the cost that it paid. "
        "Use policy=gpc_bandit, which learns from that alone and can play beside it under feedback=full.",
    )
