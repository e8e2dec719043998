"""The style and the drawing routines that all figures share. They change no global state of matplotlib."""

import io
import warnings
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from popctrl.core.progress import Stage, during
from popctrl.reporting.figures.blanks import blank_figure
from popctrl.reporting.figures.formats import VECTOR_FORMATS, Picture
from popctrl.reporting.figures.layout_cache import measure_once
from popctrl.storage.results.figure_hints import LimitHints
from popctrl.tables.durations import Calendar

if TYPE_CHECKING:  # a sweep's figures do not load torch
    from popctrl.simulation.trajectory import Trajectory

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
BOUND_COLOUR = "#B3261E"  # of a ceiling or a floor in the figures of advice, where grey is taken by the bands
MARKERS = "os^Dv"
DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_KEY_INCHES, _LETTER_INCHES = 0.6, 0.07  # about what an entry of the legend takes
_UNLABELLED = ("_child", "_nolegend_")  # what matplotlib calls lines that were given no name
_OF_REPLICATES = "middle 80% of replicates"
_MOST_CROSSES = 100
_DATED_POINTS = 200  # dates are computed at this many steps of an axis, and interpolated between them

_TARGET_STYLE: dict = {"color": "black", "markersize": 14, "markeredgewidth": 2, "zorder": 5}
_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's names are text, dollar signs and all
    "pdf.fonttype": 42,  # TrueType, as publishers refuse matplotlib's usual Type 3 fonts
    "svg.hashsalt": "popctrl",
}
_UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}  # equal figures give equal files


def render(
    draw: Callable[[Sequence[Axes]], None], panels: int = 1, columns: int = 3, height: float | None = None
) -> Picture:
    """Return a picture of a grid of panels, which `draw` fills, above one legend for them all.

    `draw` is called again for each of the formats that `formats.drawing_as` has asked for.
    """
    columns = min(columns, panels)
    rows = -(-panels // columns)
    width = 6.4 if columns == 1 else 4.2 * columns

    def drawn() -> Figure:
        figure = blank_figure((width, height or (3.6 if columns == 1 else 3.0) * rows + 0.6), rows, columns, panels)
        draw(figure.axes)
        for ax in figure.axes:
            if ax.get_xlabel() == "step" and ax.get_xscale() == "linear":
                ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
        entries = {str(line.get_label()): line for ax in figure.axes for line in ax.lines}
        entries = {label: line for label, line in entries.items() if not label.startswith(_UNLABELLED)}
        if _OF_REPLICATES in entries:  # it belongs to all the lines, so it follows them
            entries[_OF_REPLICATES] = entries.pop(_OF_REPLICATES)
        if entries:
            column = max(2.0, _KEY_INCHES + _LETTER_INCHES * max(map(len, entries)))
            across = max(1, int(width / column))
            figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=across)
        return figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), during(Stage("drawing a figure")):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture = Picture(_as_png(drawn()))
        picture.vectors = {name: _as_vector(drawn(), name) for name in VECTOR_FORMATS.get()}
    return picture


def _as_png(figure: Figure) -> bytes:
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    measure_once(figure)
    canvas.print_png(buffer, pil_kwargs={"compress_level": 3})  # `savefig` would draw it twice
    return buffer.getvalue()


def _as_vector(figure: Figure, name: str) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=name, metadata=_UNDATED[name])
    return buffer.getvalue()


def date_axis(ax: Axes, calendar: Calendar, zero: int = 0) -> None:
    """Mark an axis of steps with dates, after all is drawn on it. The calendar's first date stands at `zero`."""
    from matplotlib import dates

    steps = np.unique(np.linspace(*ax.get_xlim(), _DATED_POINTS).round().astype(int))
    steps = np.concatenate([[steps[0] - 1], steps, [steps[-1] + 1]])
    try:
        days = dates.date2num([calendar.time_at(int(step) - zero) for step in steps])
    except (OverflowError, ValueError):  # beyond the year 9999
        return
    first, last = dates.num2date(np.interp(ax.get_xlim(), steps, days))
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ticks = [tick for tick in locator.tick_values(first, last) if dates.date2num(first) <= tick <= dates.date2num(last)]
    formatter = dates.ConciseDateFormatter(locator)
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    ax.set_xticks(np.interp(ticks, days, steps), formatter.format_ticks(ticks))
    drawn = np.clip(ax.dataLim.intervalx, *ax.get_xlim())  # the margins may reach into another year
    years = dict.fromkeys(str(moment.year) for moment in dates.num2date(np.interp(drawn, steps, days)))
    ax.set_xlabel(f"date ({' to '.join(years)})" if last - first > timedelta(3) else f"time, from {first:%Y-%m-%d}")


