"""Gymnasium's two interfaces. Only this module imports it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from popctrl.agents.decisions import Array, Decisions
from popctrl.core.errors import PopctrlError
from popctrl.simulation.checks.preflight import probe_run
from popctrl.simulation.scenario import Scenario

_SEEDS = 2**32
Info = dict[str, Any]


class _Episodes:
    """The episodes of an environment. A seed decides an episode and all that follow.

    Without one, the first has the scenario's own draws. The rest are random, so that environments side by side differ.
    """

    def __init__(self, scenario: Scenario, replicates: int) -> None:
        self._scenario = scenario.redrawn(scenario.seed, replicates)
        probe_run(self._scenario)
        self._current: Decisions | None = None
        entries, allowed = Decisions(self._scenario).interface.entries, scenario.limits.control_set
        self.names = [entry.name for entry in entries]
        self.observation_space = _box([entry.low for entry in entries], [entry.high for entry in entries])
        self.action_space = _box(allowed.lower.tolist(), allowed.upper.tolist())

    def begin(self, seed: int | None, rng: np.random.Generator) -> Array:
        if seed is None:
            seed = self._scenario.seed if self._current is None else int(rng.integers(_SEEDS))
        self._current = Decisions(self._scenario.redrawn(seed, self._scenario.replicates))
        return self._current.observation()

    @property
    def current(self) -> Decisions:
        if self._current is None:
            raise PopctrlError("No episode has begun. Call reset() before step().")
        return self._current


def _box(low: list[float], high: list[float]) -> Box:
    return Box(np.array(low), np.array(high), dtype=np.float64)


class Environment(gymnasium.Env[Array, Array]):
    """A Gymnasium environment of one replicate of a scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._episodes = episodes = _Episodes(scenario, 1)
        self.observation_names = episodes.names
        self.observation_space, self.action_space = episodes.observation_space, episodes.action_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        return self._episodes.begin(seed, self.np_random)[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        episode = self._episodes.current
        outcome = episode.take(action, self._episodes.action_space.shape)
        info = {name: values[0] for name, values in outcome.info.items()}
        return episode.observation()[0], float(outcome.reward[0]), episode.are_over, False, info


class VectorEnvironment(VectorEnv[Array, Array, Array]):
    """Replicates of a scenario, stepped as one batch. They all end together, and the next step begins them anew.

    One that meets the stopping condition sooner stays at that state with no reward, and `info["stopped"]` marks it.
    """

    def __init__(self, scenario: Scenario, num_envs: int) -> None:
        self._episodes = episodes = _Episodes(scenario, num_envs)
        self.num_envs, self.observation_names = num_envs, episodes.names
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}
        self.single_observation_space, self.single_action_space = episodes.observation_space, episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        if not np.all((options or {}).get("reset_mask", True)):
            raise PopctrlError("reset_mask: the environments of a batch share one clock, so all are reset or none.")
        if not isinstance(seed, int | None):
            raise PopctrlError(f"seed: got {seed!r}; give one integer. Each environment has streams of its own.")
        super().reset(seed=seed)
        return self._episodes.begin(seed, self.np_random), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        episode = self._episodes.current
        if episode.are_over:
            return self.reset()[0], np.zeros(self.num_envs), self._flags(False), self._flags(False), {}
        outcome = episode.take(actions, (self.num_envs, *self._episodes.action_space.shape))
        info = outcome.info | {f"_{name}": self._flags(True) for name in outcome.info}
        return episode.observation(), outcome.reward, self._flags(episode.are_over), self._flags(False), info

    def _flags(self, value: bool) -> Array:
        return np.full(self.num_envs, value)
