"""The one figure of advice's first screen: the main quantity under each course, and the reports with their forecast."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from popctrl.core.bound_labels import Bounded
from popctrl.core.shapes import State
from popctrl.dynamics.observables import OutputMap
from popctrl.forecasting.advice.courses import Advice
from popctrl.forecasting.advice.filtered_estimates import BANDS, FilteredEstimates
from popctrl.forecasting.advice.hub import HUB_LEVELS
from popctrl.forecasting.advice.names import ADVISED
from popctrl.forecasting.advice.observed_series import ObservedSeries
from popctrl.forecasting.advice.projection import EnsembleProjection, bands_of
from popctrl.reporting.advice import wording
from popctrl.reporting.figures.advice import course_styles
from popctrl.reporting.figures.plotting import BOUND_COLOUR, drawn_steps, render
from popctrl.reporting.figures.records import time_axis
from popctrl.storage.results.advice import StoredAdvice

Steps = Float[np.ndarray, " n"]
_PAST, _FORECAST = "0.35", "#6B7C93"
_HEADROOM = 2  # a panel ends at so many times the ceiling, or the forecast, lest a far band or course dwarf the rest
_LEAST_PERIODS = 8  # of the past, which is otherwise as long as the projection
_LONGEST_TITLE = 75


@dataclass(frozen=True)
class _Quantity:
    """The quantity of the upper panel. `factor` takes it from the model's unit to the `unit` that is drawn."""

    name: str
    outputs: OutputMap
    factor: float
    unit: str

    def of(self, states: State) -> Steps:
        return self.factor * self.outputs(states)[..., self.outputs.names.index(self.name)].numpy()

    def bands(self, found: FilteredEstimates | EnsembleProjection) -> Float[np.ndarray, "bands n"]:
        return self.factor * bands_of(found, self.outputs, self.name).numpy()


def first_screen_figure(
    advice: Advice, outputs: OutputMap, stored: StoredAdvice, leading: ObservedSeries | None
) -> bytes:
    """Draw the first of `stored.focus`, with today at step 0, above the `leading` reported series.

    Where that series is the quantity's own level, there is one panel.
    """
    records, name = advice.records, stored.focus[0]
    assert records is not None
    quantity = _Quantity(name, outputs, *wording.unit_of(stored, name, stored.now.get(name, 1)))
    own = next((each for each in advice.observed if each.name == name and each.is_exact), None)
    below = None if own and leading and leading.is_exact and leading.name == name else leading
    past, horizon = advice.history.steps, advice.projection.steps
    shown = min(past, max(horizon, _LEAST_PERIODS * (leading.period if leading else 1)))
    forecast = advice.forecast if below is not None else None
    last = max(horizon - 1, 1, 0 if forecast is None else forecast.period * len(forecast.ends))

    def draw(axes: Sequence[Axes]) -> None:
        _draw_courses(axes[0], advice, quantity, shown, stored)
        if own is not None:
            _draw_points(axes[0], own, past, shown, quantity.factor / own.unit)
        _draw_bounds(axes[0], quantity, stored)
        _set_title(axes[0], wording.quantity(stored, name, begins_sentence=True), quantity.unit)
        if below is not None:
            _draw_reports(axes[1], advice, below, shown, stored)
            axes[0].get_gridspec().set_height_ratios([3, 2])  # type: ignore[union-attr]
        for ax in axes:
            ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
            ax.set_xlim(-shown - 0.02 * (shown + last), last + 0.02 * (shown + last))
            ax.yaxis.set_major_formatter(lambda value, _: wording.rounded(value, 6))
            time_axis(ax, records, past)
        axes[0].annotate(
            "now", (0, 1), (0, 3), axes[0].get_xaxis_transform(), "offset points", ha="center", color="0.4"
        )
        if below is not None:
            axes[0].set_xlabel("")

    return render(draw, 1 + (below is not None), 1, height=5.5)


def _set_title(ax: Axes, *parts: str) -> None:
    title = textwrap.shorten(", ".join(filter(None, parts)), _LONGEST_TITLE, placeholder="...")
    ax.set_title(title, loc="left", fontweight="bold", pad=15)


def _shade(ax: Axes, steps: Steps, bands: Float[np.ndarray, "bands n"], colour: str) -> None:
    for inner, shade in ((0, 0.13), (1, 0.22)):
        ax.fill_between(steps, bands[inner], bands[-1 - inner], color=colour, alpha=shade, linewidth=0)
    ax.plot([], [], color="black", alpha=0.18, linewidth=8, label="50% and 95% ranges")


