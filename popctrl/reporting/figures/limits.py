"""Limits, as every figure draws them."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from popctrl.storage.summary import LimitHints


def shown_controls(names: Sequence[str], hints: LimitHints) -> list[str]:
    """Without one that is one minus another."""
    return [name for name in names if name != hints.complement]


def draw_limit(ax: Axes, value: float, label: str = "limit") -> None:
    ax.axhline(value, color="0.75", linewidth=3.5, label=label, zorder=1)


def draw_bounds(ax: Axes, hints: LimitHints, control: str) -> None:
    for bound in hints.bounds.get(control, ()):
        draw_limit(ax, bound)


def draw_target(ax: Axes, hints: LimitHints, state: str, step: int) -> None:
    if ends := hints.targets.get(state):
        ax.plot(
            [step] * len(ends),
            ends,
            "_",
            color="black",
            markersize=14,
            markeredgewidth=2,
            label="final target",
            zorder=5,
        )
