"""Draws bounds, ceilings and final targets in the same way in every figure."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from popctrl.storage.summary import LimitHints

_TARGET_STYLE: dict = {"color": "black", "markersize": 14, "markeredgewidth": 2, "zorder": 5}


def shown_controls(names: Sequence[str], hints: LimitHints) -> list[str]:
    """Return the controls to draw. One that is always 1 minus another is left out."""
    return [name for name in names if name != hints.complement]


def draw_limit(ax: Axes, value: float, label: str = "limit") -> None:
    ax.axhline(value, color="0.75", linewidth=3.5, label=label, zorder=1)


def draw_bounds(ax: Axes, hints: LimitHints, control: str) -> None:
    for bound in hints.bounds.get(control, ()):
        draw_limit(ax, bound)


def draw_target(ax: Axes, hints: LimitHints, state: str, step: int) -> None:
    if ends := hints.targets.get(state):
        ax.plot([step] * len(ends), ends, "_", label="final target", **_TARGET_STYLE)
