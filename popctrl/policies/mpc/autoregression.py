"""What the past of a series says about its future, beyond its mean."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

Entries = Float[Tensor, "*batch k"]
Course = Float[Tensor, "*batch n k"]

# The signs from which a value is foretold: the last values, the newest first, and then two fading means.
_LAGS, _FADING_RATES = 8, (1 / 4, 1 / 16)
_SIGNS = _LAGS + len(_FADING_RATES)
_QUICK, _SLOW = _LAGS, _LAGS + 1
# Each rule reads some of the signs. The first reads none, and so expects the mean.
_RULES = ((), (0,), (0, 1), range(4), range(_LAGS), (_QUICK,), (_SLOW,), (0, _SLOW), (0, 1, _QUICK, _SLOW))
_ODDS_OF_THE_MEAN = 20.0  # against each other rule, before anything is seen
_LONG_CALM = 10  # steps without a change, after which the first may be taken to last
_RIDGE = 1e-9  # relative; an exact pattern makes signs collinear
_ROUNDING = 1e-12


def _advance() -> Float[Tensor, "signs signs+1"]:
    """From the signs and the value that came, to the next signs."""
    matrix = torch.zeros(_SIGNS, _SIGNS + 1, dtype=torch.float64)
    matrix[0, -1], matrix[1:_LAGS, : _LAGS - 1] = 1, torch.eye(_LAGS - 1)
    for row, rate in enumerate(_FADING_RATES, _LAGS):
        matrix[row, row], matrix[row, -1] = 1 - rate, rate
    return matrix


_ADVANCE = _advance()
_READS = torch.tensor([[sign in rule for sign in range(_SIGNS)] for rule in _RULES])


class Pattern(nn.Module):
    """An autoregression, fitted online by least squares. The k entries of the series share its coefficients.

    Of several rules it takes the most probable. Noise has no pattern, so there it keeps to the mean. A change of
    regime shows as values that repeat the last ones.

    The first change after a long calm may be a new regime or a single blow, and nothing seen tells which.
    `changes_last` settles that.
    """

    signs: Float[Tensor, "*batch signs k"]
    means: Float[Tensor, "*batch signs+1 k"]  # of the signs, and of the values that followed them
    products: Float[Tensor, "*batch signs+1 signs+1"]  # of their deviations, summed over steps and entries
    extremes: Float[Tensor, "*batch 2 k"]  # the least and the greatest of the values and 0
    count: Tensor  # of the values that followed another; -1 before the first

    def __init__(self, like: Entries, forgetting: float, changes_last: bool) -> None:
        super().__init__()
        self.forgetting, self.changes_last = forgetting, changes_last
        *batch, size = like.shape
        for name, rows in (("signs", _SIGNS), ("means", _SIGNS + 1), ("extremes", 2)):
            self.register_buffer(name, like.new_zeros(*batch, rows, size))
        self.register_buffer("products", like.new_zeros(*batch, _SIGNS + 1, _SIGNS + 1))
        self.register_buffer("count", like.new_full((), -1))

    def update(self, value: Entries) -> None:
        value = value.unsqueeze(-2)
        self.extremes = torch.cat(
            [self.extremes[..., :1, :].minimum(value), self.extremes[..., 1:, :].maximum(value)], -2
        )
        if self.count < 0:
            self.signs, self.count = value.expand_as(self.signs).clone(), self.count + 1
            return
        self.count = (1 - self.forgetting) * self.count + 1
        rate, seen = 1 / float(self.count), torch.cat([self.signs, value], -2)
        deviations = seen - self.means
        self.products = (1 - self.forgetting) * self.products + (1 - rate) * deviations @ deviations.mT
        self.means, self.signs = self.means.lerp(seen, rate), _ADVANCE.to(seen) @ seen

    def rearrange(self, kept: list[int], added: tuple[int, int]) -> None:
        """Keep these entries, and pad them with some that have always been 0."""
        for name in ("signs", "means", "extremes"):
            setattr(self, name, nn.functional.pad(getattr(self, name)[..., kept], added))

    def forward(self, mean: Entries, steps: int) -> Course:
        """The next values: `mean` where no rule does better. If that is everywhere, one row stands for all steps."""
        course, varies = mean.unsqueeze(-2), self._has_varied(-1)
        if not varies.any():
            return course
        coefficients = self._best_rule()
        if (has_rule := varies & coefficients.any(-1)).any():
            foretold = self._continued(coefficients, steps).to(mean).clamp(*self.extremes.split(1, -2))
            course = foretold.where(has_rule[..., None, None], course)
        if self.changes_last and self.count > _LONG_CALM:
            is_first_change = varies & ~self._has_varied(0)
            course = self.signs[..., :1, :].where(is_first_change[..., None, None], course)
        return course

    def _has_varied(self, row: int) -> Bool[Tensor, "*batch"]:
        return self.products[..., row, row] > self.count * _ROUNDING**2 * self.means[..., row, :].square().sum(-1)

    def _best_rule(self) -> Float[Tensor, "*batch signs"]:
        """Its coefficients, which are 0 for the signs that it does not read."""
        products = self.products.double()
        products = (products / products[..., -1:, -1:]).nan_to_num(0, 0, 0).unsqueeze(-3)
        reads = _READS.to(products)
        among_signs = products[..., :-1, :-1] * reads.unsqueeze(-1) * reads.unsqueeze(-2)
        with_value = products[..., :-1, -1] * reads
        ridge = _RIDGE * (1 + among_signs.diagonal(0, -2, -1))
        coefficients = torch.linalg.solve(among_signs + ridge.diag_embed(), with_value)
        unexplained = (1 - (coefficients * with_value).sum(-1)).clamp(min=0)
        best = _support(unexplained, reads.sum(-1), self.count.clamp(min=1)).argmax(-1)
        return coefficients.take_along_dim(best[..., None, None], -2).squeeze(-2)

    def _continued(self, coefficients: Float[Tensor, "*batch signs"], steps: int) -> Course:
        """Each foretold value enters the signs of the next. The recursion runs on their deviations from the means."""
        advance, means = _ADVANCE.to(coefficients), self.means.double()
        reading = coefficients.unsqueeze(-2)
        transition = advance[:, :-1] + advance[:, -1:] @ reading
        growth = torch.linalg.eigvals(transition).abs().amax(-1)[..., None, None]
        responses = _responses(reading, transition / growth.clamp(min=1), steps)
        drift = advance @ means - means[..., :-1, :]  # the signs' means lag behind the values'
        drifted = (responses.cumsum(-2) - responses) @ drift
        return means[..., -1:, :] + responses @ (self.signs - means[..., :-1, :]) + drifted


def _support(
    unexplained: Float[Tensor, "*batch rules"], sizes: Float[Tensor, " rules"], n: Tensor
) -> Float[Tensor, "*batch rules"]:
    """The log odds of each rule against the mean, from the share of the variance of n values that it leaves.

    The coefficients have Zellner's prior with g = n, under which a short exact fit counts for little.
    """
    factor = ((n - 1 - sizes) * n.log1p() - (n - 1) * (n * unexplained).log1p()) / 2
    return (factor - math.log(_ODDS_OF_THE_MEAN)).where(sizes > 0, 0)


def _responses(
    reading: Float[Tensor, "*batch 1 signs"], transition: Float[Tensor, "*batch signs signs"], steps: int
) -> Float[Tensor, "*batch n signs"]:
    """Row j is `reading` times the j-th power of `transition`. Each round doubles the rows."""
    while reading.shape[-2] < steps:
        reading, transition = torch.cat([reading, reading @ transition], -2), transition @ transition
    return reading[..., :steps, :]
