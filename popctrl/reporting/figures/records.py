"""The figures that compare a model with records: those of a fit and of a backtest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from popctrl.core.errors import so_many
from popctrl.data.records import Records
from popctrl.fitting.likelihoods import LOGNORMAL
from popctrl.fitting.result import ONE_STEP, Fit
from popctrl.forecasting.advice.filtered_estimates import BANDS
from popctrl.forecasting.backtests.backtest import Backtest
from popctrl.forecasting.backtests.scores import LEVELS
from popctrl.reporting.figures.plotting import COLOURS, date_axis, fan, render
from popctrl.tables.durations import Duration

_MOST_SERIES = 6
_AHEAD = "predicted from the row before"
Values = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class _Curve:
    """One series of a fit. Each row is drawn at `steps`, the middle of its period, and NaN values are left out."""

    label: str
    steps: Values
    observed: Values
    fitted: Values


def time_axis(ax: Axes, records: Records, row: int) -> None:
    """Label an axis of steps on which `row` of the records stands at 0. Call this after all is drawn on it."""
    ax.set_xlabel(f"steps{f' of {records.step}' * bool(records.step)} after the table's time {records.times[row]}")
    if records.calendar is not None:
        date_axis(ax, records.calendar, zero=-row)


def _prevalence_curves(result: Fit, records: Records) -> Iterator[_Curve]:
    """Yield the series that count who is in a state. Samples differ in size, so they are shown as frequencies."""
    seen = records.values.isfinite()
    are_samples = records.on_simplex and records.are_counts and bool(seen.any(0).all())
    unit = "frequency" if are_samples else "count" if records.are_counts else "share" if records.on_simplex else "value"
    sizes = records.values.nansum(1) if are_samples else torch.ones_like(records.totals)
    spans = torch.ones_like(records.values) if records.spans is None else records.spans
    has_curve = seen if are_samples or records.spans is not None else torch.ones_like(seen)
    for index in np.flatnonzero(seen.any(0)).tolist():
        yield _Curve(
            f"{unit}: {result.dynamics.state_names[index]}",
            np.arange(len(seen)) - (spans[:, index].numpy() - 1) / 2,
            (records.values[:, index] / sizes).numpy(),
            (result.expected[:, index] / sizes).where(has_curve[:, index], torch.nan).numpy(),
        )


def _observable_curves(result: Fit, records: Records) -> Iterator[_Curve]:
    """Yield the series of groups of states and of observables."""
    for name, expected in result.expected_observables.items():
        observed, fitted = (
            records.as_in_table(result.dynamics, name, y) for y in (records.observables[name], expected)
        )
        spans = records.observable_spans.get(name)
        is_count = name not in records.uncounted(result.dynamics) and records.on_simplex
        yield _Curve(
            f"{('count' if records.are_counts else 'share') if is_count else 'value'}: {name}",
            np.arange(len(observed)) - (0.0 if spans is None else (spans.numpy() - 1) / 2),
            observed.numpy(),
            (fitted if spans is None else fitted.where(observed.isfinite(), torch.nan)).numpy(),
        )


def _incidence_curves(result: Fit, records: Records) -> Iterator[_Curve]:
    """Yield the series that count new cases. Periods of unequal lengths are scaled to the commonest length."""
    if records.arrivals is None or result.expected_arrivals is None:
        return
    so_far = ", as far as reported" * records.is_filling  # the curve then falls with the last counts
    for index, name in enumerate(records.arrivals.names):
        values, spans = records.arrivals.values[:, index], records.arrivals.spans[:, index]
        usual = int(spans[values.isfinite()].mode().values)
        period = f"{usual} step(s)"
        if records.step is not None and (step := Duration.of("step", records.step)).scale != "numbers":
            period = str(Duration(usual * step.amount, step.scale))
        yield _Curve(
            f"new {name} in {period}" + ", as a share" * (not records.are_counts) + so_far,
            np.arange(len(values)) - (spans.numpy() - 1) / 2,
            (values * usual / spans).numpy(),
            (result.expected_arrivals[:, index] * usual / spans).where(values.isfinite(), torch.nan).numpy(),
        )


def fit_figure(result: Fit, records: Records) -> bytes:
    """Draw each observed series with its fitted curve, and its residuals below it, or beside it if it is alone."""
    kinds = _incidence_curves, _observable_curves, _prevalence_curves
    curves = [curve for kind in kinds for curve in kind(result, records)][:_MOST_SERIES]
    in_logs = result.likelihood == LOGNORMAL

    def draw(axes: Sequence[Axes]) -> None:
        for curve, top, bottom in zip(curves, axes, axes[len(curves) :], strict=False):
            drawn = np.isfinite(curve.fitted)
            top.plot(curve.steps, curve.observed, "o", color=COLOURS[6], markersize=3, label="observed")
            if result.method == ONE_STEP:  # a line across a gap would show predictions that were not made
                top.plot(curve.steps, curve.fitted, ".-", color=COLOURS[0], linewidth=0.8, markersize=2, label=_AHEAD)
            else:
                top.plot(curve.steps[drawn], curve.fitted[drawn], color=COLOURS[0], linewidth=2, label="fitted")
            with np.errstate(all="ignore"):
                errors = np.log(curve.observed / curve.fitted) if in_logs else curve.observed - curve.fitted
            bottom.plot(curve.steps, errors, "o", color=COLOURS[3], markersize=3)
            bottom.axhline(0, color="0.4", linewidth=1)
            top.set(ylabel=curve.label)
            bottom.set(ylabel="log(observed / fitted)" if in_logs else "observed - fitted", xlim=top.get_xlim())
            for ax in (top, bottom):
                time_axis(ax, records, 0)
        if result.misfit:
            axes[0].set_title("the curve misses the data", color=COLOURS[3])

    return render(draw, 2 * len(curves), max(len(curves), 2))


def backtest_figure(found: Backtest) -> bytes:
    """Draw a row for each series, with its nearest and its furthest forecasts, each at the end of its period."""
    scored = [ahead for ahead, scores in found.scores.items() if scores["forecasts"]]
    aheads, rows = sorted({scored[0], scored[-1]}), np.array(found.rows)
    panels = [(series, ahead) for series in range(len(found.titles))[:_MOST_SERIES] for ahead in aheads]
    bands = [LEVELS.index(level) for level in BANDS]

    def draw(axes: Sequence[Axes]) -> None:
        for ax, (series, ahead) in zip(axes, panels, strict=True):
            observed, again = found.observed[:, series].numpy(), found.baselines[ahead][len(LEVELS) // 2, :, series]
            fan(ax, rows, found.forecasts[ahead][bands, :, series].numpy(), "forecast", COLOURS[0])
            ax.plot(rows, again, color=COLOURS[1], linewidth=1, label="persistence")
            ax.plot(rows, observed, "o", color=COLOURS[6], markersize=2.5, label="observed")
            if (observed > 0).any() and not (observed < 0).any():
                has_zeros, least = (observed == 0).any(), observed[observed > 0].min()
                ax.set_yscale("symlog" if has_zeros else "log", **({"linthresh": least} if has_zeros else {}))
                ax.set_ylim(0 if has_zeros else least / 2, 3 * np.nanmax(observed))
                ax.yaxis.set_major_formatter("{x:,.10g}")
                ax.yaxis.set_minor_formatter(NullFormatter())
            wis = found.scores[ahead]["relative_wis"]
            title = f"{so_many(ahead * found.period, 'step')} ahead: relative WIS {wis:.2f}"
            ax.set(ylabel=found.titles[series], title=title * (series == 0))
            time_axis(ax, found.records, 0)

    return render(draw, len(panels), len(aheads))
