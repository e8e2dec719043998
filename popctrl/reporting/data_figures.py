"""The figures of a fit and of advice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.axes import Axes

from popctrl.data.advice import Advice
from popctrl.data.fitting import Fit
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.reporting.limits import draw_bounds, draw_limit, draw_target, shown_controls
from popctrl.reporting.plotting import COLOURS, band, date_axis, render
from popctrl.storage.summary import LimitHints
from popctrl.tables.durations import Duration

_MOST_SERIES = 6
Values = Float[np.ndarray, " rows"]


@dataclass(frozen=True)
class _Curve:
    """`steps` is where each row is drawn: in the middle of its period. A value that is NaN is left out."""

    label: str
    steps: Values
    observed: Values
    fitted: Values


def _steps_from(records: Records, row: int) -> str:
    """For an axis without dates."""
    return f"steps{f' of {records.step}' * bool(records.step)} after the table's time {records.times[row]}"


def _level_curves(result: Fit, records: Records) -> Iterator[_Curve]:
    """Samples differ in size, so they are shown as frequencies."""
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


def _arrival_curves(result: Fit, records: Records) -> Iterator[_Curve]:
    """Periods of unequal lengths are all scaled to the commonest."""
    if records.arrivals is None or result.expected_arrivals is None:
        return
    for index, name in enumerate(records.arrivals.names):
        values, spans = records.arrivals.values[:, index], records.arrivals.spans[:, index]
        usual = int(spans[values.isfinite()].mode().values)
        period = f"{usual} step(s)"
        if records.step is not None and (step := Duration.of("step", records.step)).scale != "numbers":
            period = str(Duration(usual * step.amount, step.scale))
        yield _Curve(
            f"new {name} in {period}" + ", as a share" * (not records.are_counts),
            np.arange(len(values)) - (spans.numpy() - 1) / 2,
            (values * usual / spans).numpy(),
            (result.expected_arrivals[:, index] * usual / spans).where(values.isfinite(), torch.nan).numpy(),
        )


def fit_figure(result: Fit, records: Records) -> bytes:
    """Each observed series above, and its residuals below. A single one has them beside it."""
    curves = [*_arrival_curves(result, records), *_level_curves(result, records)][:_MOST_SERIES]

    def draw(axes: Sequence[Axes]) -> None:
        for curve, top, bottom in zip(curves, axes, axes[len(curves) :], strict=False):
            drawn = np.isfinite(curve.fitted)
            top.plot(curve.steps, curve.observed, "o", color=COLOURS[6], markersize=3, label="observed")
            top.plot(curve.steps[drawn], curve.fitted[drawn], color=COLOURS[0], linewidth=2, label="fitted")
            bottom.plot(curve.steps, curve.observed - curve.fitted, "o", color=COLOURS[3], markersize=3)
            bottom.axhline(0, color="0.4", linewidth=1)
            top.set(xlabel=_steps_from(records, 0), ylabel=curve.label)
            bottom.set(xlabel=_steps_from(records, 0), ylabel="observed - fitted", xlim=top.get_xlim())
            for ax in (top, bottom):
                if records.calendar is not None:
                    date_axis(ax, records.calendar)
        if result.misfit:
            axes[0].set_title("the curve misses the data", color=COLOURS[3])

    return render(draw, 2 * len(curves), max(len(curves), 2))


def advice_figure(
    advice: Advice, dynamics: Dynamics, records: Records, ceilings: dict[str, float], limits: LimitHints
) -> bytes:
    unit = "share" if dynamics.on_simplex else "state"
    panels = [("states", unit, k, name) for k, name in enumerate(dynamics.state_names[:6])]
    controls = shown_controls(dynamics.control_names, limits)[:3]
    panels += [("controls", "control", dynamics.control_names.index(name), name) for name in controls]
    recorded, advised, idle = (
        {"states": run.states.numpy(), "controls": run.controls.numpy()}
        for run in (advice.history, advice.projection, advice.doing_nothing)
    )
    # The record's last row is the projection's first state.
    recorded["states"] = np.concatenate([recorded["states"], advised["states"][:, :1]], 1)
    courses = [
        (recorded, -advice.history.steps, "recorded" if records.values.isfinite().any() else "so far", COLOURS[6]),
        (advised, 0, "projected, as advised", COLOURS[0]),
        (idle, 0, "projected, doing nothing", COLOURS[1]),
    ]

    def draw(axes: Sequence[Axes]) -> None:
        for ax, (field, kind, index, name) in zip(axes, panels, strict=True):
            for course, first, label, colour in courses:
                band(ax, course[field][..., index], first, field == "controls", label=label, color=colour)
            if field == "controls":
                draw_bounds(ax, limits, name)
            else:
                draw_target(ax, limits, name, advice.projection.steps)
                if name in ceilings:
                    draw_limit(ax, ceilings[name], "ceiling")
            ax.set(xlabel=_steps_from(records, -1), ylabel=f"{kind}: {name}")
            if records.calendar is not None:
                date_axis(ax, records.calendar, zero=-advice.history.steps)

    return render(draw, len(panels), 2 if len(panels) == 4 else 3)
