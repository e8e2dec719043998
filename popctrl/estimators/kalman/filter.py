"""The default estimator, a bank of Kalman filters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import note
from popctrl.core.shapes import Control, State, VectorLike
from popctrl.core.step import Report
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.dynamics.observables import GUARD_ADVICE
from popctrl.estimators.base import Estimate, Estimator
from popctrl.estimators.effects import USUAL_SD, applied_controls
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.deferred_bank import DeferredBank
from popctrl.estimators.kalman.delay_buffer import DelayBuffer
from popctrl.estimators.kalman.ensemble import Ensemble
from popctrl.estimators.kalman.filter_bank import FilterBank, mix, predict, update
from popctrl.estimators.kalman.gaussian_sum import MOST_SPLIT, by_component, components, split
from popctrl.estimators.kalman.measurement_model import Innovation, MeasurementModel, Precision
from popctrl.estimators.kalman.noise_grid import NoiseGrid
from popctrl.estimators.kalman.shared_predict import mix_and_predict
from popctrl.estimators.kalman.transition_model import TransitionModel
from popctrl.estimators.noise_draws import normals
from popctrl.estimators.priors import Priors
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports

_BANK = ("weights", "mean", "covariance")
InnovationHook = Callable[[int, Innovation], object]  # its first argument is the step that the report tells of


class KalmanFilter(Estimator):
    """A bank of sigma-point Kalman filters, on the logarithms of the state and of the uncertain parameters.

    Each filter assumes other levels of drift, of measurement noise and of process noise, and is weighted by the
    likelihood of the reports. The bank waits at the last step whose reports are all in, and forecasts the present
    from there. In a model of 32 states or more, filters of like noise levels share one linearisation of each step.

    Args:
        observation: what is reported. By default every state's level is, without delay.
        population: the number of individuals, whose demographic noise the filter then expects.
        unknown: the priors. For a parameter, a starting share, `reporting` or the scale of a signal such as `signal_I`,
            the standard deviation of its logarithm. A control's name stands for its strength, which is a factor on its
            distance from the idle control, and `controls` for the strength of each control that is not named.
        drift: the parameters that change over time.
        start: the best guess of the first state, in the place of the run's own.
        drift_size: the standard deviation of a step's drift, in the logarithm. None learns it.
        noise: the standard deviation of the measurement noise that `observation` does not explain. It is relative
            where the states stay positive. None learns it.
        shocks: the standard deviation of the process noise in a step, relative likewise. None learns it.
        outliers: the share of reports that are expected to be far off.
        members: the size of the ensemble that makes an estimate.
    """

    weights: Float[Tensor, "*batch filters"]
    mean: Float[Tensor, "*batch filters n"]
    covariance: Float[Tensor, "*batch filters n n"]
    _live_settings = ("drift_size", "noise", "shocks", "outliers", "members")

    def __init__(
        self,
        dynamics: Dynamics,
        observation: Reports | None = None,
        population: float | None = None,
        unknown: Mapping[str, float] | None = None,
        drift: Sequence[str] | None = None,
        start: VectorLike | None = None,
        drift_size: float | None = None,
        noise: float | None = None,
        shocks: float | None = None,
        outliers: float = 0.02,
        members: int = 500,
    ) -> None:
        super().__init__()
        self.dynamics, self.observation = dynamics, observation or Reports()
        self.population = None if population is None else validate.number("population", population, 1)
        self._observation_model = ObservationModel(dynamics, self.observation)
        self.priors = Priors.of(dynamics, unknown, drift, self._observation_model)
        self.start = None if start is None else checked_state(dynamics, "start", start)
        self.drift_size, self.noise, self.shocks = drift_size, noise, shocks
        if drift_size is not None and not self.priors.drifting:
            raise SettingError("drift_size", "nothing drifts. Name a parameter in estimator.drift.")
        self.outliers = validate.number("outliers", outliers, 0, 0.5)
        self.members = 2 * (validate.integer("members", members, 20, 100_000) // 2)
        self._hook: InnovationHook | None = None
        self._applied: Sequence[str] = dynamics.control_names  # the controls that the reports may tell of
        self._prepare(checked_state(dynamics, "start", start))
        if self._transition.is_large:
            note(
                f"With {len(dynamics.state_names)} states, the estimator's filters share their linearisations. Where "
                "the reports say little, that can make a single band some tens of percent wider or narrower."
            )

    def _prepare(self, start: State) -> None:
        """Make the transition model and the noise grid, whose coordinates depend on the start."""
        coordinates, observation = Coordinates.of(self.dynamics, start, self.population), self._observation_model
        self._transition = TransitionModel(self.dynamics, observation, self.priors, coordinates, self.population)
        given = {"drift_size": self.drift_size, "noise": self.noise, "shocks": self.shocks}
        self._grid = NoiseGrid.of(given, bool(self.priors.drifting), coordinates)

    def expect_controls(self, recorded: Float[Tensor, "steps m"], doubted: bool) -> None:
        """Say, before `reset`, which controls a record holds. The effects of the others then cost next to no time.

        If `doubted`, each control of whose effect the priors say nothing gets the usual doubt of its strength.
        """
        if doubted:
            self.priors = self.priors.doubting_others(self.dynamics, USUAL_SD)
        if self.priors.effects:
            self._applied = applied_controls(self.dynamics, recorded)
        self._prepare(checked_state(self.dynamics, "start", self.start))

    @property
    def _split_entries(self) -> list[int]:
        """The entries of z whose prior is split into a Gaussian sum."""
        return self.priors.places_of_effects(self._applied)[:MOST_SPLIT]

    @property
    def _levels(self) -> Float[Tensor, "filters 3"]:
        """The noise levels of each filter of the bank, which has the grid's once for each component."""
        return self._grid.levels.repeat(self.weights.shape[-1] // len(self._grid.levels), 1)

    def register_innovation_hook(self, hook: InnovationHook | None) -> None:
        """Have `update` call the hook once for each report that it takes in. None removes the hook."""
        self._hook = hook

    def floats_needed(self) -> int:
        size, observation = self._transition.size, self._observation_model
        waiting = observation.memory * (len(observation.names) + len(self.dynamics.control_names))
        filters = len(self._grid.weights) * len(components(len(self._split_entries))[0])
        if self._transition.is_large:
            return (5 * filters + 40) * size**2 + 12 * self.members * size + waiting
        points = 2 * (size + self._transition.noise_size) + 1
        return 12 * size * filters * points + 2 * self.members * size * (size + 6) + waiting

    def reset(self, start: State, doubt: Float[Tensor, " d"] | None = None) -> None:
        start = start.double() if self.start is None else self.start.expand_as(start)
        self._prepare(start)
        mean, covariance = self._transition.prior(start, doubt)
        shape = (*start.shape[:-1], len(self._grid.weights))
        mean, covariance = mean.unsqueeze(-2).expand(*shape, -1), covariance.unsqueeze(-3).expand(*shape, -1, -1)
        bank = split(FilterBank(self._grid.weights.expand(shape), mean, covariance), self._split_entries)
        for name in _BANK:
            self.register_buffer(name, getattr(bank, name).contiguous())
        # Checkpoints hold the delay buffer under this attribute's name.
        self._inbox = DelayBuffer(self._observation_model, start.shape[:-1], len(self.dynamics.control_names))

    @torch.no_grad()
    def update(self, control: Control, report: Report) -> None:
        self._inbox.add(control, report)
        if (step := self._inbox.steps - self._inbox.longest_delay) > 0:
            bank = self._filtered(FilterBank(self.weights, self.mean, self.covariance), step, self._hook)
            self.weights, self.mean, self.covariance = bank.weights, bank.mean, bank.covariance

    def _filtered(self, bank: FilterBank, step: int, hook: InnovationHook | None = None) -> FilterBank:
        """Return the bank after it has mixed, predicted this step, and updated on each report of it that is in."""
        bank, levels = by_component(bank, len(self._grid.levels), partial(self._predicted, step=step)), self._levels
        bank = DeferredBank.of(bank) if self._transition.is_large else bank
        if not bank.covariance.diagonal(0, -2, -1).isfinite().all():
            others = list(compress(self._observation_model.names, ~self._observation_model.is_count))
            hint = f" Or else the observable {' or '.join(others)} is not finite there. {GUARD_ADVICE}" * bool(others)
            raise PopctrlError(f"at step {step}, the model gives no finite state from the estimate.{hint}")
        for series, value, precision in self._inbox.reports(step):
            measurement_model = MeasurementModel(self._transition, series, precision)
            measurement = measurement_model.linearised(bank, value, levels[:, 1], self.outliers)
            if hook is not None:
                hook(step, measurement_model.innovation(bank, measurement, value))
            bank = update(bank, measurement)
        return bank.settled()

    def _predicted(self, bank: FilterBank, step: int) -> FilterBank:
        """Return the bank after it has mixed and predicted this step, by the method that suits the model's size."""
        model, grid = self._transition, self._grid
        control, goes_on = self._inbox.control(step), self._inbox.goes_on(step - 1)
        if model.is_large:
            return mix_and_predict(bank, model, grid, step, control.expand(*bank.weights.shape[:-1], -1), goes_on)
        transition = partial(model, step=step, control=control, levels=grid.levels, goes_on=goes_on)
        return predict(mix(bank, grid.switching), transition, model.noise_size)

    def _ensemble(self, delay: int) -> Ensemble:
        """Draw from the posterior after the latest step on which a series with this delay has reported."""
        bank, now = FilterBank(self.weights, self.mean, self.covariance), self._inbox.steps
        last = max(now - delay, 0)
        for step in range(max(now - self._inbox.longest_delay, 0) + 1, last + 1):
            bank = self._filtered(bank, step)
        return Ensemble.of(self._transition, bank, self._levels, last + 1, self.members)

    @torch.no_grad()
    def forward(self) -> Estimate:
        ensemble = self._ensemble(int(self._observation_model.delay.min()))
        while ensemble.step <= self._inbox.steps:
            ensemble = ensemble.moved(self._inbox.control(ensemble.step))
        return ensemble.estimate()

    @torch.no_grad()
    def forecast(self, control: Control, blanks: Sequence[Report]) -> Float[Tensor, "*batch members n k"]:
        now, delays = self._inbox.steps, self._observation_model.delay.tolist()
        drawn = self.mean.new_full((*self.mean.shape[:-2], self.members, len(blanks), len(delays)), torch.nan)
        for delay in set(delays):
            ensemble = self._ensemble(delay)
            goes_on: Bool[Tensor, " k"] | None = self._inbox.goes_on(ensemble.step - 1)
            for ahead, blank in list(enumerate(blanks))[max(delay - now, 0) :]:
                applied = self._inbox.control(ensemble.step) if ensemble.step <= now else control
                ensemble = ensemble.moved(applied, goes_on)
                goes_on, noise = blank.goes_on, normals("reports", ahead, self.members, len(delays))
                for k in (series for series, own in enumerate(delays) if own == delay):
                    measurement_model = MeasurementModel(self._transition, k, Precision.of(blank, k))
                    drawn[..., ahead, k] = measurement_model.drawn(ensemble.z, ensemble.levels[..., 1], noise[:, k])
        return drawn

    def diagnostics(self) -> Mapping[str, float]:
        drift, noise, shocks = (self.weights @ self._levels).reshape(-1, 3).mean(0).tolist()
        return {"learning/size_of_drift": drift, "learning/size_of_noise": noise, "learning/size_of_shocks": shocks}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Load a bank of one component as it is, as a checkpoint may be from before the priors were split."""
        stored, filters = state_dict.get(f"{prefix}weights"), len(self._grid.levels)
        if stored is not None and hasattr(self, "weights") and stored.shape[-1] == filters:
            for name in _BANK:
                setattr(self, name, getattr(self, name).narrow(self.weights.ndim - 1, 0, filters).clone())
        super()._load_from_state_dict(state_dict, prefix, *args)