def _draw_courses(ax: Axes, advice: Advice, quantity: _Quantity, shown: int, stored: StoredAdvice) -> None:
    """Draw the past, and the median of each course. Only the past and the advised course have bands."""
    past, filtered = advice.history.steps, advice.retrospect
    if filtered is None:
        steps = np.arange(-past, 1)
        so_far = np.append(quantity.of(advice.history.states[0]), quantity.of(advice.projection.states[0, 0]))
    else:
        steps, bands = np.array(filtered.rows) - past, quantity.bands(filtered)
        so_far = bands[2]
        _shade(ax, steps[steps >= -shown], bands[:, steps >= -shown], _PAST)
    ax.plot(steps[steps >= -shown], so_far[steps >= -shown], color=_PAST, label="estimated" if filtered else "so far")
    highest = [so_far[steps >= -shown]]
    for course, (label, colour) in course_styles(advice.courses).items():
        run, projected = advice.courses[course], advice.prospects.get(course)
        counted, is_advised = drawn_steps(run, of_states=True), course == ADVISED
        steps = np.arange(run.steps if counted is None else int(min(*counted, run.steps)))
        line = (quantity.of(run.states[0]) if projected is None else quantity.bands(projected)[2])[steps]
        dashes = (0, (1.5, 1.2)) if course in advice.alternatives else "--"
        style = {"linewidth": 2.6, "zorder": 4} if is_advised else {"linewidth": 1.6, "linestyle": dashes, "zorder": 5}
        label = "advised" if is_advised else label
        ax.plot(steps, line, color=colour, label=label, marker="o" if len(steps) == 1 else "", **style)
        if is_advised:
            highest.append(line)
            if projected is not None:
                _shade(ax, steps, quantity.bands(projected)[:, steps], colour)
    if (ceiling := stored.bounds.get(quantity.name, 0) * quantity.factor) > 0:
        needed = 1.15 * np.nanmax(np.concatenate([*highest, [ceiling]]))
        ax.set_ylim(top=max(needed, min(ax.get_ylim()[1], _HEADROOM * ceiling)))
    if quantity.name in stored.shares and Bounded("floor", quantity.name).label not in stored.bounds:
        ax.set_ylim(bottom=0)


def _draw_bounds(ax: Axes, quantity: _Quantity, stored: StoredAdvice) -> None:
    for label, level in stored.bounds.items():
        if (bound := Bounded.of(label)).name == quantity.name:
            ax.axhline(quantity.factor * level, color=BOUND_COLOUR, linewidth=1.4, zorder=3)
            place = {"xycoords": ax.get_yaxis_transform(), "xytext": (0, 3), "textcoords": "offset points"}
            text = wording.level_of(stored, bound).removeprefix("the ")
            ax.annotate(text, (0.01, quantity.factor * level), color=BOUND_COLOUR, **place)  # type: ignore[arg-type]


def _draw_points(ax: Axes, series: ObservedSeries, past: int, shown: int, factor: float = 1.0) -> None:
    steps, values = series.rows.numpy() - past, factor * series.values.numpy()
    kinds = (("reported", "black", ~series.is_incomplete), ("still filling, scaled up", "white", series.is_incomplete))
    for label, face, is_of_kind in kinds:
        if (drawn := is_of_kind.numpy() & (steps >= -shown)).any():
            size = (3 if drawn.sum() > 30 else 4.5) if face == "black" else 5.5
            ax.plot(steps[drawn], values[drawn], "o", color="black", mfc=face, markersize=size, label=label, zorder=6)


def _draw_reports(ax: Axes, advice: Advice, series: ObservedSeries, shown: int, stored: StoredAdvice) -> None:
    _draw_points(ax, series, advice.history.steps, shown)
    if (forecast := advice.forecast) is not None:
        k = forecast.targets.index(series.heading)
        bands = forecast.quantiles[[HUB_LEVELS.index(level) for level in BANDS], :, k].numpy()
        steps = forecast.period * np.arange(1, bands.shape[1] + 1)
        _shade(ax, steps, bands, _FORECAST)
        ax.plot(steps, bands[2], ".-", color=_FORECAST, label="forecast if measures stay")
        recent = series.values[series.rows >= advice.history.steps - shown].numpy()
        if series.values.min() >= 0 and (highest := np.nanmax([*recent, *bands[2]])) > 0:
            ax.set_ylim(top=min(ax.get_ylim()[1], _HEADROOM * highest))
    if series.values.min() >= 0:
        ax.set_ylim(bottom=0)
    span = wording.length(series.period, stored.step).removeprefix("1 ")
    _set_title(
        ax, f'Reported "{series.heading}"', "" if series.is_level else f"by {span}" if " " not in span else f"in {span}"
    )
