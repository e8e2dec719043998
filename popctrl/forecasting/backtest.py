"""Backtests: rolling-origin forecasts from each past date, scored against the outcome and against persistence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import note
from popctrl.core.progress import advance
from popctrl.core.progress_display import shown_as
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.forecasting.filtering import EstimatorFactory, FirstGuess, follow, started
from popctrl.forecasting.forecasts import forecast_quantiles, usual_period
from popctrl.forecasting.report_stream import ReportStream
from popctrl.forecasting.scores import LEVELS, covers, interval_score, persistence
from popctrl.native.checking import checked
from popctrl.observations.reports import Reports

Forecasts = Float[Tensor, "levels periods k"]
_MOST_AHEAD = 100
_LEAST_VALUE = 1e-3  # if values are not counts, this share of the greatest early one stands in for a count of 1


@dataclass(frozen=True)
class Backtest(Displayed):
    """The forecasts and scores of a backtest. Values are in the table's unit, and NaN where there is none.

    The key of each mapping is the forecast horizon, in periods. The tables of `to_frame` are "scores" and "forecasts".

    Attributes:
        titles: the name of each of the k series.
        period: the number of steps in a period.
        rows: the row of the records at which each period ends.
        observed: for each period, the total of a count of new cases (incidence), or the last level (prevalence).
        forecasts: the quantiles at `LEVELS` for each period, as they were forecast that many periods before its end.
        baselines: the same for the persistence forecast, which repeats the last period.
        scores: `relative_wis`, `coverage_50`, `coverage_95` and the number of `forecasts`. Also the number of those
            `spanning_changes` of a recorded control, and `coverage_95_unchanged`, which is that of the others.
    """

    titles: Sequence[str]
    period: int
    rows: Sequence[int]
    observed: Float[Tensor, "periods k"]
    forecasts: Mapping[int, Forecasts]
    baselines: Mapping[int, Forecasts]
    scores: Mapping[int, Mapping[str, float]]
    records: Records


@shown_as("backtest")
@checked
@torch.no_grad()
def backtest(
    dynamics: Dynamics,
    records: Records,
    *,
    observation: Reports | None = None,
    estimator: EstimatorFactory | None = None,
    period: int | None = None,
    first: int = 10,
    ahead: int | Sequence[int] = 2,
    progress: Callable[[str, int, int], object] = advance,
) -> Backtest:
    """At the end of each period, forecast the next ones from the rows so far, with the last control kept.

    Read the records with `pool_corrections=False`, or a row may hold a correction that came after it.

    Args:
        estimator: makes an estimator, as `functools.partial(KalmanFilter, drift=["beta"])` does.
        period: the length of a period in steps. By default it is a week for daily rows, and else the rows' spacing.
        first: the number of periods before the first forecast.
        ahead: the horizons to score, in periods: a list, or a number for all up to it.
    """
    horizons, stream = _horizons(ahead), ReportStream.of(dynamics, records, observation or Reports())
    guess, gap = FirstGuess.of(dynamics, records, stream), stream.usual_gap()
    period = usual_period(records, stream) if period is None else validate.integer("backtest.period", period)
    first, rows = validate.integer("backtest.first", first), _period_ends(stream, period, gap)
    stream = stream.pooled(period, rows.start)
    # The guess of the initial state uses the first rows, so a forecast from before their end would see the future.
    origins = {row: k for k, row in enumerate(rows[:-1]) if row >= guess.last_row and k + 1 >= first}
    if not origins:
        held = f"the table has {so_many(len(rows), 'period')} of {so_many(period, 'step')}"
        raise SettingError("backtest.first", f"got {first}, but {held}. Lower it, or backtest.period.")
    observed = _observed(stream, rows, period)
    scale = _scoring_scale(stream, min(origins))
    truth, blank = scale.encode(observed), observed.new_full((len(LEVELS), *observed.shape), torch.nan)
    forecasts, baselines = {n: blank.clone() for n in horizons}, {n: blank.clone() for n in horizons}
    filtering = started(dynamics, stream, guess, estimator)
    for row in follow(filtering, records, stream):
        progress("forecasting", row, len(records.times) - 1)
        if row in origins:
            now = origins[row]
            made = forecast_quantiles(filtering, records, stream, row, period, max(horizons), LEVELS) / stream.units
            for n in (n for n in horizons if now + n < len(rows)):
                forecasts[n][:, now + n] = scale.encode(made[:, n - 1])
                baselines[n][:, now + n] = persistence(truth[: now + 1], n)
    scores = {n: _scores(forecasts[n], baselines[n], truth, _spans_change(records, stream, rows, n)) for n in horizons}
    _require_scores(scores, period)
    unit, titles = stream.units, stream.observation_model.titles
    forecasts, baselines = ({n: unit * scale.decode(each[n]) for n in horizons} for each in (forecasts, baselines))
    return Backtest(titles, period, rows, unit * observed, forecasts, baselines, scores, records)


def _horizons(ahead: int | Sequence[int]) -> list[int]:
    """Check the setting `backtest.ahead`, and return its horizons as a sorted list."""
    if isinstance(ahead, Sequence):
        listed = validate.sequence("backtest.ahead", ahead, 1)
        return sorted({validate.integer("backtest.ahead", n, 1, _MOST_AHEAD) for n in listed})
    return list(range(1, validate.integer("backtest.ahead", ahead, 1, _MOST_AHEAD) + 1))


def _period_ends(stream: ReportStream, period: int, gap: int) -> range:
    """Return the rows at which the periods end. If values come every `gap` steps, periods end on rows with values."""
    first = int(stream.values.isfinite().any(1).int().argmax())
    return range(period + first % gap, len(stream.values), period)


def _observed(stream: ReportStream, rows: range, period: int) -> Float[Tensor, "periods k"]:
    """Return each period's observation. A count of new cases is NaN unless it covers its period exactly."""
    values, spans = stream.values[list(rows)], stream.spans[list(rows)]
    is_level = torch.arange(values.shape[1]) < len(stream.observation_model.levels)
    return (values / spans).where(is_level, values.where(spans == period, torch.nan))


