"""The predict step for a model of many states, in which filters share a statistical linearisation of the transition.

`filter_bank.predict` calls the model at the sigma points of every filter. Here it is called at those of one Gaussian
for each group of filters. If that has the mean m, its points give the predicted mean m', the regression matrix A, and
the covariance C that the curvature adds. A filter of the group keeps its own mean, covariance and noise levels:

    mean = m' + A (mean - m) + b(levels),  covariance = A covariance A' + C + Q(levels),

where b and Q are the mean and covariance that the process noise adds, at the mean of the filters that have its
level. This is the result of `predict` if the transition is linear, and for a filter that has all the weight.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Control
from popctrl.estimators.kalman.filter_bank import (
    FilterBank,
    Points,
    central_differences,
    mix,
    sigma_points,
    with_jitter,
)
from popctrl.estimators.kalman.noise_grid import NoiseGrid, NoiseLevels
from popctrl.estimators.kalman.transition_model import TransitionModel

_LEAST_WEIGHT = 0.003  # the probability that a group of filters must have to get a linearisation of its own
_TRACE = 1e-8  # the least share of a filter in its group, so that A is found in each direction in which it is uncertain
Levels = Float[Tensor, "filters 3"]
Transition = Callable[[Points, Tensor, NoiseLevels], Points]  # of the entries that it reads, the noise, and its levels


def mix_and_predict(
    bank: FilterBank, model: TransitionModel, grid: NoiseGrid, step: int, control: Control, goes_on: Bool[Tensor, " k"]
) -> FilterBank:
    """Return the bank after it has mixed and predicted the step. Each replicate has groups of its own."""
    read = model.entries_read(goes_on)

    def transition(control: Control, entries: Points, noise: Tensor, levels: NoiseLevels) -> Points:
        z = entries.new_zeros(*entries.shape[:-1], model.size).index_copy_(-1, read, entries)
        return model(z, noise, step, control, levels, goes_on)

    after = FilterBank(*(part.new_zeros(part.shape) for part in (bank.weights, bank.mean, bank.covariance)))
    for replicate in np.ndindex(*bank.weights.shape[:-1]):
        mixed = mix(_marginal(bank[replicate], read), grid.switching)
        _predict(mixed, partial(transition, control[replicate]), grid.levels, model.noise_parts, after[replicate])
    return after


def _predict(bank: FilterBank, transition: Transition, levels: Levels, parts: Sequence[int], out: FilterBank) -> None:
    """Write the predicted bank of one replicate into `out`, which holds zeros. `parts` are the `noise_parts`."""
    out.weights.copy_(bank.weights)
    _add_process_noise(transition, bank, levels, parts, out)
    for filters, shares in _groups(bank.weights, levels):
        centre = _merged(bank, shares)
        mean, regression, residual = _linearised(lambda z: transition(z, z.new_zeros(sum(parts)), levels[0]), centre)
        out.mean[filters] += mean + (bank.mean[filters] - centre.mean) @ regression.T
        for k in filters.tolist():  # one by one, the matrices stay in the processor's cache
            out.covariance[k].add_(residual).addmm_(regression @ bank.covariance[k], regression.T)


def _marginal(bank: FilterBank, entries: Int[Tensor, " read"]) -> FilterBank:
    """Return the bank of these entries of z. Its covariance is made symmetric, or rounding would add up over steps."""
    flat = (entries.unsqueeze(-1) * bank.mean.shape[-1] + entries).flatten()
    covariance = bank.covariance.flatten(1).gather(1, flat.expand(len(bank.weights), -1))
    covariance = covariance.unflatten(1, (len(entries), -1))
    return FilterBank(bank.weights, bank.mean[:, entries], (covariance + covariance.mT).div_(2))


def _groups(weights: Float[Tensor, " filters"], levels: Levels) -> Iterator[tuple[Tensor, Float[Tensor, " filters"]]]:
    """Yield the filters that share a linearisation, and each filter's share in the Gaussian at which it is taken.

    The levels of measurement noise and of shocks set how wide a filter is, and so what the curvature does to it. Each
    probable pair of them makes a group. Any other filter joins the most probable group that has its shocks, or failing
    that the most probable of all, and has only a trace of a share in it.
    """
    pair = levels[:, 1:].unique(dim=0, return_inverse=True)[1]
    totals = pair.bincount(weights)[pair]
    is_probable, has_same_shocks = totals >= _LEAST_WEIGHT, levels[:, 2, None] == levels[:, 2]
    group = pair.where(is_probable, pair[(totals + (has_same_shocks & is_probable)).argmax(1)])
    for k in group.unique():
        shares = (weights / totals).where(pair == k, 0) + _TRACE * (group == k).to(weights)
        yield (group == k).nonzero().flatten(), shares / shares.sum()


def _merged(bank: FilterBank, shares: Float[Tensor, " filters"]) -> FilterBank:
    """Return one Gaussian, with the mean and covariance of this mixture of the bank's filters."""
    mean = shares @ bank.mean
    between = ((bank.mean - mean).T * shares) @ (bank.mean - mean)
    return FilterBank(shares.sum(), mean, between + torch.tensordot(shares, bank.covariance, 1))


def _linearised(
    function: Callable[[Points], Points], centre: FilterBank
) -> tuple[Float[Tensor, " n"], Float[Tensor, "n read"], Float[Tensor, "n n"]]:
    """Return m', A and C, from the function's values at the sigma points of the Gaussian `centre`."""
    root, failed = torch.linalg.cholesky_ex(with_jitter(centre.covariance))
    if failed:  # rounding has left a negative eigenvalue, and A needs a root that can be inverted
        lift = 2 * torch.linalg.eigvalsh(centre.covariance)[0].abs() * torch.eye(len(root)).to(root)
        root = torch.linalg.cholesky(with_jitter(centre.covariance + lift))
    moved = function((centre.mean + sigma_points(len(root)) @ root.T).unsqueeze(1)).squeeze(1)
    mean, slopes, curvature = central_differences(moved.where(moved.isfinite(), moved[0]))
    return mean, torch.linalg.solve_triangular(root, slopes.T, upper=False, left=False), curvature.T @ curvature


def _add_process_noise(
    transition: Transition, bank: FilterBank, levels: Levels, parts: Sequence[int], out: FilterBank
) -> None:
    """Add each filter's b and Q to `out`. They are sums over the parts of the noise, each at the filter's level."""
    drift, _, shocks = levels.unbind(-1)
    for k, (size, level) in enumerate(zip(parts, (drift, shocks, torch.ones_like(drift)), strict=True)):
        distinct = level[level > 0].unique().unsqueeze(-1)
        if size and len(distinct):
            noise = pad(sigma_points(size), (sum(parts[:k]), sum(parts[k + 1 :]))).unsqueeze(1)
            has_level = (level == distinct).T.to(levels)
            shares = has_level.T * bank.weights
            moved = transition((shares @ bank.mean / shares.sum(1, keepdim=True))[None], noise, distinct.expand(-1, 3))
            means, slopes, curvature = central_differences(moved.where(moved.isfinite(), moved[0]))
            roots = torch.cat([slopes, curvature]).transpose(0, 1)
            out.mean.addmm_(has_level, means - moved[0])
            out.covariance.view(len(levels), -1).addmm_(has_level, (roots.mT @ roots).flatten(1))
