"""The measurement model: a Gaussian approximation of the observation model's noise, with room for outliers."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.step import Report
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.filter_bank import FilterBank, Measurement, central_differences, sigma_points
from popctrl.estimators.kalman.transition_model import TransitionModel

_LEAST_LOG_SD = 1e-3  # the least measurement noise in the logarithm of a report
_LEAST_SD = 1e-9  # the least in a report that is read as it is, relative to the coordinates' unit
# The noise has three components: the usual one, mild outliers, and gross ones, such as a day's dump of old cases.
_MILD_SHARE = 0.8  # of the outliers
_MILD, _GROSS = 9.0, 100.0  # their variances, as multiples of the usual innovation variance
_GROSS_LOG = 4.0  # the variance that a gross outlier has besides, in the logarithm


class Innovation(NamedTuple):
    """A report of one series beside its prediction. `standardised` is their gap, in standard deviations."""

    series: int
    value: Float[Tensor, "*batch"]
    predicted: Float[Tensor, "*batch"]
    standardised: Float[Tensor, "*batch"]


class Precision(NamedTuple):
    """What a `Report` says of the precision of one of its values. NaN is none."""

    sample: float
    completeness: float
    log_sd: float

    @classmethod
    def of(cls, report: Report, series: int) -> "Precision":
        completeness = 1.0 if report.completeness is None else float(report.completeness[series])
        log_sd = math.nan if report.log_sd is None else float(report.log_sd[series])
        return cls(report.sample or math.nan, completeness, log_sd)


class MeasurementModel:
    """Relates the report of one series to the hidden vector z."""

    def __init__(self, transition: TransitionModel, series: int, precision: Precision) -> None:
        sample, self._completeness, self._log_sd = precision
        observation, plain = transition.observation, Coordinates(None, transition.coordinates.unit)
        self._transition, self._series, self._index = transition, series, transition.first_due + series
        is_count = bool(observation.is_count[series])
        self._sample = sample if sample > 0 and is_count and series < len(observation.levels) else None
        # z holds the signal in the first coordinates, and the noise is taken to be Gaussian in the second.
        self._hidden = self._scale = transition.coordinates if is_count else plain
        self._is_scaled = bool(observation.is_scaled[series])
        if self._is_scaled:
            self._hidden = self._scale = Coordinates(0.0)
        elif observation.reports.error:
            self._scale = plain
        elif self._sample is not None:
            self._scale = Coordinates(1 / sample)
        elif self._scale.offset is not None:  # each one who is counted stands for several, while a count is incomplete
            self._scale = Coordinates(self._scale.offset / self._completeness, self._scale.unit)

    def _noise(self, z: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of the measurement noise. `level` is the part of its sd that is learnt."""
        transition, scale, due = self._transition, self._scale, self._hidden.decode(z[..., self._index])
        if self._is_scaled:
            learnt = math.log1p(transition.observation.reports.dispersion) + level.square()
            own = learnt if math.isnan(self._log_sd) else self._log_sd**2
            return torch.zeros_like(due), torch.zeros_like(due) + own + _LEAST_LOG_SD**2
        observation = transition.observation_at(z)
        variance = observation.variance(self._series, due, transition.population, self._sample, self._completeness)
        if self._log_sd > 0:
            variance = variance + (self._log_sd * due).square()
        if scale.offset is None:
            learnt = level if transition.coordinates.offset is None else level * due
            return torch.zeros_like(due), variance + learnt.square() + (_LEAST_SD * scale.unit) ** 2
        of_log = (variance / (due + scale.offset).square()).log1p()  # of a lognormal with that mean and variance
        return -of_log / 2, of_log + level.square() + _LEAST_LOG_SD**2

    def linearised(
        self, bank: FilterBank, value: Float[Tensor, "*batch"], levels: Float[Tensor, " filters"], outliers: float
    ) -> Measurement:
        """Return the reported `value` as each filter's innovation. A share `outliers` of reports is far off."""
        mean, sd = bank.mean[..., self._index], bank.variance(self._index).clamp(min=0).sqrt()
        points = mean + sigma_points(1).reshape(-1, *[1] * mean.ndim) * sd
        if self._scale != self._hidden:
            points = self._scale.encode(self._hidden.decode(points))
        expected, (slope,), (curvature,) = central_differences(points)
        bias, variance = self._noise(bank.mean, levels)
        variance = variance + curvature.square()
        innovation = self._scale.encode(value.nan_to_num(0)).unsqueeze(-1) - expected - bias
        usual = slope.square() + variance
        gross = _GROSS * usual + (0 if self._scale.offset is None else _GROSS_LOG)
        variances = torch.stack([variance, _MILD * usual, gross])
        probabilities = mean.new_tensor([1 - outliers, outliers * _MILD_SHARE, outliers * (1 - _MILD_SHARE)])
        jacobian = (slope / sd).nan_to_num(0, 0, 0)
        is_seen = value > 0 if self._is_scaled else value.isfinite()  # a signal of 0 has no logarithm
        return Measurement(self._index, jacobian, innovation, variances, probabilities, is_seen)

    def innovation(self, bank: FilterBank, measurement: Measurement, value: Float[Tensor, "*batch"]) -> Innovation:
        """Return how far the reported `value` lies from what the bank as a whole predicted."""
        prior = bank.variance(self._index)
        variances = measurement.jacobian.square() * prior + measurement.variances[0]
        mean = (bank.weights * measurement.innovation).sum(-1)
        variance = (bank.weights * (variances + (measurement.innovation - mean.unsqueeze(-1)).square())).sum(-1)
        predicted = self._scale.decode(self._scale.encode(value) - mean)
        return Innovation(self._series, value.clone(), predicted, mean / variance.sqrt())

    def drawn(self, z: Tensor, levels: Tensor, noise: Tensor) -> Tensor:
        """Return a report for each member of an ensemble, under standard Gaussian `noise`."""
        due, (bias, variance) = self._hidden.decode(z[..., self._index]), self._noise(z, levels)
        return self._scale.decode(self._scale.encode(due) + bias + variance.sqrt() * noise)
