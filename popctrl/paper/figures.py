"""Lays out the panels of runs as the paper's figures do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import Tensor

from popctrl.reporting.figures.plotting import COLOURS, render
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


@dataclass(frozen=True)
class Growth:
    title: str
    horizons: Sequence[int]
    regrets: Float[Tensor, "draws horizons"]


def growth(studies: Sequence[Growth]) -> bytes:
    def draw(axes: Sequence[Axes]) -> None:
        for ax, study in zip(axes, studies, strict=True):
            steps, mean = np.array(study.horizons), study.regrets.mean(0).numpy()
            ax.loglog(steps, mean, "o-", color=COLOURS[0], linewidth=2.2, label="mean regret")
            for power, dashes, label in ((0.5, "--", "slope 1/2"), (1, ":", "slope 1")):
                ax.loglog(steps, mean[0] * (steps / steps[0]) ** power, dashes, color="0.25", label=label)
            ax.set_xticks(steps, [f"{step:,}" for step in steps])
            ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
            ax.minorticks_off()
            ax.set(xlabel="horizon T", ylabel="regret", title=study.title)

    return render(draw, len(studies))
