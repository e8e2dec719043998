"""Draws regret against the horizon on logarithmic axes. This module does not import torch."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from popctrl.reporting.figures.plotting import COLOURS, MARKERS, render
from popctrl.reporting.growth import RegretCurve

_MOST_TICKS = 8
_MARGIN = 1.3  # the factor by which the axis of regret reaches beyond what is drawn
_DEEPEST_BAND = 10  # the axis follows a band down to the least mean over this factor
_SHADE = 0.18  # the opacity of a band
_GUIDES = ((0.5, "--", "slope 1/2"), (1, ":", "slope 1"))


def _label(curve: RegretCurve) -> str:
    if (slope := curve.slope) is None:
        return f"{curve.label}: no slope"
    if slope.half is None:
        return f"{curve.label}: slope {slope.mean:.2f}"
    decimals = int(np.clip(-np.floor(np.log10(slope.half)), 2, 5))
    return f"{curve.label}: slope {slope.mean:.{decimals}f} \u00b1 {slope.half:.{decimals}f}"


def _draw_curve(ax: Axes, curve: RegretCurve, k: int, floor: float | None) -> None:
    """Draw a curve within its band. On a logarithmic axis, which ends at `floor`, mark each mean of 0 or less."""
    horizons, colour = np.array(sorted(curve.samples)), COLOURS[k % len(COLOURS)]
    points = [curve.points.get(horizon) for horizon in horizons]
    mean, low, high = np.array([(p.mean, p.low, p.high) if p else [np.nan] * 3 for p in points]).T
    if floor is not None:
        if (below := mean <= 0).any():
            ax.plot(horizons[below], [floor] * below.sum(), "v", color=colour, fillstyle="none", clip_on=False, ms=9)
            ax.plot([], [], "kv", fillstyle="none", label="mean at or below 0")
        mean, low = np.where(below, np.nan, mean), np.where(below, np.nan, np.maximum(low, floor))
    ax.plot(horizons, mean, color=colour, marker=MARKERS[k % len(MARKERS)], label=_label(curve))
    ax.fill_between(horizons, low, high, color=colour, alpha=_SHADE, linewidth=0)
    ax.vlines(horizons, low, high, color=colour, alpha=0.5, linewidth=1)  # a point without neighbours has no band


def _draw_panel(ax: Axes, curves: Sequence[RegretCurve], first_colour: int) -> None:
    positive = [(t, point) for curve in curves for t, point in curve.points.items() if point.mean > 0]
    horizons, floor = sorted({horizon for curve in curves for horizon in curve.samples}), None
    ax.set_xscale("log")
    if positive:
        least = min(point.mean for _, point in positive)
        ends = [end for _, point in positive for end in (point.mean, point.low, point.high) if np.isfinite(end)]
        floor, top = max(min(ends), least / _DEEPEST_BAND) / _MARGIN, max(ends) * _MARGIN
        ax.set(yscale="log", ylim=(floor, top))
        steps = (1, 2, 5) if top < 1e3 * floor else (1,)
        ticks = LogLocator(subs=steps) if top > 5 * floor else MaxNLocator(5)
        ax.yaxis.set(major_locator=ticks, major_formatter="{x:g}")
    for k, curve in enumerate(curves, first_colour):
        _draw_curve(ax, curve, k, floor)
    if any(point.half for curve in curves for point in curve.points.values()):
        ax.plot([], [], color="black", alpha=_SHADE, linewidth=8, label="95% interval of the mean")
    for power, dashes, label in _GUIDES if positive else ():
        start, point = positive[0]
        ax.plot(horizons, point.mean * (np.array(horizons) / start) ** power, dashes, color="0.4", lw=1, label=label)
    shown = horizons[:: -(-len(horizons) // _MOST_TICKS)]
    ax.set_xticks(shown, [f"{horizon:,}" for horizon in shown])
    ax.minorticks_off()


def regret_against_horizon(panels: Mapping[str, Sequence[RegretCurve]], measure: str = "regret") -> bytes:
    """Draw a panel of curves under each title. Bands are 95% intervals, and grey lines have the slopes 1/2 and 1."""

    def draw(axes: Sequence[Axes]) -> None:
        drawn = 0
        for ax, (title, curves) in zip(axes, panels.items(), strict=True):
            _draw_panel(ax, curves, drawn)
            ax.set(xlabel="horizon T", ylabel=measure, title=title)
            drawn += len(curves)

    lines = sum(map(len, panels.values()))
    return render(draw, len(panels), height=4.0 + 0.2 * lines)
