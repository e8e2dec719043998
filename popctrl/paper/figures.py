"""Lays out the panels of runs as the paper's figures do."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

from matplotlib.axes import Axes

from popctrl.reporting.figures.plotting import render
from popctrl.reporting.figures.run import Panel, control_panel, cost_panel, cumulative_panel, state_panel, ternary_panel
from popctrl.storage.run import Run

_CONTACT = partial(control_panel, name="contact")


def _row_for_each(runs: Mapping[str, Run], *panels: Panel) -> bytes:
    """Draw the panels for each run, three abreast, under the run's title."""

    def draw(axes: Sequence[Axes]) -> None:
        for ax, (run, panel) in zip(axes, product(runs.values(), panels), strict=True):
            panel(run, ax)
        for ax, title in zip(axes[1 :: len(panels)], runs, strict=True):
            ax.set_title(title)

    return render(draw, len(runs) * len(panels))


def epidemics(runs: Mapping[str, Run]) -> bytes:
    return _row_for_each(runs, cost_panel, cumulative_panel, _CONTACT)


def hospitals(runs: Mapping[str, Run]) -> bytes:
    return _row_for_each(runs, partial(state_panel, name="S"), partial(state_panel, name="I"), _CONTACT)


def game(run: Run) -> bytes:
    shares = [partial(state_panel, name=name) for name in run.results.state_names]
    return _row_for_each({"": run}, cost_panel, cumulative_panel, ternary_panel, *shares)
