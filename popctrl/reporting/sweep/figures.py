"""Plots a sweep's measure against each swept key. This module does not import torch."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from popctrl.reporting.figures.plotting import COLOURS, MARKERS, render

_LOGARITHMIC = 30  # an axis is logarithmic if its greatest value is this many times its least
_MOST_TICKS = 8
_SPREAD = 0.5  # the width over which the policies at one label are spread, where labels are 1 apart
_MOST_LABELS, _LONGEST_LABEL, _LETTERS_ACROSS = 25, 30, 60
_MOST_PLACES = 120  # of more, only some are labelled


@dataclass(frozen=True)
class Point:
    """The mean over the draws of one policy under one setting of the keys. `half` is half its 95% interval."""

    setting: Mapping[str, str]
    policy: str
    value: float
    half: float | None
    breaks_limits: bool


def _numbers(labels: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(label) for label in labels]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _mark_axis(ax: Axes, labels: Sequence[str]) -> None:
    numbers = _numbers(labels)
    if numbers is None:
        step = 1 + len(labels) // _MOST_LABELS
        shown = [label[:_LONGEST_LABEL] or "not set" for label in labels[::step]]
        is_crowded = max(map(len, shown)) * len(shown) > _LETTERS_ACROSS
        ax.set_xticks(
            range(0, len(labels), step), shown, rotation=30 * is_crowded, ha="right" if is_crowded else "center"
        )
        ax.set_xlim(-0.5, len(labels) - 0.5)
        return
    if 0 < _LOGARITHMIC * min(numbers) <= max(numbers):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
    if len(labels) <= _MOST_TICKS and not any(len(label) > _MOST_TICKS for label in labels):
        ax.set_xticks(numbers, labels)


def _draw_policy(ax: Axes, key: str, at_place: Mapping[float, list[Point]], joins: bool, style: dict) -> None:
    """Mark each setting of a policy. If the other keys form a grid, also draw the mean over them at each place."""
    places = sorted(at_place)
    others = [sorted(tuple(v for k, v in p.setting.items() if k != key) for p in at_place[place]) for place in places]
    is_grid, is_single = all(each == others[0] for each in others), max(map(len, others)) == 1
    for place in places:
        for point in at_place[place]:
            faint: dict = {"alpha": 0.45, "markersize": 4} if is_grid and not is_single else {}
            ax.errorbar(place, point.value, point.half, color=style["color"], marker=style["marker"], **faint)
            if point.breaks_limits:
                ax.plot(place, point.value, "kx", markersize=10, label="breaks limits")
    means = [statistics.fmean(point.value for point in at_place[place]) for place in places] if is_grid else []
    ax.plot(places[: len(means)], means, linestyle="-" if joins and is_grid else "none", **style)


def against(key: str, measure: str, points: Sequence[Point]) -> bytes:
    """Plot the points' values, which are of `measure`, against the swept `key`, with a colour for each policy."""
    labels = list(dict.fromkeys(point.setting[key] for point in points))
    policies, numbers = list(dict.fromkeys(point.policy for point in points)), _numbers(labels)
    places = dict(zip(labels, numbers or range(len(labels)), strict=True))
    present = {(point.setting[key], point.policy) for point in points}
    at_label = {label: [policy for policy in policies if (label, policy) in present] for label in labels}

    def position(point: Point) -> float:
        """Return the point's place on the x axis. Policies that share a label stand side by side."""
        label = point.setting[key]
        aside = (at_label[label].index(point.policy) + 0.5) / len(at_label[label]) - 0.5
        return places[label] + (0 if numbers else _SPREAD * aside)

    def draw(axes: Sequence[Axes]) -> None:
        (ax,) = axes
        for k, policy in enumerate(policies):
            at_place = defaultdict(list)
            for point in points:
                if point.policy == policy:
                    at_place[position(point)].append(point)
            style = {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)], "label": policy or None}
            _draw_policy(ax, key, at_place, numbers is not None, style)
        _mark_axis(ax, labels)
        ax.set(xlabel=key, ylabel=measure)

    return render(draw)


def reproduction_numbers(places: Sequence[tuple[str, tuple[float, float, float]]]) -> bytes:
    """Plot each place's reproduction number, given as its median and the ends of its band. The greatest is on top."""
    ordered = sorted(places, key=lambda place: place[1][0])
    medians, lows, highs = zip(*(spread for _, spread in ordered), strict=True)
    rows, step = range(len(ordered)), 1 + len(ordered) // _MOST_PLACES

    def draw(axes: Sequence[Axes]) -> None:
        (ax,) = axes
        ax.axvline(1, color="0.3", linestyle="--", linewidth=1, label="above 1, infections rise")
        ax.hlines(rows, lows, highs, color=COLOURS[0])
        ax.plot(medians, rows, "o", color=COLOURS[0])
        ax.set_yticks(rows[::step], [name[:_LONGEST_LABEL] for name, _ in ordered[::step]])
        ax.set(xlabel="reproduction number", ylim=(-0.7, len(ordered) - 0.3))

    return render(draw, height=1.4 + 0.22 * min(len(ordered), _MOST_PLACES))