def band(
    ax: Axes,
    values: Float[np.ndarray, "replicates steps"],
    first: int = 1,
    as_steps: bool = False,
    last: Float[np.ndarray, " replicates"] | None = None,
    **style: Any,
) -> None:
    """Draw the mean over replicates, within a band from their 10th to their 90th percentile.

    With `as_steps`, each value is held until the next step, as a control is. `last` is the number of values that
    count in each replicate, or infinity. Only those are drawn, and a cross marks the last.
    """
    if as_steps:
        values, style = np.concatenate([values, values[:, -1:]], 1), style | {"drawstyle": "steps-post"}
    if last is not None:
        last = last + as_steps
        values = values[:, : int(min(last.max(), values.shape[1]))]
        if as_steps:  # a control stands to the end of its step
            values = np.take_along_axis(
                values, np.minimum(np.arange(values.shape[1]), last[:, None] - 2).astype(int), 1
            )
        mark_stops(ax, values, last, first, style["color"])
    kept = np.unique(np.linspace(0, values.shape[1] - 1, min(values.shape[1], 4000)).round().astype(int))
    steps, values = kept + first, values[:, kept]
    counts = True if last is None else kept < last[:, None]
    ax.plot(steps, values.mean(0, where=counts), marker="o" if len(kept) == 1 else "", **style)
    if len(values) > 1:
        percentile = np.percentile if last is None else np.nanpercentile
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an observable may be NaN in all
            low, high = percentile(np.where(counts, values, np.nan), [10, 90], axis=0)
        ax.fill_between(
            steps, low, high, step="post" if as_steps else None, color=style["color"], alpha=0.15, linewidth=0
        )
        ax.plot([], [], color="black", alpha=0.15, linewidth=8, label=_OF_REPLICATES)


def drawn_steps(trajectory: "Trajectory", of_states: bool = False) -> Float[np.ndarray, " replicates"] | None:
    """Return the `last` of `band` for a trajectory: the steps before its stop. States include that of the stop."""
    return None if trajectory.stopping_step is None else trajectory.stopping_step.numpy() - (not of_states)


def mark_stops(
    ax: Axes,
    values: Float[np.ndarray, "replicates steps"],
    last: Float[np.ndarray, " replicates"],
    first: int,
    colour: str,
) -> None:
    """Draw a cross at the value number `last` of each replicate that has stopped, or of the first hundred."""
    rows = np.flatnonzero(np.isfinite(last))[:_MOST_CROSSES]
    if len(rows):
        at = np.minimum(last[rows], values.shape[1]).astype(int) - 1
        size, alpha = (8, 1) if len(values) == 1 else (4, 0.6)
        ax.plot(
            at + first,
            values[rows, at],
            "x",
            color=colour,
            markersize=size,
            markeredgewidth=size / 4,
            alpha=alpha,
            zorder=5,
        )
        ax.plot([], [], "x", color="black", label="stop" if len(values) == 1 else "a replicate's stop")


def fan(ax: Axes, steps: Float[np.ndarray, " n"], bands: Float[np.ndarray, "5 n"], label: str, colour: str) -> None:
    """Draw a fan chart: the median of five quantiles, within its 50% and 95% bands."""
    for inner, shade in ((0, 0.13), (1, 0.25)):
        ax.fill_between(steps, bands[inner], bands[-1 - inner], color=colour, alpha=shade, linewidth=0)
        ax.plot([], [], color="black", alpha=shade, linewidth=8, label=("95% band", "50% band")[inner])
    ax.plot(steps, bands[2], color=colour, label=label, marker="o" if len(steps) == 1 else "")


def shown_controls(names: Sequence[str], hints: LimitHints) -> list[str]:
    """Return the controls to draw. One that is always 1 minus another is left out."""
    return [name for name in names if name != hints.complement]


def label_choices(ax: Axes, names: Sequence[str]) -> None:
    """Give the vertical axis a row for each control, with the first on top."""
    ax.set_yticks(range(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)


def draw_limit(ax: Axes, value: float, label: str = "limit") -> None:
    ax.axhline(value, color="0.75", linewidth=3.5, label=label, zorder=1)


def draw_bounds(ax: Axes, hints: LimitHints, control: str) -> None:
    for bound in hints.bounds.get(control, ()):
        draw_limit(ax, bound)


def draw_floor(ax: Axes, hints: LimitHints, state: str) -> None:
    if state in hints.floors:
        ax.axhline(hints.floors[state], color="0.75", linewidth=3.5, linestyle=(0, (2, 1)), label="floor", zorder=1)


def draw_target(ax: Axes, hints: LimitHints, state: str, step: int) -> None:
    if ends := hints.targets.get(state):
        ax.plot([step] * len(ends), ends, "_", label="final target", **_TARGET_STYLE)
