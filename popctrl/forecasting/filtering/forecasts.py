"""Forecasts of the coming reports, from an estimator that has read a record up to some row."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.step import Report
from popctrl.data.records import Records
from popctrl.estimators.base import Estimator, quantiles
from popctrl.forecasting.filtering.report_stream import WEEK, ReportStream


def usual_period(records: Records, stream: ReportStream) -> int:
    """Return the steps in a period that is forecast: a week for daily rows, and else the rows' spacing."""
    gap = stream.usual_gap()
    return WEEK if records.step == "1d" and gap == 1 else gap


def forecast_quantiles(
    estimator: Estimator,
    records: Records,
    stream: ReportStream,
    row: int,
    period: int,
    periods: int,
    levels: Sequence[float],
) -> Float[Tensor, "levels periods k"]:
    """Return quantiles of the reports of the next `periods` periods after `row`, in the table's unit.

    A report is a period's total of new cases, or its last level, as it will stand when it is complete. The control of
    the last step is kept.
    """
    return stream.units * quantiles(_draws(estimator, records, stream, row, period, periods), levels, 0)


def _draws(
    estimator: Estimator, records: Records, stream: ReportStream, row: int, period: int, periods: int
) -> Float[Tensor, "members periods k"]:
    """Return ensemble draws of the observations of the next `periods` periods, forecast from `row`.

    Future sample sizes, and the number of steps over which a level is a mean, are taken to be as in the last report.
    """
    levels = len(stream.observation_model.levels)
    last_report = int(stream.values[: row + 1].isfinite().any(1).nonzero().max())
    spans = torch.full_like(stream.spans[last_report], period)
    spans[:levels] = stream.spans[last_report, :levels].clamp(max=period)
    blank, sample = torch.full_like(stream.values[row], torch.nan), stream.report(last_report).sample
    noise = stream.log_sd[row].where(stream.observation_model.is_scaled, torch.nan)
    blanks = [Report(blank, (left > 0) & (left < spans), sample, log_sd=noise) for left in reversed(range(period))]
    draws = estimator.forecast(records.controls[row - 1 : row], blanks * periods)[0, :, period - 1 :: period]
    return torch.cat([draws[..., :levels] / spans[:levels], draws[..., levels:]], -1)
