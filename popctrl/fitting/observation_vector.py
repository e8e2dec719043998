"""The cells of a record that a fit uses, and what a course of the model predicts for them."""

from collections.abc import Mapping

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.data.records import Records, spelt_out
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import DELAY_ROUNDING, PLAIN, Reports, pooled, reported

# Its columns are the d levels, then everyone who was not counted, then the k counts of arrivals.
Table = Float[Tensor, "rows d+1+k"]
Course = Float[Tensor, "rows d+k"]  # the states, then what arrived in the step before


class ObservationVector:
    """`with_rest` adds to each row the cell that a multinomial has for everyone else.

    Attributes:
        observed: the value of each cell in use. `rows` and `columns` are their places in the table.
        independent: how many of them are not settled by the others in their row.
        early: the counts that are left out, as they report on steps before the model's start.
    """

    def __init__(
        self, dynamics: Dynamics, records: Records, reports: Reports, with_rest: bool, skip_first_row: bool
    ) -> None:
        self.records, self.reports, self.size = records, reports, len(dynamics.state_names)
        self.names = (*dynamics.state_names, *records.arriving)
        spans, arrivals = spelt_out(records)
        self.spans: Int[Tensor, "rows d+k"] = torch.cat([spans, arrivals.spans], 1)
        self.seen, self.known = records.values.isfinite(), records.totals.isfinite().unsqueeze(1)
        self.complete, self.counted = self.seen.all(1, keepdim=True), records.values.nansum(1, keepdim=True)
        rest = (records.totals.unsqueeze(1) - self.counted).clamp(min=0)
        self.table: Table = torch.cat([records.values, rest, arrivals.values], 1)

        levels = self.seen & (self.known | (self.counted > 0))
        levels[: int(skip_first_row)] = False
        wanted, in_time = torch.cat([levels, arrivals.values.isfinite()], 1), self._after_the_start()
        levels, arriving = (wanted & in_time).split([self.size, len(arrivals.names)], 1)
        has_rest = self.known & ~self.complete & levels.any(1, keepdim=True) & with_rest
        self.used = torch.cat([levels, has_rest, arriving], 1)
        self.observed: Float[np.ndarray, " cells"] = self.table[self.used].numpy()
        self.rows, self.columns = self.used.nonzero().T.numpy()
        tied = (self.complete | has_rest | ~self.known) & levels.any(1, keepdim=True) & records.on_simplex
        self.independent = len(self.observed) - int(tied.sum())
        early = wanted & ~in_time
        self.early = torch.cat([early[:, : self.size], torch.zeros_like(has_rest), early[:, self.size :]], 1)

    def _after_the_start(self) -> Bool[Tensor, "rows d+k"]:
        delay = (self.reports.of_each("delay", self.names) - DELAY_ROUNDING).ceil()
        first_step = torch.arange(len(self.spans)).unsqueeze(1) - self.spans + 1 - delay
        return first_step >= (torch.arange(len(self.names)) >= self.size).double()

    def predicted(self, course: Course, settings: Mapping[str, Tensor]) -> Table:
        """`settings` stand in for the reports' own. Where a row's whole is unknown, only its ratios are predicted."""
        states = course[:, : self.size]
        if len(self.names) > self.size:  # row 0 has no step before it, and takes the arrivals of the next
            arrived = course[:, self.size :]
            course = torch.cat([states, torch.cat([arrived[1:2], arrived[1:]])], 1)
        if not self.reports.is_plain or set(PLAIN) & set(settings):
            course = reported(course, *(self.reports.of_each(name, self.names, settings.get(name)) for name in PLAIN))
        course = self._over_periods(course)
        levels, totals = course[:, : self.size], self.records.totals.nan_to_num(0).unsqueeze(1)
        share = (levels * self.seen).sum(1, keepdim=True).clamp(min=1e-100)
        whole = torch.where(self.complete & self.records.on_simplex, totals / share, totals)
        rest = (states - levels * self.seen).sum(1, keepdim=True)
        scale = torch.where(self.known, whole, self.counted / share)
        return torch.cat([scale * levels, scale * rest, totals * course[:, self.size :]], 1)

    def _over_periods(self, course: Course) -> Course:
        """Arrivals add up over a period, and a level is its mean."""
        rows, columns = (self.spans > 1).nonzero().T
        if not len(rows):
            return course
        spans = self.spans[rows, columns]
        sums = pooled(course, rows, columns, spans)
        return course.index_put((rows, columns), sums / spans.where(columns < self.size, 1))

    def title(self, column: int) -> str:
        if column == self.size:
            return "everyone else"
        return self.names[column] if column < self.size else f"new {self.names[column - 1]}"
