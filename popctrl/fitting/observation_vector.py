"""The observations in a record that a fit uses, as one vector, and the model's prediction of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.data.records import Records, all_series, completeness_of
from popctrl.dynamics.base import Dynamics
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import PLAIN, Reports

# Its columns are the levels (prevalence) of the d states, everyone who was not counted, any observables, and last
# the counts of arrivals (incidence).
Table = Float[Tensor, "rows k+1"]
_LEAST_SIGNAL = 1e-30  # a predicted signal is raised to this, to keep its logarithm finite


@dataclass
class ObservationVector:
    """Selects the entries of a record's table that a fit uses.

    Attributes:
        with_rest: whether a row has the further entry that a multinomial likelihood needs for everyone else.
        skip_first_row: whether the levels of row 0 are left out, because the model starts from them.
        size: the number of states, which is also the column of everyone else.
        used: marks the entries of the `table` that are in the vector.
        observed: the vector. `rows` and `columns` are the places of its entries in the table.
        has_fixed_sum: marks the rows whose levels add up to a known sum, so that only their ratios are data.
        independent: the number of its entries that the others in their row do not determine.
        early: marks the entries that are left out because they report on steps before the model's start.
        revision: the relative variance of each entry's completeness.
        signal_columns: the table's columns of signals that have an entry. `unscaled_columns` lack a given scale.
    """

    dynamics: Dynamics
    records: Records
    reports: Reports
    with_rest: bool
    skip_first_row: bool

    def __post_init__(self) -> None:
        records, levels = self.records, [*self.dynamics.state_names, *self.records.observables]
        self.model = ObservationModel(self.dynamics, replace(self.reports, levels=levels, new=records.arriving))
        self.size, (values, self._spans) = len(self.dynamics.state_names), all_series(records)
        self._is_level = torch.arange(values.shape[1]) < len(levels)
        self.seen, self._has_total = records.values.isfinite(), records.totals.isfinite().unsqueeze(1)
        self._is_complete, self._counted = self.seen.all(1, keepdim=True), records.values.nansum(1, keepdim=True)
        self.table: Table = self._table(values, (records.totals.unsqueeze(1) - self._counted).clamp(min=0))

        self._completeness, log_sd = completeness_of(records)
        wanted = values.isfinite() & (self._completeness > 0)
        wanted[:, : self.size] &= self._has_total | (self._counted > 0)
        wanted[:, self.size : len(levels)] &= self._has_total
        wanted[: int(self.skip_first_row), : self.size] = False
        # Row 0 has levels, and the first incidence is that of row 1.
        in_time = self.model.first_rows(self._spans) >= self.model.follows_arrivals.long()
        has_states = (wanted & in_time)[:, : self.size].any(1, keepdim=True)
        has_rest = self._has_total & ~self._is_complete & has_states & self.with_rest
        self.used = self._table(wanted & in_time, has_rest)
        self.early = self._table(wanted & ~in_time, torch.zeros_like(has_rest))
        self.observed: Float[np.ndarray, " entries"] = self.table[self.used].numpy()
        self.rows, self.columns = self.used.nonzero().T.numpy()
        has_fixed_sum = (self._is_complete | has_rest | ~self._has_total) & has_states & records.on_simplex
        self.has_fixed_sum = has_fixed_sum.squeeze(1)
        self.revision = self._table(log_sd, 0 * self._counted)[self.used].square().numpy()
        signals = {levels.index(name) + 1: name for name in records.signals}
        self.signal_columns = [column for column in signals if self.used[:, column].any()]
        self.unscaled_columns = [k for k in self.signal_columns if self.reports.value_of("scale", signals[k]) is None]
        self.independent = len(self.observed) - int(has_fixed_sum.sum()) - len(self.unscaled_columns)

    def _table(self, series: Tensor, rest: Tensor) -> Tensor:
        return torch.cat([series[:, : self.size], rest, series[:, self.size :]], 1)

    def predicted(
        self, states: Float[Tensor, "rows d"], incidence: Float[Tensor, "rows-1 new"], fitted: Mapping[str, Tensor]
    ) -> Table:
        """Return the table that a trajectory predicts, in the record's unit.

        `fitted` may hold values of `reporting` and `delay`. Where a row's total is unknown, only the ratios of its
        levels are predicted. Of a count that is still filling, the part that is in is predicted.
        """
        settings = {key: self.model.of_each(key, fitted[key]) for key in PLAIN if key in fitted}
        # Incidence adds up over the steps of a period, and a level is their mean.
        means = self.model.with_estimates(**settings).expected(states, incidence, self._spans)
        means = means * self._completeness * self.model.scale / self._spans.where(self._is_level, 1)
        if self.records.signals:
            means = means.where(~self.model.is_scaled, means.clamp(min=_LEAST_SIGNAL))
        levels, totals = means[:, : self.size], self.records.totals.nan_to_num(0).unsqueeze(1)
        share = (levels * self.seen).sum(1, keepdim=True).clamp(min=1e-100)
        whole = torch.where(self._is_complete & self.records.on_simplex, totals / share, totals)
        rest = (states - levels * self.seen).sum(1, keepdim=True)
        scale = torch.where(self._has_total, whole, self._counted / share)
        return torch.cat([scale * levels, scale * rest, totals * means[:, self.size :]], 1)

    def title(self, column: int) -> str:
        return "everyone else" if column == self.size else self.model.titles[column - int(column > self.size)]
