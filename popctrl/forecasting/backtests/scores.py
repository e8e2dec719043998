"""Scoring forecasts that are given as quantiles."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)  # the probabilities at which a forecast gives its quantiles
Quantiles = Float[Tensor, "levels *cases"]


def interval_score(forecast: Quantiles, truth: Float[Tensor, "*cases"]) -> Float[Tensor, "*cases"]:
    """Return the weighted interval score: twice the mean pinball loss (Bracher, Ray, Gneiting, Reich, 2021).

    >>> float(interval_score(torch.full((7,), 3.0), torch.tensor(5.0)))
    2.0
    """
    levels, miss = forecast.new_tensor(LEVELS).reshape(-1, *[1] * truth.ndim), truth - forecast
    return 2 * torch.maximum(levels * miss, (levels - 1) * miss).mean(0)


def covers(forecast: Quantiles, truth: Float[Tensor, "*cases"], share: float) -> Bool[Tensor, "*cases"]:
    """Return whether the forecast's central interval with the probability `share` contains the truth."""
    low = LEVELS.index(round((1 - share) / 2, 3))
    return (forecast[low] <= truth) & (truth <= forecast[-1 - low])


def persistence(past: Float[Tensor, "periods k"], ahead: int) -> Float[Tensor, "levels k"]:
    """Return the baseline forecast: the last value, plus the quantiles of past changes over `ahead` periods.

    Each change also counts with the opposite sign, so that the forecast has no trend.
    """
    changes = past[ahead:] - past[:-ahead]
    changes = torch.cat([changes, -changes, torch.full_like(past[:1], torch.nan)])
    return past[-1] + changes.nanquantile(past.new_tensor(LEVELS), 0)
