"""The figures of a fit and of advice."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from popctrl.data.advice import Advice
from popctrl.data.fitting import Fit
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.reporting.limits import draw_bounds, draw_limit, draw_target, shown_controls
from popctrl.reporting.plotting import COLOURS, band, render
from popctrl.storage.summary import LimitHints


def fit_figure(result: Fit, records: Records) -> bytes:
    """The observed states above, and their residuals below."""
    shown = np.flatnonzero(records.values.isfinite().any(0))[:6]
    unit = "count" if records.are_counts else "share" if records.on_simplex else "value"

    def draw(axes: Sequence[Axes]) -> None:
        for index, top, bottom in zip(shown, axes, axes[len(shown) :], strict=False):
            name, seen, expected = (
                result.dynamics.state_names[index],
                records.values[:, index],
                result.expected[:, index],
            )
            top.plot(seen, "o", color=COLOURS[6], markersize=3.5, label="observed")
            top.plot(expected, color=COLOURS[0], linewidth=2, label="fitted")
            bottom.plot(seen - expected, "o", color=COLOURS[3], markersize=3.5)
            bottom.axhline(0, color="0.4", linewidth=1)
            top.set(xlabel=f"steps since {records.times[0]}", ylabel=f"{unit}: {name}")
            bottom.set(xlabel=f"steps since {records.times[0]}", ylabel=f"observed - fitted: {name}")

    return render(draw, 2 * len(shown), max(len(shown), 2))


def advice_figure(
    advice: Advice, dynamics: Dynamics, today: str, ceilings: dict[str, float], limits: LimitHints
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
        (recorded, -advice.history.steps, "recorded", COLOURS[6]),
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
            ax.set(xlabel=f"steps after {today}", ylabel=f"{kind}: {name}")

    return render(draw, len(panels), 2 if len(panels) == 4 else 3)
