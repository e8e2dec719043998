"""Backtests: rolling-origin forecasts from each past date, scored against the outcome and against persistence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.display import Displayed
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import muted, note
from popctrl.core.progress import advance
from popctrl.core.progress_display import shown_as
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records
from popctrl.data.shared_reporting import warn_of_shared_reporting
from popctrl.dynamics.base import Dynamics
from popctrl.forecasting.backtests.origins import (
    NEARLY_FINAL,
    Origin,
    estimators_at,
    first_versions,
    known_records,
    origins_of_versions,
    usual_end,
)
from popctrl.forecasting.backtests.scores import LEVELS, covers, interval_score, persistence
from popctrl.forecasting.backtests.scoring_scale import scoring_scale
from popctrl.forecasting.filtering.estimator import EstimatorFactory, start_estimator
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.forecasts import forecast_quantiles, usual_period
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.native.checking import checked
from popctrl.observations.reports import Reports

Forecasts = Float[Tensor, "levels periods k"]
_MOST_AHEAD, _MOST_SERIES = 100, 8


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

    If the records have versions, each forecast is made from the version of its date, and scored against the newest.
    Read the records with `pool_corrections=False`, or a row may hold a correction that came after it.

    Args:
        estimator: makes an estimator, as `functools.partial(KalmanFilter, drift=["beta"])` does.
        period: the length of a period in steps. By default it is a week for daily rows, and else the rows' spacing.
        first: the number of periods before the first forecast.
        ahead: the horizons to score, in periods: a list, or a number for all up to it.
    """
    horizons, given = _horizons(ahead), observation or Reports()
    records, reports = with_completeness(dynamics, records, given)
    warn_of_shared_reporting(dynamics, records, reports)
    stream, first = ReportStream.of(dynamics, records, reports), validate.integer("backtest.first", first)
    period = usual_period(records, stream) if period is None else validate.integer("backtest.period", period)
    if records.versions is None:
        rows, earliest = _period_ends(stream, period), records
        known = dict.fromkeys(rows[first - 1 : -1], records)
    else:
        versions = known_records(records.versions)
        rows = range(period + usual_end(versions, period), len(records.times), period)
        known = first_versions(versions, records.versions, rows)
        known = {row: version for row, version in known.items() if row in rows[first - 1 : -1]}
        earliest = next(iter(known.values()), records)
    guess = _first_guess(dynamics, earliest, given)
    # The guess of the initial state uses the first rows, so a forecast from before their end would see the future.
    known = {row: version for row, version in known.items() if row >= guess.last_row}
    _require_origins(known, records, rows, first)
    stream, observed = stream.pooled(period, rows.start), _final_values(dynamics, records, reports, rows)
    scale = scoring_scale(stream, min(known))
    truth, blank = scale.encode(observed), observed.new_full((len(LEVELS), *observed.shape), torch.nan)
    forecasts, baselines = {n: blank.clone() for n in horizons}, {n: blank.clone() for n in horizons}
    filtering = start_estimator(dynamics, stream, guess, estimator)
    origins = (
        origins_of_versions(dynamics, known, given, rows)
        if records.versions
        else (Origin(row, records, stream) for row in known)
    )
    for origin, reader in estimators_at(
        filtering, dynamics, origins, period, lambda row: progress("forecasting", row, len(records.times) - 1)
    ):
        now = rows.index(origin.row)
        made = forecast_quantiles(reader, records, origin.stream, origin.row, period, max(horizons), LEVELS)
        past = scale.encode(_observed(origin.stream, rows[: now + 1]))
        for n in (n for n in horizons if now + n < len(rows)):
            forecasts[n][:, now + n] = scale.encode(made[:, n - 1] / stream.units)
            baselines[n][:, now + n] = persistence(past, n)
    scores = {n: _scores(forecasts[n], baselines[n], truth, _spans_change(records, stream, rows, n)) for n in horizons}
    _require_scores(scores, period)
    _note_versions(records, len(known))
    unit, titles = stream.units, stream.observation_model.titles
    nearest = next(n for n in horizons if scores[n]["forecasts"])
    _note_pooling(titles, nearest, forecasts[nearest], baselines[nearest], truth)
    forecasts, baselines = ({n: unit * scale.decode(each[n]) for n in horizons} for each in (forecasts, baselines))
    return Backtest(titles, period, rows, unit * observed, forecasts, baselines, scores, records)


