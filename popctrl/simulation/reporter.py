"""The reports that a run gives rise to."""

from collections import deque

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.randomness import binomial, chances
from popctrl.core.shapes import State
from popctrl.core.step import Report
from popctrl.observations.model import ObservationModel

Values = Float[Tensor, "replicates k"]


class Reporter:
    """It remembers the last `watch.memory` steps, for the reports that are yet to come."""

    def __init__(self, observation_model: ObservationModel, population: int | None, seed: int) -> None:
        self.observation_model, self.population, self.seed = observation_model, population, seed
        self._recent: deque[tuple[Values, Values]] = deque(maxlen=observation_model.memory)

    def __call__(self, t: int, after: State, entered: State | None) -> Report:
        """What comes in after step t. It is NaN for as long as it would tell of a step before the first."""
        observation_model = self.observation_model
        for_share, for_split, for_scatter, for_error = chances(
            self.seed, "reports", t, len(after), 4 * len(observation_model.names)
        ).chunk(4, -1)
        counted = self._some(observation_model.truth(after, entered), observation_model.reporting, for_share)
        later = self._some(counted, observation_model.fraction, for_split)
        self._recent.appendleft((counted - later, later))
        due = self._past(0, observation_model.delay) + self._past(1, observation_model.delay + 1).where(
            observation_model.fraction > 0, 0
        )
        return Report(
            self._scattered(due, for_scatter) + observation_model.reports.error * torch.special.ndtri(for_error)
        )

    def _some(self, shares: Values, chance: Float[Tensor, " k"], luck: Values) -> Values:
        if self.population is None:
            return shares * chance
        return binomial((shares * self.population).round(), chance, luck) / self.population

    def _past(self, part: int, ago: Tensor) -> Values:
        unknown = torch.full_like(self._recent[0][0][:, 0], torch.nan)
        known = len(self._recent)
        return torch.stack([self._recent[n][part][:, k] if n < known else unknown for k, n in enumerate(ago)], -1)

    def _scattered(self, values: Values, luck: Values) -> Values:
        """Times a gamma variable of the mean 1, whose variance is the dispersion."""
        from scipy.special import gammaincinv

        dispersion = self.observation_model.reports.dispersion
        if not dispersion:
            return values
        values = values * dispersion * torch.from_numpy(gammaincinv(1 / dispersion, luck.numpy()))
        return values if self.population is None else (values * self.population).round() / self.population
