"""Each likelihood as residuals whose sum of squares the fit minimises."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.data.records import Records

Cells = Float[np.ndarray, " cells"]

ASSUMPTIONS = {
    "least_squares": "errors are independent, with one variance for all cells",
    "poisson": "cells are independent Poisson counts",
    "multinomial": "rows are independent multinomial samples",
}


class Likelihood:
    """Compares the cells that were observed with what a trajectory predicts for them."""

    def __init__(self, name: str, records: Records, skip_first_row: bool) -> None:
        self.name = validate.choice("likelihood", name, ASSUMPTIONS)
        if not records.on_simplex and name == "multinomial":
            raise SettingError("likelihood", "multinomial needs a model of shares. Use poisson or least_squares.")
        if not records.on_simplex and name == "poisson" and not records.are_counts:
            raise SettingError("likelihood", "poisson needs counts, and a cell is negative. Use least_squares.")
        if name != "least_squares" and not records.are_counts:
            raise SettingError("likelihood", f"{name} needs counts, and the table holds shares. Set data.population.")
        self.records, self.seen = records, records.values.isfinite()
        self.counted = records.values.nansum(1, keepdim=True)
        self.known = records.totals.isfinite().unsqueeze(1)
        complete = self.seen.all(1, keepdim=True)
        # A multinomial row has one more cell: everyone who was not counted.
        rest = self.known & ~complete & self.seen.any(1, keepdim=True) & (name == "multinomial")
        self.used = torch.cat([self.seen & (self.known | (self.counted > 0)), rest], 1)
        self.used[: int(skip_first_row)] = False
        rest_count = (records.totals.unsqueeze(1) - self.counted).clamp(min=0)
        self.observed: Cells = torch.cat([records.values, rest_count], 1)[self.used].numpy()
        tied = (complete | rest | ~self.known) & self.used.any(1, keepdim=True) & records.on_simplex
        self.independent_cells = len(self.observed) - int(tied.sum())

    def expected(self, states: Float[Tensor, "rows d"]) -> Float[Tensor, "rows d+1"]:
        """The predicted table. Where a row's whole is unknown, only the ratios within it are predicted."""
        observed_share = (states * self.seen).sum(1, keepdim=True)
        totals = self.records.totals.nan_to_num(0).unsqueeze(1)
        scale = torch.where(self.known, totals, self.counted / observed_share.clamp(min=1e-100))
        return scale * torch.cat([states, (states * ~self.seen).sum(1, keepdim=True)], 1)

    def residuals(self, expected: Cells) -> tuple[Cells, Cells, Cells]:
        """The residuals, their slopes in `expected`, and each cell's variance up to the dispersion."""
        from scipy.special import xlog1py, xlogy

        gap = expected - self.observed
        if self.name == "least_squares":
            return gap, np.ones_like(gap), np.ones_like(gap)
        # With matching totals, the multinomial deviance is the Poisson deviance.
        mean = np.maximum(expected, 1e-100)
        with np.errstate(all="ignore"):
            log_ratio = np.where(
                abs(gap) < mean / 2, xlog1py(self.observed, -gap / mean), xlogy(self.observed, self.observed / mean)
            )
            signed = np.sign(gap) * np.sqrt(np.maximum(2 * (log_ratio + gap), 0))
            close = abs(gap) <= 1e-6 * mean
            return (np.where(close, gap / mean**0.5, signed), np.where(close, mean**-0.5, gap / mean / signed), mean)
