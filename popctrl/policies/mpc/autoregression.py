"""An online autoregression, with which the planner forecasts costs and shocks beyond their means."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

Entries = Float[Tensor, "*batch k"]
Forecast = Float[Tensor, "*batch n k"]

# The regressors are the last values, with the newest first, and then two exponential moving averages.
_LAGS, _SMOOTHING_RATES = 8, (1 / 4, 1 / 16)
_REGRESSORS = _LAGS + len(_SMOOTHING_RATES)
_QUICK, _SLOW = _LAGS, _LAGS + 1
# Each candidate model uses some of the regressors. The first uses none, and so expects the mean.
_MODELS = ((), (0,), (0, 1), range(4), range(_LAGS), (_QUICK,), (_SLOW,), (0, _SLOW), (0, 1, _QUICK, _SLOW))
_ODDS_OF_THE_MEAN = 20.0  # against each other model, before anything is seen
_LONG_CALM = 10  # steps without a change, after which the first may be taken to last
_RIDGE = 1e-9  # relative; an exact pattern makes regressors collinear
_ROUNDING = 1e-12


def _advance() -> Float[Tensor, "regressors regressors+1"]:
    """Return the matrix that maps the regressors and the newest value to the next regressors."""
    matrix = torch.zeros(_REGRESSORS, _REGRESSORS + 1, dtype=torch.float64)
    matrix[0, -1], matrix[1:_LAGS, : _LAGS - 1] = 1, torch.eye(_LAGS - 1)
    for row, rate in enumerate(_SMOOTHING_RATES, _LAGS):
        matrix[row, row], matrix[row, -1] = 1 - rate, rate
    return matrix


_ADVANCE = _advance()
_USES = torch.tensor([[index in model for index in range(_REGRESSORS)] for model in _MODELS])


class Autoregression(nn.Module):
    """An autoregression, fitted online by least squares. The k entries of the series share its coefficients.

    Of several candidate models it takes the most probable, which on pure noise is the mean. A change of regime
    shows as values that repeat the last ones.

    The first change after a long calm may be a new regime or a single blow, and nothing seen tells which.
    `changes_last` settles that.
    """

    signs: Float[Tensor, "*batch regressors k"]  # the regressors, under the name that checkpoints have for them
    means: Float[Tensor, "*batch regressors+1 k"]  # of the regressors, and of the values that followed them
    products: Float[Tensor, "*batch regressors+1 regressors+1"]  # of their deviations, summed over steps and entries
    extremes: Float[Tensor, "*batch 2 k"]  # the least and the greatest of the values and 0
    count: Tensor  # of the values that followed another; -1 before the first

    def __init__(self, like: Entries, forgetting: float, changes_last: bool) -> None:
        super().__init__()
        self.forgetting, self.changes_last = forgetting, changes_last
        *batch, size = like.shape
        for name, rows in (("signs", _REGRESSORS), ("means", _REGRESSORS + 1), ("extremes", 2)):
            self.register_buffer(name, like.new_zeros(*batch, rows, size))
        self.register_buffer("products", like.new_zeros(*batch, _REGRESSORS + 1, _REGRESSORS + 1))
        self.register_buffer("count", like.new_full((), -1))

    def update(self, value: Entries) -> None:
        value = value.unsqueeze(-2)
        self.extremes = torch.cat(
            [self.extremes[..., :1, :].minimum(value), self.extremes[..., 1:, :].maximum(value)], -2
        )
        self.count_value()
        if not self.count:
            self.signs = value.expand_as(self.signs).clone()
            return
        rate, seen = 1 / float(self.count), torch.cat([self.signs, value], -2)
        deviations = seen - self.means
        self.products = (1 - self.forgetting) * self.products + (1 - rate) * deviations @ deviations.mT
        self.means, self.signs = self.means.lerp(seen, rate), _ADVANCE.to(seen) @ seen

    def count_value(self) -> None:
        """Count one more value. That is all of `update` while every value is 0."""
        count = self.count
        self.count = (1 - self.forgetting) * count + 1 if self.forgetting and count >= 0 else count + 1

    def rearrange(self, kept: list[int], added: tuple[int, int]) -> None:
        """Keep these entries, and pad them with some that have always been 0."""
        for name in ("signs", "means", "extremes"):
            setattr(self, name, nn.functional.pad(getattr(self, name)[..., kept], added))

    def forward(self, mean: Entries, steps: int) -> Forecast:
        """Return the next values, or `mean` where no model does better. If none does anywhere, return one row."""
        forecast, varies = mean.unsqueeze(-2), self._has_varied(-1)
        if not varies.any():
            return forecast
        coefficients = self._best_model()
        if (has_model := varies & coefficients.any(-1)).any():
            iterated = self._iterated_forecast(coefficients, steps).to(mean).clamp(*self.extremes.split(1, -2))
            forecast = iterated.where(has_model[..., None, None], forecast)
        if self.changes_last and self.count > _LONG_CALM:
            is_first_change = varies & ~self._has_varied(0)
            forecast = self.signs[..., :1, :].where(is_first_change[..., None, None], forecast)
        return forecast

    def _has_varied(self, row: int) -> Bool[Tensor, "*batch"]:
        return self.products[..., row, row] > self.count * _ROUNDING**2 * self.means[..., row, :].square().sum(-1)

    def _best_model(self) -> Float[Tensor, "*batch regressors"]:
        """Return the coefficients of the most probable model. They are 0 for the regressors that it does not use."""
        products = self.products.double()
        products = (products / products[..., -1:, -1:]).nan_to_num(0, 0, 0).unsqueeze(-3)
        uses = _USES.to(products)
        gram = products[..., :-1, :-1] * uses.unsqueeze(-1) * uses.unsqueeze(-2)
        with_value = products[..., :-1, -1] * uses
        ridge = _RIDGE * (1 + gram.diagonal(0, -2, -1))
        coefficients = torch.linalg.solve(gram + ridge.diag_embed(), with_value)
        unexplained = (1 - (coefficients * with_value).sum(-1)).clamp(min=0)
        best = _log_odds(unexplained, uses.sum(-1), self.count.clamp(min=1)).argmax(-1)
        return coefficients.take_along_dim(best[..., None, None], -2).squeeze(-2)

    def _iterated_forecast(self, coefficients: Float[Tensor, "*batch regressors"], steps: int) -> Forecast:
        """Return the iterated forecast, in which each value is a regressor of the next."""
        advance, means = _ADVANCE.to(coefficients), self.means.double()
        readout = coefficients.unsqueeze(-2)
        transition = advance[:, :-1] + advance[:, -1:] @ readout
        growth = torch.linalg.eigvals(transition).abs().amax(-1)[..., None, None]
        responses = _responses(readout, transition / growth.clamp(min=1), steps)
        drift = advance @ means - means[..., :-1, :]  # the regressors' means lag behind
        drifted = (responses.cumsum(-2) - responses) @ drift
        return means[..., -1:, :] + responses @ (self.signs - means[..., :-1, :]) + drifted


def _log_odds(
    unexplained: Float[Tensor, "*batch models"], sizes: Float[Tensor, " models"], n: Tensor
) -> Float[Tensor, "*batch models"]:
    """Return the log odds of each model against the mean, from the share of the variance of n values that it leaves.

    The coefficients have Zellner's prior with g = n, under which a short exact fit counts for little.
    """
    factor = ((n - 1 - sizes) * n.log1p() - (n - 1) * (n * unexplained).log1p()) / 2
    return (factor - math.log(_ODDS_OF_THE_MEAN)).where(sizes > 0, 0)


def _responses(
    readout: Float[Tensor, "*batch 1 regressors"], transition: Float[Tensor, "*batch regressors regressors"], steps: int
) -> Float[Tensor, "*batch n regressors"]:
    """Return the matrix whose row j is `readout` times the j-th power of `transition`."""
    while readout.shape[-2] < steps:
        readout, transition = torch.cat([readout, readout @ transition], -2), transition @ transition
    return readout[..., :steps, :]