def _horizons(ahead: int | Sequence[int]) -> list[int]:
    """Check the setting `backtest.ahead`, and return its horizons as a sorted list."""
    if isinstance(ahead, Sequence):
        listed = validate.sequence("backtest.ahead", ahead, 1)
        return sorted({validate.integer("backtest.ahead", n, 1, _MOST_AHEAD) for n in listed})
    return list(range(1, validate.integer("backtest.ahead", ahead, 1, _MOST_AHEAD) + 1))


def _period_ends(stream: ReportStream, period: int) -> range:
    """Return the rows at which the periods end. If values come every few steps, periods end on rows with values."""
    first = min(stream.report_rows().tolist(), default=0)
    return range(period + first % stream.usual_gap(), len(stream.values), period)


def _first_guess(dynamics: Dynamics, records: Records, reports: Reports) -> FirstGuess:
    """Return the guess of the start from the earliest records. The notes on reading them have been given."""
    with muted():
        records, reports = with_completeness(dynamics, records, reports)
        stream = ReportStream.of(dynamics, records, reports)
    return FirstGuess.of(dynamics, records, stream)


def _require_origins(known: Mapping[int, Records], records: Records, rows: range, first: int) -> None:
    if known:
        return
    if records.versions is not None and len(rows) > first:
        problem = f"no version is dated between the end of period {first} and that of the last but one, so there is"
        raise SettingError("data.as_of", f"{problem} nothing to forecast from. See backtest.first and data.end.")
    held = f"the table has {so_many(len(rows), 'period')} of {so_many(rows.step, 'step')}"
    raise SettingError("backtest.first", f"got {first}, but {held}. Lower it, or backtest.period.")


def _final_values(dynamics: Dynamics, records: Records, reports: Reports, rows: range) -> Float[Tensor, "periods k"]:
    """Return each period's observation as the table has it. One that is still far from complete is NaN."""
    as_they_are = replace(records, completeness=None, versions=None)
    with muted():
        streams = [ReportStream.of(dynamics, each, reports) for each in (as_they_are, records)]
    raw, completed = (stream.pooled(rows.step, rows.start) for stream in streams)
    observed = _observed(raw, rows)
    is_final = ((completed.completeness[list(rows)] - 1).abs() <= NEARLY_FINAL) & _observed(completed, rows).isfinite()
    if left_out := int((observed.isfinite() & ~is_final).any(1).sum()):
        note(f"No forecast is scored against the last {so_many(left_out, 'period')}, whose counts are still filling.")
    return observed.where(is_final, torch.nan)


def _note_versions(records: Records, origins: int) -> None:
    if records.versions is None:
        note(
            "Each forecast is made from the table as it stands today. If its counts were revised after they first "
            "appeared, that flatters the scores. To forecast from what was known at the time, set data.as_of."
        )
    else:
        note(
            f"Forecasts are made from {so_many(origins, 'version')} of the table, each from what was known on its "
            f"date, and are scored against the version of {records.versions.dates[-1]}."
        )


def _observed(stream: ReportStream, rows: range) -> Float[Tensor, "periods k"]:
    """Return each period's observation. A count of new cases is NaN unless it covers its period exactly."""
    values, spans = stream.values[list(rows)], stream.spans[list(rows)]
    is_level = torch.arange(values.shape[1]) < len(stream.observation_model.levels)
    return (values / spans).where(is_level, values.where(spans == rows.step, torch.nan))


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


def _note_pooling(
    titles: Sequence[str], ahead: int, forecast: Forecasts, baseline: Forecasts, truth: Float[Tensor, "periods k"]
) -> None:
    """Say that the scores pool several series, and give each one's own score for the horizon `ahead`."""
    if len(titles) == 1:
        return
    parts, unmarked = [], torch.zeros(len(truth), 1, dtype=torch.bool)
    for k, title in enumerate(titles[:_MOST_SERIES]):
        own = _scores(forecast[..., [k]], baseline[..., [k]], truth[:, [k]], unmarked)
        score = f"{own['relative_wis']:.2f} from {so_many(int(own['forecasts']), 'forecast')}"
        parts.append(f"{title} has {score if own['forecasts'] else 'none, as it has no value where a period ends'}")
    note(
        f"The scores pool {len(titles)} series, each of which adds a forecast for a date. Their own relative WIS, "
        f"{so_many(ahead, 'period')} ahead: {'; '.join(parts)}{'; and so on' * (len(titles) > _MOST_SERIES)}."
    )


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
