"""The default estimator."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.shapes import Control, State, VectorLike
from popctrl.core.step import Report
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.estimators.base import Estimate, Estimator
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.delay_buffer import DelayBuffer
from popctrl.estimators.kalman.ensemble import Ensemble, normals
from popctrl.estimators.kalman.gaussians import Belief, condition, mix, predict
from popctrl.estimators.kalman.measurement_model import MeasurementModel
from popctrl.estimators.kalman.noise_grid import ANY_SIZE, IF_DRIFTING, IF_STEADY, KINDS, NoiseGrid, ladder
from popctrl.estimators.kalman.transition_model import TransitionModel
from popctrl.estimators.priors import Priors
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports


class KalmanFilter(Estimator):
    """A bank of sigma-point Kalman filters, on the logarithms of the state and of the parameters in doubt.

    Each guesses other sizes of the drift, of the noise in the reports and of shocks to the state, and the reports
    weigh the guesses. The bank waits at the last step whose reports are all in, and forecasts the present from there.

    Args:
        observation: what is reported. By default every level is, at once.
        population: the number of individuals, whose chance it then expects.
        unknown: for parameters, starting shares and `reporting`, the standard deviation of the logarithm.
        drift: the parameters that wander.
        start: the best guess of the first state, in the place of the run's own.
        drift_size: the standard deviation of a step's drift, in the logarithm. None learns it.
        noise: that of a report's further noise, relative where the states stay positive. None learns it.
        shocks: that of a step's shock to the state, relative likewise. None learns it.
        outliers: the share of reports that are expected to be far off.
        members: how many draws make an estimate.
    """

    weights: Float[Tensor, "*batch guesses"]
    mean: Float[Tensor, "*batch guesses n"]
    covariance: Float[Tensor, "*batch guesses n n"]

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
        self.doubts = Priors.of(dynamics, unknown, drift)
        self.start = None if start is None else checked_state(dynamics, "start", start)
        self.drift_size, self.noise, self.shocks = drift_size, noise, shocks
        if drift_size is not None and not self.doubts.drifting:
            raise SettingError("drift_size", "nothing drifts. Name a parameter in estimator.drift.")
        self.outliers = validate.number("outliers", outliers, 0, 0.5)
        self.members = 2 * (validate.integer("members", members, 20, 100_000) // 2)
        self._observation_model = ObservationModel(dynamics, self.observation)
        self._prepare(checked_state(dynamics, "start", start))

    def _prepare(self, start: State) -> None:
        coordinates = Coordinates.of(self.dynamics, start, self.population)
        self._motion = TransitionModel(
            self.dynamics, self._observation_model, self.doubts, coordinates, self.population
        )
        drifts, noises, shocks = IF_DRIFTING if self.doubts.drifting else IF_STEADY
        if coordinates.least is None:
            noises = shocks = {coordinates.unit * size: odds for size, odds in ANY_SIZE.items()}
        self._ladders = NoiseGrid.of(
            ladder("drift_size", self.drift_size, drifts),
            ladder("noise", self.noise, noises),
            ladder("shocks", self.shocks, shocks),
        )

    def floats_needed(self) -> int:
        size, points = self._motion.size, 2 * (self._motion.size + self._motion.noises) + 1
        waiting = self._observation_model.memory * (
            len(self._observation_model.names) + len(self.dynamics.control_names)
        )
        return 12 * size * len(self._ladders.weights) * points + 2 * self.members * size * (size + 6) + waiting

    def reset(self, start: State, doubt: Float[Tensor, " d"] | None = None) -> None:
        start = start.double() if self.start is None else self.start.expand_as(start)
        self._prepare(start)
        mean, covariance = self._motion.first(start, doubt)
        bank = (*start.shape[:-1], len(self._ladders.weights))
        self.register_buffer("weights", self._ladders.weights.expand(bank).clone())
        self.register_buffer("mean", mean.unsqueeze(-2).expand(*bank, -1).clone())
        self.register_buffer("covariance", covariance.unsqueeze(-3).expand(*bank, -1, -1).clone())
        self._inbox = DelayBuffer(self._observation_model, start.shape[:-1], len(self.dynamics.control_names))

    @torch.no_grad()
    def update(self, control: Control, report: Report) -> None:
        self._inbox.add(control, report)
        if (step := self._inbox.steps - self._inbox.longest_delay) > 0:
            belief = self._advanced(Belief(self.weights, self.mean, self.covariance), step)
            self.weights, self.mean, self.covariance = belief.weights, belief.mean, belief.covariance

    def _advanced(self, belief: Belief, step: int) -> Belief:
        """Through one step, and the reports of it that are in."""
        inbox, sizes = self._inbox, self._ladders.sizes
        move = partial(
            self._motion, step=step, control=inbox.control(step), sizes=sizes, goes_on=inbox.goes_on(step - 1)
        )
        belief = predict(mix(belief, self._ladders.switching), move, self._motion.noises)
        if not belief.covariance.isfinite().all():
            raise PopctrlError(f"at step {step}, the model gives no finite state from the estimate.")
        for series, value, sample in inbox.reports(step):
            belief = condition(belief, self._gauge(series, sample).reading(belief, value, sizes[:, 1]))
        return belief

    def _gauge(self, series: int, sample: float) -> MeasurementModel:
        return MeasurementModel(self._motion, series, sample, self.population, self.outliers)

    def _members(self, delay: int) -> Ensemble:
        """Draws from all that is known of the last step of which a series with this delay has told."""
        belief, now = Belief(self.weights, self.mean, self.covariance), self._inbox.steps
        last = max(now - delay, 0)
        for step in range(max(now - self._inbox.longest_delay, 0) + 1, last + 1):
            belief = self._advanced(belief, step)
        return Ensemble.of(self._motion, belief, self._ladders.sizes, last + 1, self.members)

    @torch.no_grad()
    def forward(self) -> Estimate:
        members = self._members(int(self._observation_model.delay.min()))
        while members.step <= self._inbox.steps:
            members = members.moved(self._inbox.control(members.step))
        return members.estimate()

    @torch.no_grad()
    def forecast(self, control: Control, blanks: Sequence[Report]) -> Float[Tensor, "*batch members n k"]:
        now, delays = self._inbox.steps, self._observation_model.delay.tolist()
        drawn = self.mean.new_full((*self.mean.shape[:-2], self.members, len(blanks), len(delays)), torch.nan)
        for delay in set(delays):
            members = self._members(delay)
            goes_on: Bool[Tensor, " k"] | None = self._inbox.goes_on(members.step - 1)
            for ahead, blank in list(enumerate(blanks))[max(delay - now, 0) :]:
                members = members.moved(self._inbox.control(members.step) if members.step <= now else control, goes_on)
                goes_on, noise = blank.goes_on, normals("reports", ahead, self.members, len(delays))
                for series in (k for k, own in enumerate(delays) if own == delay):
                    gauge = self._gauge(series, blank.sample or torch.nan)
                    drawn[..., ahead, series] = gauge.drawn(members.z, members.sizes[..., 1], noise[:, series])
        return drawn

    def diagnostics(self) -> Mapping[str, float]:
        sizes = (self.weights @ self._ladders.sizes).reshape(-1, len(KINDS)).mean(0)
        return {f"learning/size_of_{kind}": size for kind, size in zip(KINDS, sizes.tolist(), strict=True)}
