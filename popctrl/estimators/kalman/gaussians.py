"""A bank of normal beliefs, one for each guess at the sizes of the noise, and the three steps that move it on."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

Points = Float[Tensor, "... guesses n"]
ByGuess = Float[Tensor, "*batch guesses"]
_REACH = math.sqrt(3)  # in standard deviations: it gives a normal's fourth moment
_JITTER, _TINY = 1e-11, 1e-30


@dataclass(frozen=True)
class Belief:
    weights: ByGuess
    mean: Float[Tensor, "*batch guesses n"]
    covariance: Float[Tensor, "*batch guesses n n"]

    def root(self) -> Float[Tensor, "*batch guesses n n"]:
        """L, with L L' the covariance, which may be singular."""
        padded = self.covariance + (_JITTER * self.covariance.diagonal(0, -2, -1) + _TINY).diag_embed()
        root, failed = torch.linalg.cholesky_ex(padded)
        if failed.any():
            values, vectors = torch.linalg.eigh(padded[failed > 0])
            root[failed > 0] = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
        return root


def mix(belief: Belief, switching: Float[Tensor, "guesses guesses"]) -> Belief:
    """The guess i turns into j with the chance switching[i, j]. Each takes the two moments of what turns into it.

    This is the interacting multiple model of Blom and Bar-Shalom (1988).
    """
    joint = belief.weights.unsqueeze(-2) * switching.T
    weights = joint.sum(-1)
    shares = joint / weights.unsqueeze(-1)
    centre = belief.weights.unsqueeze(-2) @ belief.mean
    away = belief.mean - centre
    moments = (shares @ (belief.covariance + _outer(away)).flatten(-2)).unflatten(-1, belief.covariance.shape[-2:])
    away = shares @ away
    return Belief(weights, centre + away, moments - _outer(away))


def moments(values: Float[Tensor, "points ..."]) -> tuple[Tensor, Tensor, Tensor]:
    """From a function's values at the centre, at +_REACH on each axis, and at -_REACH: its mean, slopes and bends.

    The variance is the sum of their squares. These are the central differences of Norgaard, Poulsen and Ravn (2000).
    """
    centre, (ahead, behind) = values[0], values[1:].chunk(2)
    bends = (ahead + behind - 2 * centre) / (2 * _REACH**2)
    return centre + bends.sum(0), (ahead - behind) / (2 * _REACH), bends * math.sqrt(_REACH**2 - 1)


def reaches(size: int) -> Float[Tensor, "points size"]:
    axes = _REACH * torch.eye(size, dtype=torch.float64)
    return torch.cat([axes.new_zeros(1, size), axes, -axes])


def predict(belief: Belief, move: Callable[[Points, Tensor], Points], noises: int) -> Belief:
    """The two moments of move(z, noise), for so many independent standard normal noises."""
    size = belief.mean.shape[-1]
    of_state, of_noise = reaches(size + noises).split([size, noises], -1)
    points = belief.mean + (belief.root() @ of_state.T).movedim(-1, 0)
    moved = move(points, of_noise.reshape(len(points), *[1] * (points.ndim - 2), noises))
    mean, slopes, bends = moments(moved.where(moved.isfinite(), moved[0]))
    root = torch.cat([slopes, bends]).movedim(0, -1)
    return Belief(belief.weights, mean, root @ root.mT)


@dataclass(frozen=True)
class Reading:
    """One number that was seen: slope * (z[place] - its mean) + noise, which came out as `surprise`.

    The noise has the variance variances[c] with the chance chances[c].
    """

    place: int
    slope: ByGuess
    surprise: ByGuess
    variances: Float[Tensor, "kinds *batch guesses"]
    chances: Float[Tensor, " kinds"]
    is_seen: Bool[Tensor, "*batch"]


def condition(belief: Belief, reading: Reading) -> Belief:
    """Kalman's update under each kind of noise, merged by how well each explains the reading.

    With c the covariance of z with the reading, and s its variance: mean += c surprise / s, covariance -= c c' / s.
    """
    together = belief.covariance[..., reading.place] * reading.slope.unsqueeze(-1)
    spread = reading.slope * together[..., reading.place] + reading.variances
    pull = reading.surprise / spread
    fits = reading.chances.log().reshape(-1, *[1] * reading.slope.ndim) - (spread.log() + reading.surprise * pull) / 2
    kinds, seen = fits.softmax(0), reading.is_seen.unsqueeze(-1)
    mean_pull = (kinds * pull).sum(0)
    gained = (kinds * (1 / spread - (pull - mean_pull).square())).sum(0)
    return Belief(
        (belief.weights.log() + fits.logsumexp(0)).softmax(-1).where(seen, belief.weights),
        belief.mean + together * mean_pull.where(seen, 0).unsqueeze(-1),
        belief.covariance - _outer(together) * gained.where(seen, 0)[..., None, None],
    )


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(-1) * vectors.unsqueeze(-2)
