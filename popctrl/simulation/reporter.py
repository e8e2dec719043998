"""Draws of the reports of a simulated run, from the observation model."""

from collections import deque
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from popctrl.core.binomial import binomial
from popctrl.core.errors import SettingError
from popctrl.core.randomness import chances
from popctrl.core.shapes import State
from popctrl.core.step import Report
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.observations import noise
from popctrl.observations.model import ObservationModel, Signals


class Reporter:
    """Draws each step's report, and keeps the signals of earlier steps until their delay has passed."""

    def __init__(self, model: ObservationModel, population: int | None, seed: int) -> None:
        self._model, self._population, self._seed = model, population, seed
        # What earlier steps add to each of the coming ones. It is NaN where it would come from before the first.
        self._late = list(torch.zeros_like(model.later).masked_fill(model.later > 0, torch.nan))
        self._due: deque[Signals] = deque(maxlen=model.memory)  # the latest step first

    def __call__(self, t: int, after: State, arrivals: State | None) -> Report:
        """Return the report that comes in after step t. A series is NaN while it depends on a step before the first."""
        model, uniforms = self._model, chances(self._seed, "reports", t, len(after), 4 * len(self._model.names))
        *for_thinning, for_dispersion, for_error = uniforms.chunk(4, -1)
        if further := len(model.later) - 1:
            for_thinning += chances(self._seed, "delays", t, len(after), further * len(model.names)).chunk(further, -1)
        incidence = after[:, :0] if arrivals is None else arrivals @ model.of_new.to(after)
        signals = model.signals(after, incidence)
        if not model.is_count.all():
            self._require_finite(t, signals)
        on_time, *late = model.split(signals, partial(self._thinned, iter(for_thinning)))
        self._due.appendleft(on_time + self._late[0])
        self._late = [*(new + old for new, old in zip(late, self._late[1:], strict=False)), late[-1]]
        values = torch.full_like(self._due[0], torch.nan)
        for series, delay in enumerate(model.delay.tolist()):
            if delay < len(self._due):
                values[:, series] = self._due[delay][:, series]
        if model.reports.dispersion:
            values = noise.overdispersed(values, model.reports.dispersion, for_dispersion)
            if self._population is not None:
                values = ((values * self._population).round() / self._population).where(model.is_count, values)
        noisy = values + model.reports.error * torch.special.ndtri(for_error)
        return Report(noisy.where(~model.is_scaled, values * model.scale.to(values)))

    def _require_finite(self, t: int, signals: Signals) -> None:
        """Refuse an observable that has no value, as a policy would take NaN for a report that is yet to come."""
        for replicate, series in (~signals.isfinite() & ~self._model.is_count).nonzero().tolist():
            name, value = self._model.names[series], float(signals[replicate, series])
            problem = (
                f"the observable {name} is {value} after step {t} (replicate {replicate}), and cannot be reported."
            )
            raise SettingError("observation.levels", f"{problem} {GUARD_ADVICE}")

    def _thinned(self, uniforms: Iterator[Signals], values: Signals, share: Tensor) -> Signals:
        """Return this share of the values. In a finite population, each individual is taken with that probability."""
        if self._population is None:
            return values * share
        drawn = binomial((values * self._population).round(), share, next(uniforms)) / self._population
        return drawn.where(self._model.is_count, values * share)
