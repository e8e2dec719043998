"""A record, turned into the reports that an estimator reads row by row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.notes import note
from popctrl.core.step import Report
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records, all_series, completeness_of
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.fitted import require_step
from popctrl.forecasting.filtering.signal_noise import signal_noise
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports

WEEK = 7
_FEWEST_WEEKS = 4  # in which a weekday pattern is looked for
_SIGNIFICANCE = 1e-3  # the significance level of the test for that pattern


@dataclass(frozen=True)
class ReportStream:
    """The series of the `observation_model`, as shares. A value is a sum over the `spans` steps up to its row.

    Attributes:
        samples: each row's sample size, if its levels come from a sample. Otherwise NaN.
        population: its size in the first row, if the record counts the whole population.
        completeness: the share of each count that is in. The `values` are divided by it, and so are expected totals.
        log_sd: the relative standard deviation of that share, or the noise of a signal of unknown scale.
    """

    observation_model: ObservationModel
    values: Float[Tensor, "rows k"]
    spans: Int[Tensor, "rows k"]
    samples: Float[Tensor, " rows"]
    population: float | None
    completeness: Float[Tensor, "rows k"]
    log_sd: Float[Tensor, "rows k"]

    @classmethod
    def of(cls, dynamics: Dynamics, records: Records, reports: Reports) -> "ReportStream":
        require_step(dynamics, records.step)
        records, reports = with_completeness(dynamics, records, reports)
        (values, spans), seen = all_series(records), records.values.isfinite().any(0)
        states = [name for name, is_seen in zip(dynamics.state_names, seen, strict=True) if is_seen]
        levels, kept = [*states, *records.observables], pad(seen, (0, values.shape[1] - len(seen)), value=True)
        values, spans, shares, log_sd = (each[:, kept] for each in (values, spans, *completeness_of(records)))
        if records.are_counts and not records.on_simplex:  # with a population, the estimator adds this sampling itself
            log_sd = (log_sd.square() + (1 - shares).clamp(min=0) / (values.nan_to_num(0).clamp(min=0) + 1)).sqrt()
        values, shares = (values / shares).where(shares > 0, torch.nan), shares.where(shares > 0, 1)
        values[:, : len(levels)] *= spans[:, : len(levels)]  # a record has the mean of a level over its span
        is_counted = records.on_simplex and records.are_counts
        is_sampled = is_counted and bool(seen.all()) and records.arrivals is None
        lacks_total = records.totals.isnan() & (records.values.nansum(1) > 0)
        if lacks_total.any():
            note(f"The estimator leaves out {int(lacks_total.sum())} row(s) that lack a count, and so have no total.")
        model = ObservationModel(dynamics, replace(reports, levels=levels, new=records.arriving))
        values = values / records.totals.unsqueeze(1)
        for k in model.is_scaled.nonzero().flatten().tolist():
            is_given = reports.dispersion and model.is_scaled.all()
            sds = torch.from_numpy(signal_noise((values[:, k] / spans[:, k]).numpy()))
            log_sd[:, k] = torch.nan if is_given else sds
        return cls(
            model,
            values,
            spans,
            records.totals if is_sampled else torch.full_like(records.totals, torch.nan),
            float(records.totals[0]) if is_counted and not is_sampled else None,
            shares,
            log_sd,
        )

    @property
    def units(self) -> Float[Tensor, " k"]:
        """The factor that turns each series into the table's unit: the population, if the series counts individuals."""
        return self.values.new_tensor(self.population or 1).where(self.observation_model.is_count, 1)

    @cached_property
    def usable(self) -> Bool[Tensor, "rows k"]:
        """Marks the values that are present and depend on no time before the first step."""
        return self.values.isfinite() & (self.observation_model.first_rows(self.spans) > 0)

    @cached_property
    def _goes_on(self) -> Bool[Tensor, "rows k"]:
        marks = torch.zeros_like(self.usable)
        for row, series in (self.usable & (self.spans > 1)).nonzero().tolist():
            marks[row + 1 - int(self.spans[row, series]) : row, series] = True
        return marks

    def report(self, row: int) -> Report:
        """Return the report that came in after the step that leads to this row."""
        sample = float(self.samples[row])
        values = self.values[row].where(self.usable[row], torch.nan)
        return Report(
            values, self._goes_on[row], sample if sample > 0 else None, self.completeness[row], self.log_sd[row]
        )

    def report_rows(self) -> Int[Tensor, " n"]:
        """Return the rows that have a report. A signal, which has days of its own, counts only if nothing else does."""
        is_scaled = self.observation_model.is_scaled
        return self.values[:, ~is_scaled | is_scaled.all()].isfinite().any(1).nonzero().flatten()

    def usual_gap(self) -> int:
        """Return the commonest number of steps between two of the first reports."""
        rows = self.report_rows()[:12]
        return int(rows.diff().mode().values) if len(rows) > 1 else 1

    def pooled(self, period: int, end: int) -> "ReportStream":
        """Return the stream with its incidence added up within periods, one of which ends at the row `end`.

        A sum has the completeness that gives it the sampling variance of its parts. Their revisions are taken to go
        the same way.
        """
        values, spans, shares, log_sd = (
            each.numpy().copy() for each in (self.values, self.spans, self.completeness, self.log_sd)
        )
        for series in range(len(self.observation_model.levels), values.shape[1]):
            for row in np.flatnonzero(np.isfinite(values[:, series])):
                before = row - spans[row, series]
                shares_period = (before - end) % period and (before - end) // period == (row - 1 - end) // period
                if before >= 0 and shares_period and np.isfinite(values[before, series]):
                    both, earlier = [before, row], spans[before, series] / spans[[before, row], series].sum()
                    inverse, sds = 1 / shares[both, series], log_sd[both, series]
                    shares[row, series] = 1 / (inverse[1] + earlier * (inverse[0] - inverse[1]))
                    log_sd[row, series] = sds[1] + earlier * (sds[0] - sds[1])
                    values[row, series] += values[before, series]
                    spans[row, series] += spans[before, series]
                    values[before, series] = np.nan
        summed = replace(self, values=torch.from_numpy(values), spans=torch.from_numpy(spans))
        return replace(summed, completeness=torch.from_numpy(shares), log_sd=torch.from_numpy(log_sd))

    def without_weekdays(self, step: str | None) -> "ReportStream":
        """Return the stream in weeks that end with the table, if its daily counts have a day-of-week effect."""
        new = range(len(self.observation_model.levels), self.values.shape[1])
        daily = self.values.where(self.spans == 1, torch.nan).numpy()
        if step != "1d" or not any(_follows_weekdays(daily[:, series]) for series in new):
            return self
        note("The counts rise and fall with the days of the week, so they are read as the totals of weeks.")
        return self.pooled(WEEK, len(self.values) - 1)


def _follows_weekdays(counts: Float[np.ndarray, " rows"]) -> bool:
    """Return whether a day's share of the week around it depends on the weekday, by the Kruskal-Wallis test."""
    from scipy.stats import kruskal

    if len(counts) < WEEK:
        return False
    with np.errstate(invalid="ignore"):
        shares = counts[WEEK // 2 : -(WEEK // 2)] / np.convolve(counts, np.ones(WEEK), "valid")
    days = [day[np.isfinite(day)] for day in (shares[first::WEEK] for first in range(WEEK))]
    is_enough = min(map(len, days)) >= _FEWEST_WEEKS - 1 and np.ptp(np.concatenate(days)) > 1e-9
    return bool(is_enough and kruskal(*days).pvalue < _SIGNIFICANCE)
