"""A Gaussian sum over the effects of controls (Alspach and Sorenson, 1972).

Counts tell of a product such as beta (1 - effect u). The values that explain them lie on a curve, which one Gaussian
cannot follow. It takes the turning of its tangent for evidence, and grows sure of a wrong effect. So the prior of the
effects is split into narrower components, along each of which the curve is nearly straight. Each component has its own
copy of the noise grid's filters, and these lie one after another on the bank's axis of filters.
"""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.estimators.kalman.filter_bank import FilterBank

MOST_SPLIT = 4  # effects. Any further ones keep their whole prior in each component.
_NODES_OF_ONE = (-2.4, -1.2, 0.0, 1.2, 2.4)
_WIDTH_OF_ONE, _WIDTH_OF_SEVERAL = 0.5, 0.6  # a component's standard deviation, as a share of the prior's
_LEAST_WEIGHT = 1e-100


def components(effects: int) -> tuple[Float[Tensor, " components"], Float[Tensor, "components effects"], float]:
    """Return the weights, the means and the standard deviation of components whose sum is near a standard Gaussian.

    The sum has its mean and covariance exactly. Several effects share nine components, by an orthogonal array.
    """
    if effects == 0:
        return torch.ones(1, dtype=torch.float64), torch.zeros(1, 0, dtype=torch.float64), 1.0
    if effects == 1:
        nodes, width = torch.tensor(_NODES_OF_ONE, dtype=torch.float64).unsqueeze(-1), _WIDTH_OF_ONE
        weights = (-nodes[:, 0].square() / 2).softmax(0)
    else:
        rows = [[a, b, (a + b) % 3, (a + 2 * b) % 3][:effects] for a, b in product(range(3), repeat=2)]
        nodes, width = torch.tensor(rows, dtype=torch.float64) - 1, _WIDTH_OF_SEVERAL
        weights = torch.full_like(nodes[:, 0], 1 / len(nodes))
    return weights, nodes * ((1 - width**2) / (weights @ nodes.square())).sqrt(), width


def split(bank: FilterBank, entries: Sequence[int]) -> FilterBank:
    """Return a bank in which the prior of these entries of z, which must be independent of all others, is split."""
    weights, nodes, width = components(len(entries))
    filters, at = bank.weights.shape[-1], list(entries)
    own = torch.arange(filters).repeat(len(weights))
    mean, covariance = bank.mean[..., own, :], bank.covariance[..., own, :, :]
    mean[..., at] += nodes.repeat_interleave(filters, 0) * covariance[..., at, at].sqrt()
    covariance[..., at, at] *= width**2
    return FilterBank(bank.weights[..., own] * weights.repeat_interleave(filters), mean, covariance)


def by_component(bank: FilterBank, filters: int, step: Callable[[FilterBank], FilterBank]) -> FilterBank:
    """Return the bank after each component, which has so many `filters`, has taken the step as a bank of its own.

    The step sees the components as a further batch axis, the first.
    """
    axis = bank.weights.ndim - 1
    if bank.weights.shape[axis] == filters:
        return step(bank)
    parts = (bank.weights.clamp(min=_LEAST_WEIGHT), bank.mean, bank.covariance)
    weights, mean, covariance = (part.unflatten(axis, (-1, filters)).movedim(axis, 0) for part in parts)
    totals = weights.sum(-1, keepdim=True)
    after = step(FilterBank(weights / totals, mean, covariance))
    parts = (after.weights * totals, after.mean, after.covariance)
    return FilterBank(*(part.movedim(0, axis).flatten(axis, axis + 1).contiguous() for part in parts))
