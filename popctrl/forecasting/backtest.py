"""Forecasts from each past date, scored against what came and against persistence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import note
from popctrl.core.step import Report
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimator, quantiles
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.forecasting.filtering import EstimatorFactory, FirstGuess, follow, started
from popctrl.forecasting.report_stream import WEEK, ReportStream
from popctrl.forecasting.scores import LEVELS, covers, interval_score, persistence
from popctrl.observations.reports import Reports

Forecasts = Float[Tensor, "levels periods k"]
_MOST_AHEAD = 100
_LEAST_VALUE = 1e-3  # of the greatest early value, where there is no count of 1


@dataclass(frozen=True)
class Backtest(Displayed):
    """Values are in the table's unit, and NaN where there is none. Each mapping goes by the periods ahead.

    The tables of `to_frame` are "scores" and "forecasts".

    Attributes:
        rows: the record's row at which each period ends.
        observed: each period's total of a count of arrivals, and its last level.
        forecasts, baselines: the quantiles at `LEVELS` for each period, as made so many periods before its end.
        scores: `relative_wis`, `coverage_50`, `coverage_95` and the number of `forecasts`.
    """

    titles: Sequence[str]
    period: int
    rows: Sequence[int]
    observed: Float[Tensor, "periods k"]
    forecasts: Mapping[int, Forecasts]
    baselines: Mapping[int, Forecasts]
    scores: Mapping[int, Mapping[str, float]]
    records: Records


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
    progress: Callable[[str, int, int], object] = lambda *_: None,
) -> Backtest:
    """At the end of each period, forecast the next ones from the rows so far, with the controls as they then stood.

    Read the records with `pool_corrections=False`, or a row may hold a correction that came after it.

    Args:
        estimator: makes one, as `functools.partial(KalmanFilter, drift=["beta"])` does.
        period: in steps. By default it is a week of daily rows, and else the rows' own spacing.
        first: the periods before the first forecast.
        ahead: the periods ahead that are scored: a list, or all up to a number.
    """
    aheads, bulletins = _aheads(ahead), ReportStream.of(dynamics, records, observation or Reports())
    guess, gap = FirstGuess.of(dynamics, records, bulletins), bulletins.usual_gap()
    usual = WEEK if records.step == "1d" and gap == 1 else gap
    period = usual if period is None else validate.integer("backtest.period", period)
    first, rows = validate.integer("backtest.first", first), _ends(bulletins, period, gap)
    bulletins = bulletins.pooled(period, rows.start)
    # The start rests on the first rows, so no forecast is made before them.
    origins = {row: k for k, row in enumerate(rows[:-1]) if row >= guess.last_row and k + 1 >= first}
    if not origins:
        held = f"the table has {so_many(len(rows), 'period')} of {so_many(period, 'step')}"
        raise SettingError("backtest.first", f"got {first}, but {held}. Lower it, or backtest.period.")
    observed = _observed(bulletins, rows, period)
    scale = _scale(bulletins, min(origins))
    truth, blank = scale.encode(observed), observed.new_full((len(LEVELS), *observed.shape), torch.nan)
    forecasts, baselines = {n: blank.clone() for n in aheads}, {n: blank.clone() for n in aheads}
    filtering = started(dynamics, bulletins, guess, estimator)
    for row in follow(filtering, records, bulletins):
        progress("forecasting", row, len(records.times) - 1)
        if row in origins:
            now, drawn = origins[row], _drawn(filtering, records, bulletins, row, period, max(aheads))
            for n in (n for n in aheads if now + n < len(rows)):
                forecasts[n][:, now + n] = quantiles(scale.encode(drawn[:, n - 1]), LEVELS, 0)
                baselines[n][:, now + n] = persistence(truth[: now + 1], n)
    scores = {n: _scores(forecasts[n], baselines[n], truth) for n in aheads}
    _require_scores(scores, period)
    unit = bulletins.population or 1
    in_units = [{n: unit * scale.decode(made[n]) for n in aheads} for made in (forecasts, baselines)]
    return Backtest(
        bulletins.observation_model.titles, period, rows, unit * observed, in_units[0], in_units[1], scores, records
    )


def _aheads(ahead: int | Sequence[int]) -> list[int]:
    if isinstance(ahead, Sequence):
        listed = validate.sequence("backtest.ahead", ahead, 1)
        return sorted({validate.integer("backtest.ahead", n, 1, _MOST_AHEAD) for n in listed})
    return list(range(1, validate.integer("backtest.ahead", ahead, 1, _MOST_AHEAD) + 1))


def _ends(bulletins: ReportStream, period: int, gap: int) -> range:
    """Periods run from the first row. Where the rows are further apart than the steps, they end on rows."""
    first = int(bulletins.values.isfinite().any(1).int().argmax())
    return range(period + first % gap, len(bulletins.values), period)


def _observed(bulletins: ReportStream, rows: range, period: int) -> Float[Tensor, "periods k"]:
    """A count of arrivals must cover its period exactly."""
    values, spans = bulletins.values[list(rows)], bulletins.spans[list(rows)]
    is_level = torch.arange(values.shape[1]) < len(bulletins.observation_model.levels)
    return (values / spans).where(is_level, values.where(spans == period, torch.nan))


def _scale(bulletins: ReportStream, first_origin: int) -> Coordinates:
    """On which forecasts are scored: the logarithm of one more than a count, unless a value is negative."""
    early = bulletins.values[: first_origin + 1].nan_to_num(0)
    people = bulletins.population or float(bulletins.samples[: first_origin + 1].nanmedian())
    if early.min() < 0:
        return Coordinates(None)
    return Coordinates(1 / people if people > 0 else _LEAST_VALUE * (float(early.max()) or 1))


def _drawn(
    estimator: Estimator, records: Records, bulletins: ReportStream, row: int, period: int, periods: int
) -> Float[Tensor, "members periods k"]:
    """A level that is a mean over steps, and a sample, are expected to be like the last."""
    levels, told = (
        len(bulletins.observation_model.levels),
        int(bulletins.values[: row + 1].isfinite().any(1).nonzero().max()),
    )
    spans = torch.full_like(bulletins.spans[told], period)
    spans[:levels] = bulletins.spans[told, :levels].clamp(max=period)
    blank, sample = torch.full_like(bulletins.values[row], torch.nan), bulletins.report(told).sample
    blanks = [Report(blank, (left > 0) & (left < spans), sample) for left in reversed(range(period))] * periods
    drawn = estimator.forecast(records.controls[row - 1 : row], blanks)[0, :, period - 1 :: period]
    return torch.cat([drawn[..., :levels] / spans[:levels], drawn[..., levels:]], -1)


def _scores(forecast: Forecasts, baseline: Forecasts, truth: Float[Tensor, "periods k"]) -> dict[str, float]:
    scored = (forecast + baseline + truth).isfinite().all(0)
    forecast, baseline, truth = forecast[:, scored], baseline[:, scored], truth[scored]
    return {
        "relative_wis": float(interval_score(forecast, truth).sum() / interval_score(baseline, truth).sum()),
        "coverage_50": float(covers(forecast, truth, 0.5).double().mean()),
        "coverage_95": float(covers(forecast, truth, 0.95).double().mean()),
        "forecasts": len(truth),
    }


def _require_scores(scores: Mapping[int, Mapping[str, float]], period: int) -> None:
    unscored = [str(n) for n, found in scores.items() if not found["forecasts"]]
    if len(unscored) == len(scores):
        raise SettingError(
            "backtest.period",
            f"no forecast can be scored: the table has too few whole periods of {so_many(period, 'step')} in a row. "
            "Counts must begin and end where the periods do. Take a multiple of their length, or lower backtest.first.",
        )
    if unscored:
        note(f"The table is too short to score a forecast {', '.join(unscored)} periods ahead.")
