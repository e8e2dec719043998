"""An episode that goes from one decision to the next. It needs no Gymnasium."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float

from popctrl.agents.interface import Interface
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Scalar
from popctrl.simulation.episode import Episode, SimulationError
from popctrl.simulation.scenario import Scenario

Array = Float[np.ndarray, "replicates ..."]


@dataclass(frozen=True)
class Outcome:
    """The reward and the info of one decision, over all the steps for which it stood."""

    reward: Array
    info: dict[str, Array]


class Decisions:
    """Steps an episode by one action for each held period."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._episode = scenario, Episode(scenario, self)
        self.interface = Interface(
            scenario.dynamics, scenario.horizon, scenario.limits, scenario.observation_model, self._episode.shown
        )

    @property
    def are_over(self) -> bool:
        return self._episode.steps == self.scenario.horizon

    def observation(self) -> Array:
        episode, is_seen = self._episode, self.scenario.observation_model is None
        return _copied(self.interface.observation(episode.state if is_seen else episode.shown))

    @torch.no_grad()
    def take(self, action: object, shape: tuple[int, ...]) -> Outcome:
        if self.are_over:
            raise PopctrlError("The episode is over. Call reset() to begin another.")
        episode, first = self._episode, self._episode.steps
        last = min(first + self.scenario.limits.hold, self.scenario.horizon)
        u = self.interface.control(action, shape)
        excess = torch.zeros_like(u[:, 0])
        for t in range(first, last):
            try:
                self.interface.record(episode.step(u))
            except SimulationError as error:
                raise SimulationError(f"Step {t + 1}: {error}", episode.record[:t]) from None
            excess += self._excess(t + 1)
            if self.are_over:
                break
        paid: Scalar = episode.record.costs[:, first:last].sum(1)
        info = {"control": _copied(u), "excess": _copied(excess)}
        if episode.stops is not None:
            info["stopped"] = episode.stops.by(episode.steps).cpu().numpy()
        return Outcome(_copied(-paid), info)

    def _excess(self, steps: int) -> Scalar:
        """Return how far the state is beyond its bounds, or at the end or the stop, from its final targets."""
        stops = self._episode.stops
        excess = self._off_target() if steps == self.scenario.horizon else self._over_ceilings()
        if stops is None:
            return excess
        return self._off_target().where(stops.by(steps), excess).masked_fill(stops.by(steps - 1), 0)

    def _over_ceilings(self) -> Scalar:
        limits, x = self.scenario.limits, self._episode.state
        return (limits.state_bounds.mirrored(x) - limits.state_bounds.heights(x)).clamp(min=0).sum(-1)

    def _off_target(self) -> Scalar:
        limits, x = self.scenario.limits, self._episode.state
        low, high = x.new_tensor(list(limits.final.values())).reshape(-1, 2).unbind(-1)
        reached = limits.targeted(x)
        return (reached - reached.clamp(low, high)).abs().sum(-1)


def _copied(values: torch.Tensor) -> Array:
    return values.cpu().numpy().astype(np.float64)
