"""A filter bank: one Gaussian for each combination of noise levels, and the steps that mix, predict and update it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

Points = Float[Tensor, "... filters n"]
ByFilter = Float[Tensor, "*batch filters"]
_SPREAD = math.sqrt(3)  # of the sigma points, in standard deviations. It matches a Gaussian's fourth moment.
_JITTER, _TINY = 1e-11, 1e-30


@dataclass(frozen=True)
class FilterBank:
    """The posterior probability of each filter, and its mean and covariance of the hidden vector z."""

    weights: ByFilter
    mean: Float[Tensor, "*batch filters n"]
    covariance: Float[Tensor, "*batch filters n n"]

    def __getitem__(self, index: Any) -> "FilterBank":
        """Return a view of some replicates or filters. The index is that of the leading axes."""
        return FilterBank(self.weights[index], self.mean[index], self.covariance[index])

    def covariance_root(self) -> Float[Tensor, "*batch filters n n"]:
        """Return L with L L' = covariance: the Cholesky factor, or a root by eigenvectors where that fails."""
        padded = with_jitter(self.covariance)
        root, failed = torch.linalg.cholesky_ex(padded)
        if failed.any():
            values, vectors = torch.linalg.eigh(padded[failed > 0])
            root[failed > 0] = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
        return root

    def variance(self, index: int) -> ByFilter:
        """Return each filter's variance of one entry of z."""
        return self.covariance[..., index, index]

    def covariance_with(self, index: int) -> Points:
        """Return each filter's covariance of z with one of its entries."""
        return self.covariance[..., index]

    def updated(self, weights: ByFilter, mean: Points, cross_covariance: Points, information: ByFilter) -> "FilterBank":
        """Return the bank after a report, whose covariance is less by c c' times the `information`."""
        return FilterBank(weights, mean, self.covariance - _outer(cross_covariance) * information[..., None, None])

    def settled(self) -> "FilterBank":
        """Return the bank with all its updates in its `covariance`. Only a `DeferredBank` holds any back."""
        return self


def with_jitter(covariance: Float[Tensor, "... n n"]) -> Float[Tensor, "... n n"]:
    """Return the covariance with a little more on its diagonal, so that a singular one has a Cholesky factor."""
    return covariance + (_JITTER * covariance.diagonal(0, -2, -1) + _TINY).diag_embed()


def mix(bank: FilterBank, switching: Float[Tensor, "filters filters"]) -> FilterBank:
    """Return the bank after the mixing step of the interacting multiple model (IMM) of Blom and Bar-Shalom (1988).

    The noise levels of filter i turn into those of j with the probability `switching[i, j]`. Each filter takes the
    mean and covariance of the mixture that turns into it.
    """
    joint = bank.weights.unsqueeze(-2) * switching.T
    weights = joint.sum(-1)
    mixing = joint / weights.unsqueeze(-1)
    centre = bank.weights.unsqueeze(-2) @ bank.mean
    offset = bank.mean - centre
    second = (mixing @ _outer(offset).add_(bank.covariance).flatten(-2)).unflatten(-1, bank.covariance.shape[-2:])
    offset = mixing @ offset
    return FilterBank(weights, centre + offset, second.sub_(_outer(offset)))


@lru_cache(maxsize=8)
def sigma_points(size: int) -> Float[Tensor, "points size"]:
    """Return the sigma points of a standard Gaussian: its centre, one ahead on each axis, then one behind on each."""
    axes = _SPREAD * torch.eye(size, dtype=torch.float64)
    return torch.cat([axes.new_zeros(1, size), axes, -axes])


def central_differences(values: Float[Tensor, "points ..."]) -> tuple[Tensor, Tensor, Tensor]:
    """Return a function's mean, and its Jacobian and curvature along each axis, from its values at the sigma points.

    Its variance is the sum of the squares of the last two (Norgaard, Poulsen and Ravn, 2000). This takes the place
    of the extended Kalman filter's analytic Jacobian, much as the unscented transform does.
    """
    centre, (ahead, behind) = values[0], values[1:].chunk(2)
    curvature = (ahead + behind - 2 * centre) / (2 * _SPREAD**2)
    return centre + curvature.sum(0), (ahead - behind) / (2 * _SPREAD), curvature * math.sqrt(_SPREAD**2 - 1)


def predict(bank: FilterBank, transition: Callable[[Points, Tensor], Points], noise_size: int) -> FilterBank:
    """Return the bank after the predict step (time update): the mean and covariance of `transition(z, noise)`.

    The process noise is standard Gaussian, with `noise_size` entries.
    """
    size = bank.mean.shape[-1]
    of_state, of_noise = sigma_points(size + noise_size).split([size, noise_size], -1)
    points = bank.mean + (bank.covariance_root() @ of_state.T).movedim(-1, 0)
    moved = transition(points, of_noise.reshape(len(points), *[1] * (points.ndim - 2), noise_size))
    mean, jacobian, curvature = central_differences(moved.where(moved.isfinite(), moved[0]))
    root = torch.cat([jacobian, curvature]).movedim(0, -1)
    return FilterBank(bank.weights, mean, root @ root.mT)


@dataclass(frozen=True)
class Measurement:
    """One reported number, linearised as `innovation = jacobian * (z[index] - its mean) + noise`.

    The measurement noise is a mixture of Gaussians, with these `variances` and prior `probabilities`.
    `is_seen` is False in the replicates where the report is missing.
    """

    index: int
    jacobian: ByFilter
    innovation: ByFilter
    variances: Float[Tensor, "components *batch filters"]
    probabilities: Float[Tensor, " components"]
    is_seen: Bool[Tensor, "*batch"]


def update(bank: FilterBank, measurement: Measurement) -> FilterBank:
    """Return the bank after the update step (measurement update), with each filter reweighted by its likelihood.

    With c the cross covariance of z and the measurement, and s the innovation variance, the Kalman gain is K = c / s:

        mean += K innovation,  covariance -= K s K'.

    Each component of the noise has its own s. Their updates are merged by their posterior probabilities.
    """
    jacobian, innovation, seen = measurement.jacobian, measurement.innovation, measurement.is_seen.unsqueeze(-1)
    cross_covariance = bank.covariance_with(measurement.index) * jacobian.unsqueeze(-1)
    innovation_variance = jacobian * cross_covariance[..., measurement.index] + measurement.variances
    score = innovation / innovation_variance  # the Kalman gain times the innovation is c times this
    log_likelihood = -(innovation_variance.log() + innovation * score) / 2
    log_joint = measurement.probabilities.log().reshape(-1, *[1] * jacobian.ndim) + log_likelihood
    posterior = log_joint.softmax(0)
    mean_score = (posterior * score).sum(0)
    information = (posterior * (1 / innovation_variance - (score - mean_score).square())).sum(0)
    return bank.updated(
        (bank.weights.log() + log_joint.logsumexp(0)).softmax(-1).where(seen, bank.weights),
        bank.mean + cross_covariance * mean_score.where(seen, 0).unsqueeze(-1),
        cross_covariance,
        information.where(seen, 0),
    )


def _outer(vectors: Float[Tensor, "... n"]) -> Float[Tensor, "... n n"]:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
