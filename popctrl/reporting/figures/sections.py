"""Draws the panels that policies hand to the report: curves, and heatmaps."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke
from matplotlib.ticker import NullFormatter

from popctrl.core.report_section import Axis, Curves, Heatmap
from popctrl.reporting.figures.plotting import COLOURS, DASHES, render
from popctrl.storage.files import slug
from popctrl.storage.run import Run

Panels = Sequence[Curves | Heatmap]
_COLUMNS = 3
_LONG_LABELS = 1e4  # on an axis that reaches so far, matplotlib's usual number of ticks collide


def _draw_curves(ax: Axes, panel: Curves) -> None:
    for k, (name, values) in enumerate(panel.lines.items()):
        # Later curves are dashed, so that they do not hide an equal one below them.
        style: dict[str, Any] = {"color": COLOURS[k % len(COLOURS)], "linestyle": ("-", *DASHES)[k % 5]}
        ax.plot(panel.x.points, np.array(values, float), label=name or None, **style)
    for k, (name, at) in enumerate(panel.marks.items()):
        ax.axvline(at, color="0.4", linestyle=DASHES[k % len(DASHES)], linewidth=1.2, label=name or None)
    ax.set(ylabel=panel.label)


def _edges(axis: Axis) -> np.ndarray:
    """Return the borders of the cells around an axis's points. The outer cells end at their points."""
    points = np.array(axis.points)
    between = np.sqrt(points[1:] * points[:-1]) if axis.scale == "log" else (points[1:] + points[:-1]) / 2
    return np.concatenate([points[:1], between, points[-1:]])


def _colours(panel: Heatmap, alike: Sequence[Heatmap]) -> dict[str, Any]:
    if count := len(panel.categories):
        return {"cmap": ListedColormap((COLOURS * count)[:count]), "vmin": -0.5, "vmax": count - 0.5}
    values = np.concatenate([np.array(each.values, float).ravel() for each in alike])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    return {"cmap": "viridis", "vmin": low, "vmax": high if high > low else low + 1}


def _draw_heatmap(ax: Axes, panel: Heatmap, alike: Sequence[Heatmap], has_key: bool) -> None:
    values = np.array(panel.values, float)
    mesh = ax.pcolormesh(_edges(panel.x), _edges(panel.y), values, rasterized=True, **_colours(panel, alike))
    ax.set(ylabel=panel.y.label, yscale=panel.y.scale, autoscale_on=False)
    ax.set(xlim=(panel.x.points[0], panel.x.points[-1]), ylim=(panel.y.points[0], panel.y.points[-1]))
    ax.grid(False)
    for k, (name, points) in enumerate(panel.paths.items()):
        style: dict[str, Any] = {"color": "black", "path_effects": [withStroke(linewidth=3, foreground="white")]}
        style |= {"marker": "o", "linestyle": ""} if len(points) == 1 else {"linestyle": ("-", *DASHES)[k % 5]}
        ax.plot(*np.array(points).reshape(-1, 2).T, linewidth=1.2, label=name or None, **style)
    if has_key:
        key = ax.figure.colorbar(mesh, ax=ax, label=panel.label)
        if panel.categories:
            key.set_ticks(range(len(panel.categories)), labels=panel.categories)


def _draw(panels: Panels, columns: int, axes: Sequence[Axes]) -> None:
    for k, (ax, panel) in enumerate(zip(axes, panels, strict=True)):
        ax.set(xlabel=panel.x.label, xscale=panel.x.scale, title=panel.title)
        if isinstance(panel, Curves):
            _draw_curves(ax, panel)
        else:
            alike = [each for each in panels if isinstance(each, Heatmap) and each.label == panel.label]
            _draw_heatmap(ax, panel, alike, has_key=panel is alike[-1] or k % columns == columns - 1)
        if panel.x.scale == "linear" and max(map(abs, ax.get_xlim())) >= _LONG_LABELS:
            ax.locator_params("x", nbins=4)
        for axis, name in ((ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale())):
            if name == "log":  # its usual labels are mathtext, which the style turns off
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())


def section_figures(run: Run) -> dict[str, bytes]:
    """Return a figure for each section that has panels, under the name `policy_<name>`."""
    pictures: dict[str, bytes] = {}
    for name, trajectory in run.trajectories.items():
        for section in trajectory.sections:
            if panels := section.panels:
                key = "_".join(["policy", *map(slug, filter(None, [name, section.member]))])
                key += f"_{len(pictures) + 1}" * (key in pictures)
                columns = 2 if len(panels) == 4 else _COLUMNS
                pictures[key] = render(partial(_draw, panels, columns), len(panels), columns)
    return pictures
