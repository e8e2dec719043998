"""The panels of runs, laid out as in the paper."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from torch import Tensor

from popctrl.reporting.figures.plotting import COLOURS, render
from popctrl.reporting.figures.run import control_panel, cost_panel, cumulative_panel, state_panel, ternary_panel
from popctrl.storage.run import Run


def epidemics(runs: Mapping[str, Run]) -> bytes:
    def draw(axes: Sequence[Axes]) -> None:
        for row, (title, run) in enumerate(runs.items()):
            cost_panel(run, axes[3 * row])
            cumulative_panel(run, axes[3 * row + 1])
            control_panel(run, axes[3 * row + 2], "contact")
            axes[3 * row + 1].set_title(title)

    return render(draw, 3 * len(runs))


def hospitals(runs: Mapping[str, Run]) -> bytes:
    def draw(axes: Sequence[Axes]) -> None:
        for row, (title, run) in enumerate(runs.items()):
            state_panel(run, axes[3 * row], "S")
            state_panel(run, axes[3 * row + 1], "I")
            control_panel(run, axes[3 * row + 2], "contact")
            axes[3 * row + 1].set_title(title)

    return render(draw, 3 * len(runs))


def game(run: Run) -> bytes:
    def draw(axes: Sequence[Axes]) -> None:
        cost_panel(run, axes[0])
        cumulative_panel(run, axes[1])
        ternary_panel(run, axes[2])
        for ax, name in zip(axes[3:], run.results.state_names, strict=True):
            state_panel(run, ax, name)

    return render(draw, 6)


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
