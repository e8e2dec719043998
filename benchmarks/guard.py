"""Regret against the adversary as the horizon grows: python benchmarks/guard.py

It prints the table, and draws it as docs/figures/adversary.png.
"""

import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes

from popctrl import PopctrlWarning, compose
from popctrl.reporting.figures.plotting import COLOURS, render

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "adversary.png"
HORIZONS = [400, 800, 1600, 3200, 6400, 12800]
AIMED = "guarded, with the adversary aimed at it"
STYLES = {
    "planner": {"color": COLOURS[0], "marker": "o"},
    "guarded": {"color": COLOURS[6], "marker": "o", "fillstyle": "none"},
    AIMED: {"color": COLOURS[6], "marker": "x", "linestyle": "--"},
    "gpc_simplex": {"color": COLOURS[1], "marker": "s"},
}


def regrets(horizon: int, aimed: bool) -> dict[str, float]:
    """Against the best constant control."""
    torch.set_num_threads(1)  # for the rehearsal too
    warnings.simplefilter("ignore", PopctrlWarning)
    more = ["cost.against=${policy}", "baselines=[]"] * aimed
    run = compose(["experiment=adversary", f"horizon={horizon}", "comparators=[constant]", *more]).play()
    return {AIMED if aimed else name: found["regret"]["constant"] for name, found in run.summary["policies"].items()}


def draw(curves: dict[str, list[float]], axes: Sequence[Axes]) -> None:
    (ax,) = axes
    for name, values in curves.items():
        ax.loglog(HORIZONS, values, label=name, **STYLES[name])
    ax.set_xticks(HORIZONS, [f"{horizon:,}" for horizon in HORIZONS])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set(xlabel="horizon T", ylabel="regret against the best constant control")


def main() -> None:
    with ProcessPoolExecutor() as pool:
        pending = {T: [pool.submit(regrets, T, aimed) for aimed in (False, True)] for T in reversed(HORIZONS)}
        found = [pending[T][0].result() | pending[T][1].result() for T in HORIZONS]
    curves = {name: [row[name] for row in found] for name in STYLES}
    print(f"| T | {' | '.join(map(str, HORIZONS))} | log-log slope |\n| --- |{' ---: |' * (len(HORIZONS) + 1)}")
    for name, values in curves.items():
        slope = np.polyfit(np.log(HORIZONS), np.log(values), 1)[0]
        print(f"| {name} | {' | '.join(f'{value:.1f}' for value in values)} | {slope:.2f} |")
    FIGURE.write_bytes(render(partial(draw, curves)))


if __name__ == "__main__":
    main()
