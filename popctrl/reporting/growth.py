"""Regret as a function of the horizon, with its slope on logarithmic axes. This module does not import torch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from popctrl.core.intervals import MeanEstimate, Sample, estimate, log_log_slope


@dataclass(frozen=True)
class RegretCurve:
    """One policy's regret in each draw, at two or more horizons. None stands where it has no regret to show.

    `by_seed` is that of `intervals.estimate`.
    """

    label: str
    samples: Mapping[int, Sample | None]
    by_seed: bool = False

    @cached_property
    def points(self) -> dict[int, MeanEstimate]:
        """The mean regret at each horizon that has one, from the shortest to the longest."""
        found = {t: estimate(sample, self.by_seed) for t in sorted(self.samples) if (sample := self.samples[t])}
        return {horizon: point for horizon, point in found.items() if math.isfinite(point.mean)}

    @cached_property
    def slope(self) -> MeanEstimate | None:
        """The slope over all the horizons. There is none if one would have to be left out, which would bias it."""
        if len(self.points) < len(self.samples) or any(point.mean <= 0 for point in self.points.values()):
            return None
        return log_log_slope({t: sample for t, sample in self.samples.items() if sample}, self.by_seed)

    def caveats(self) -> list[str]:
        """Return the reasons why the slope is missing or is to be doubted, each as a clause."""

        def at(horizons: list[int]) -> str:
            return f"at T = {'; '.join(f'{horizon:,}' for horizon in horizons)}"

        if missing := sorted(self.samples.keys() - self.points.keys()):
            return [f"there is no slope, as a limit is broken or the regret is not finite {at(missing)}"]
        if below := [horizon for horizon, point in self.points.items() if point.mean <= 0]:
            return [f"there is no slope, as the mean regret is at or below 0 {at(below)}"]
        if self.slope is None:
            return ["there is no slope, as the draws that all horizons share have a mean regret at or below 0"]
        found = []
        if near := [horizon for horizon, point in self.points.items() if point.low <= 0]:
            found.append(f"the slope and its interval are unreliable, as the regret's interval reaches 0 {at(near)}")
        if not self.slope.draws:
            found.append("the slope has no interval, as the horizons share no seed")
        elif any(point.draws > self.slope.draws for point in self.points.values()):
            found.append(f"the slope uses only the draws that all horizons share, which are {self.slope.draws:,}")
        return found