@dataclass(frozen=True)
class _Scale:
    """The scale on which forecasts are scored. A series that is no count is taken in units of its usual size."""

    of_counts: Coordinates
    is_count: Bool[Tensor, " k"]
    sizes: Float[Tensor, " k"]

    def encode(self, values: Float[Tensor, "... k"]) -> Float[Tensor, "... k"]:
        return self.of_counts.encode(values).where(self.is_count, values / self.sizes)

    def decode(self, codes: Float[Tensor, "... k"]) -> Float[Tensor, "... k"]:
        return self.of_counts.decode(codes).where(self.is_count, codes * self.sizes)


def _scoring_scale(stream: ReportStream, first_origin: int) -> _Scale:
    """Return the scale of the scores. For counts it is log(count + 1), or a linear one if one of them is negative."""
    early, is_count = stream.values[: first_origin + 1], stream.observation_model.is_count
    counts, sizes = early.nan_to_num(0) * is_count, early.abs().nanmean(0)
    people = stream.population or float(stream.samples[: first_origin + 1].nanmedian())
    offset = 1 / people if people > 0 else _LEAST_VALUE * (float(counts.max()) or 1)
    return _Scale(Coordinates(None if counts.min() < 0 else offset), is_count, sizes.where(sizes > 0, 1))


def _spans_change(records: Records, stream: ReportStream, rows: range, ahead: int) -> Bool[Tensor, "periods k"]:
    """Mark the values that depend on a step whose recorded control is not the one that their forecast kept."""
    delays = stream.observation_model.delay.tolist()
    marks = torch.zeros(len(rows), len(delays), dtype=torch.bool)
    for period, (made, end) in enumerate(zip(rows, rows[ahead:], strict=False), ahead):
        differs = ~records.controls[made:end].isclose(records.controls[made - 1]).all(-1)
        marks[period] = torch.stack([differs[: max(end - made - delay, 0)].any() for delay in delays])
    return marks


def _scores(
    forecast: Forecasts, baseline: Forecasts, truth: Float[Tensor, "periods k"], spans_change: Bool[Tensor, "periods k"]
) -> dict[str, float]:
    """Return the weighted interval score (WIS) relative to the baseline's, and the coverage of two intervals."""
    scored = (forecast + baseline + truth).isfinite().all(0)
    forecast, baseline, truth = forecast[:, scored], baseline[:, scored], truth[scored]
    return {
        "relative_wis": float(interval_score(forecast, truth).sum() / interval_score(baseline, truth).sum()),
        "coverage_50": float(covers(forecast, truth, 0.5).double().mean()),
        "coverage_95": float(covers(forecast, truth, 0.95).double().mean()),
        "forecasts": len(truth),
        "spanning_changes": int(spans_change[scored].sum()),
        "coverage_95_unchanged": float(covers(forecast, truth, 0.95)[~spans_change[scored]].double().mean()),
    }


def _require_scores(scores: Mapping[int, Mapping[str, float]], period: int) -> None:
    """Raise an error if no horizon could be scored, and note any that could not."""
    unscored = [str(n) for n, found in scores.items() if not found["forecasts"]]
    if len(unscored) == len(scores):
        raise SettingError(
            "backtest.period",
            f"no forecast can be scored: the table has too few whole periods of {so_many(period, 'step')} in a row. "
            "Counts must begin and end where the periods do. Take a multiple of their length, or lower backtest.first.",
        )
    if unscored:
        note(f"The table is too short to score a forecast {', '.join(unscored)} periods ahead.")
