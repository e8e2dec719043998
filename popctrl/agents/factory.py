"""`make_env`, which can be imported without Gymnasium."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, overload

from popctrl.core import validate
from popctrl.core.control_set import require_ranges
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import note
from popctrl.simulation.scenario import Scenario

if TYPE_CHECKING:
    from popctrl.agents.environments import Environment, VectorEnvironment


@overload
def make_env(scenario: Scenario, num_envs: None = None) -> "Environment": ...
@overload
def make_env(scenario: Scenario, num_envs: int) -> "VectorEnvironment": ...
def make_env(scenario: Scenario, num_envs: int | None = None) -> "Environment | VectorEnvironment":
    """Return a Gymnasium environment, in which a step is one decision and its reward is minus the cost.

    An action is projected onto the control set and the limits on controls. `reset(seed=s)` gives the shocks, costs and
    noise of the scenario with the seed s. The attribute `observation_names` says what each number of an observation is.

    Args:
        num_envs: gives a vector environment, of so many replicates in one batch.
    """
    if not isinstance(scenario, Scenario):
        raise SettingError("scenario", f"got a {type(scenario).__name__}; give a Scenario, as in compose().scenario.")
    if find_spec("gymnasium") is None:
        raise PopctrlError("make_env needs Gymnasium. Install popctrl's extra `gym`, or run `pip install gymnasium`.")
    from popctrl.agents.environments import Environment, VectorEnvironment

    way_out = "Give it both, in the model's controls or with limits.lower and limits.upper."
    require_ranges(scenario.limits.control_set, scenario.dynamics.control_names, "An agent", way_out)
    if soft := [f"limits.{key}" for key in scenario.limits.on_states()]:
        note(f"The reward is minus the cost, and knows nothing of {', '.join(soft)}. Penalise info['excess'] for that.")
    if num_envs is None:
        return Environment(scenario)
    return VectorEnvironment(scenario, validate.integer("num_envs", num_envs, 1, validate.MAX_REPLICATES))
