"""How a report scatters around what is due."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.gaussians import Belief, Reading, moments, reaches
from popctrl.estimators.kalman.transition_model import TransitionModel

_FINEST = 1e-3  # no logarithm of a report is trusted further
_FINEST_PLAIN = 1e-9  # of the unit
# The kinds of noise: the usual, a stray report, and a wild one, such as a day's dump of old cases.
_STRAY_SHARE, _STRAY, _WILD = 0.8, 9.0, 100.0  # the last two multiply the variance of the surprise
_WILD_LOG = 4.0  # and a wild logarithm has this variance besides


@dataclass(frozen=True)
class MeasurementModel:
    """For the report of one series. `sample` is the size of the sample that it comes from, or NaN.

    `outliers` is the share of reports that are far off.
    """

    motion: TransitionModel
    series: int
    sample: float
    population: float | None
    outliers: float

    @property
    def _is_sample(self) -> bool:
        return self.sample > 0 and self.series < len(self.motion.observation_model.levels)

    @property
    def _scale(self) -> Coordinates:
        """In which the report's noise is normal."""
        if self.motion.observation_model.reports.error:
            return Coordinates(None, self.motion.coordinates.unit)
        return Coordinates(1 / self.sample) if self._is_sample else self.motion.coordinates

    def _noise(self, z: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of the noise, on the report's scale. `size` is that of the noise that is learnt."""
        motion, scale, reports = self.motion, self._scale, self.motion.observation_model.reports
        due = motion.coordinates.decode(z[..., motion.first_due + self.series])
        variance = reports.dispersion * due.square() + reports.error**2
        if self._is_sample:
            variance = variance + due * (1 - due).clamp(min=scale.least or 0) / self.sample
        elif self.population is not None:
            fraction = motion.observation_model.fraction[self.series]
            at_once = motion.reporting(z)[..., self.series] * (fraction**2 + (1 - fraction) ** 2)
            variance = variance + due * (1 - at_once) / self.population
        if scale.least is None:
            learnt = size if motion.coordinates.least is None else size * due
            return torch.zeros_like(due), variance + learnt.square() + (_FINEST_PLAIN * scale.unit) ** 2
        of_log = (variance / (due + scale.least).square()).log1p()
        return -of_log / 2, of_log + size.square() + _FINEST**2

    def reading(self, belief: Belief, value: Float[Tensor, "*batch"], sizes: Float[Tensor, " guesses"]) -> Reading:
        place, scale = self.motion.first_due + self.series, self._scale
        mean, spread = belief.mean[..., place], belief.covariance[..., place, place].clamp(min=0).sqrt()
        points = mean + reaches(1).reshape(-1, *[1] * mean.ndim) * spread
        if scale != self.motion.coordinates:
            points = scale.encode(self.motion.coordinates.decode(points))
        expected, (slope,), (bend,) = moments(points)
        bias, noise = self._noise(belief.mean, sizes)
        noise = noise + bend.square()
        usual = slope.square() + noise
        wild = _WILD * usual + (0 if scale.least is None else _WILD_LOG)
        return Reading(
            place,
            (slope / spread).nan_to_num(0, 0, 0),
            scale.encode(value.nan_to_num(0)).unsqueeze(-1) - expected - bias,
            torch.stack([noise, _STRAY * usual, wild]),
            mean.new_tensor([1 - self.outliers, self.outliers * _STRAY_SHARE, self.outliers * (1 - _STRAY_SHARE)]),
            value.isfinite(),
        )

    def drawn(self, z: Tensor, sizes: Tensor, noise: Tensor) -> Tensor:
        """A report for each member, under standard normal noise."""
        due = self.motion.coordinates.decode(z[..., self.motion.first_due + self.series])
        bias, variance = self._noise(z, sizes)
        return self._scale.decode(self._scale.encode(due) + bias + variance.sqrt() * noise)
