"""A trained agent as a policy. It needs no Gymnasium."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from torch import nn

from popctrl.agents.interface import Interface
from popctrl.agents.wrapper_checks import normalizer_of, require_same_interface
from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports
from popctrl.policies.base import Policy
from popctrl.simulation.scenario import Scenario

Observations = Float[np.ndarray, "n size"]


class Agent(Policy):
    """Plays a model that was trained in `make_env`, with the observations and the projection of that environment.

    Args:
        horizon: that of the training, as the agent is shown how much of the run is done.
        model: has `predict(observations, deterministic=True)`, as those of Stable-Baselines3 do. Or it is a function
            from a NumPy array with a row for each observation to one with a row for each action. A `VecNormalize`
            that the model holds is applied. A model that shows signs of any other wrapper is refused.
        limits: those of the training. The agent keeps the ones on controls.
        observation: the reports that it was trained on, if it did not see the state.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        model: Any,
        limits: Limits | None = None,
        observation: Reports | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics, self.horizon = dynamics, validate.integer("horizon", horizon)
        self.limits = limits or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self.observation_model = None if observation is None else ObservationModel(dynamics, observation)
        self.reads_state = observation is None
        # Neither makes the network a submodule, which would be cast to float64 and copied into each checkpoint.
        self.decide, self.trained_weights = _as_function(model), _weights_of(model)
        require_same_interface(model, self._interface(checked_state(dynamics, "initial_state", None)), dynamics)

    @classmethod
    def for_scenario(cls, scenario: Scenario, model: Any) -> Self:
        """Return the agent of a model that was trained in `make_env(scenario)`."""
        reports = None if scenario.observation_model is None else scenario.observation_model.reports
        return cls(scenario.nominal_dynamics, scenario.horizon, model, scenario.limits, reports)

    def _interface(self, x: State) -> Interface:
        return Interface(self.dynamics, self.horizon, self.limits, self.observation_model, x)

    def reset(self, x: State) -> None:
        super().reset(x)
        self.interface = self._interface(x)

    def forward(self, x: State) -> Control:
        seen = self.interface.observation(self._in_this_run("x", x))
        rows = seen.reshape(-1, seen.shape[-1]).cpu().numpy()
        actions = self.decide(rows)
        with under("model"):
            return self.interface.control(actions, (len(rows), len(self.dynamics.control_names)))

    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        self.interface.record(step)

    def announce(self, endings: Sequence[Ending]) -> None:
        """Do nothing, as the agent has met the terminal and peak costs in its rewards."""

    def plans_for_endings(self) -> bool:
        return True

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        unmet = super().unmet_limits(limits, horizon)
        return [key for key in unmet if key.startswith(ON_STATES)] if limits is self.limits else unmet


def _predicted(model: Any, observations: Observations) -> Any:
    if (normalizer := normalizer_of(model)) is not None:
        observations = normalizer.normalize_obs(observations)
    return model.predict(observations, deterministic=True)[0]


def _as_function(model: Any) -> Callable[[Observations], Any]:
    if hasattr(model, "predict"):
        return partial(_predicted, model)
    if isinstance(model, nn.Module):
        raise SettingError(
            "model",
            "got a torch module. Give a function that calls it, as in "
            "`lambda observations: net(torch.from_numpy(observations).float())`.",
        )
    if not callable(model):
        raise SettingError("model", f"got {model!r}; give a trained model with a method predict, or a function.")
    return model


def _weights_of(model: Any) -> list[nn.Parameter | np.ndarray]:
    """Return the network's parameters and the scale of its inputs, by which a run folder tells trainings apart."""
    network, normalizer = getattr(model, "policy", model), normalizer_of(model)
    scale = getattr(normalizer, "obs_rms", None)
    weights = list(network.parameters()) if isinstance(network, nn.Module) else []
    return [*weights, *([] if scale is None else [scale.mean, scale.var])]
