"""Refuses a policy that needs, or that was built with, what its scenario hides. `view.py` hides it step by step."""

from popctrl.core.errors import SettingError
from popctrl.core.overrides import is_overridden
from popctrl.policies.base import Policy
from popctrl.policies.best_response import BestResponse
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.response import DisturbanceResponse
from popctrl.policies.guard.guarded import Guarded
from popctrl.policies.mpc.planner import Planner
from popctrl.policies.wrapper import unwrapped
from popctrl.simulation.scenario import Scenario


def needs_cost_function(policy: Policy) -> bool:
    """Return whether the policy is known to call each step's cost. Any other that does is stopped at its first call."""
    if isinstance(policy, Guarded | BestResponse):
        return True
    if isinstance(policy, Planner):
        return policy.nominal_cost is None
    if isinstance(policy, DisturbanceResponse):
        return not any(is_overridden(policy, name, DisturbanceResponse) for name in ("loss", "gradient"))
    if isinstance(policy, DisturbanceAction):
        hooks = ("observe", "loss", "gradient")
        return not any(is_overridden(policy, name, DisturbanceAction) for name in hooks)
    return False


def require_secrecy(scenario: Scenario, policy: Policy) -> None:
    """Refuse a policy that cannot play without the state or the cost function, or that holds a hidden thing."""
    name, parts = type(unwrapped(policy)).__name__, set(policy.modules())
    if scenario.observation_model is not None and policy.reads_state:
        raise SettingError(
            "observation",
            f"{type(policy).__name__} reads the state, which reports do not show. Put an estimator in front of "
            "it, as in Estimated(policy, KalmanFilter(dynamics, observation)).",
        )
    if scenario.feedback == "bandit" and (needs_cost_function(unwrapped(policy)) or scenario.cost in parts):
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
