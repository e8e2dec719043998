"""The figures of a run. Each panel can also be drawn into a larger figure."""

from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from popctrl.reporting.plotting import COLOURS, DASHES, band, render
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.run import Run
from popctrl.storage.summary import FigureHints

_MOST_PANELS = 6


def _hints(run: Run) -> FigureHints:
    assert run.results.figures is not None, "advice has a figure of its own"
    return run.results.figures


def _lines(run: Run, comparators: Sequence[str] = ("open_loop",)) -> Iterator[tuple[Trajectory, dict[str, Any]]]:
    """Each trajectory with its style, the main policy first and on top."""
    main = run.results.policy
    for k, name in enumerate(sorted(run.trajectories, key=lambda name: name != main)):
        style = {"color": COLOURS[k % len(COLOURS)], "linewidth": 1.4 if k else 2.2, "zorder": 2 if k else 3}
        yield run.trajectories[name], {"label": name, "linestyle": "-" if k < len(COLOURS) else ":", **style}
    for k, (name, trajectory) in enumerate(run.comparators.items()):
        if name in comparators:
            label = "offline optimum" if name == "open_loop" else f"best {name} in hindsight"
            yield (
                trajectory,
                {"label": label, "color": "0.25", "linestyle": DASHES[k % 4], "linewidth": 1.2, "zorder": 4},
            )


def _ketcheson(run: Run, ax: Axes, name: str) -> None:
    """Ketcheson's (2021) continuous-time optimum, from his published solver, where the run is his problem."""
    if _hints(run).ketcheson and name in ("S", "I", "contact"):
        with files("popctrl.reporting").joinpath("ketcheson.csv").open() as file:
            curve = np.genfromtxt(file, delimiter=",", names=True)
        ax.plot(curve["t"] + 1, curve[name], color=COLOURS[4], linestyle="-.", label="Ketcheson (2021)")


def cost_panel(run: Run, ax: Axes) -> None:
    span = _hints(run).moving_average
    for trajectory, style in _lines(run):
        costs = trajectory.costs.numpy()
        if span > 1:
            costs = costs.cumsum(1)
            costs[:, span:] = costs[:, span:] - costs[:, :-span]
            costs /= np.minimum(np.arange(1, trajectory.steps + 1), span)
        band(ax, costs, **style)
    ax.set(xlabel="step", ylabel="cost" if span == 1 else f"cost, mean of the last {span} steps")


def cumulative_panel(run: Run, ax: Axes) -> None:
    for trajectory, style in _lines(run, list(run.comparators)):
        band(ax, trajectory.costs.cumsum(1).numpy(), **style)
    ax.set(xlabel="step", ylabel="cumulative cost")


def control_panel(run: Run, ax: Axes, name: str) -> None:
    for trajectory, style in _lines(run):
        band(ax, trajectory.controls[..., run.results.control_names.index(name)].numpy(), **style)
    _ketcheson(run, ax, name)
    ax.set(xlabel="step", ylabel=f"control: {name}")


def state_panel(run: Run, ax: Axes, name: str) -> None:
    hints = _hints(run)
    members = [run.results.state_names.index(state) for state in hints.groups.get(name, [name])]
    for trajectory, style in _lines(run):
        band(ax, trajectory.states[..., members].sum(-1).numpy(), **style)
    _ketcheson(run, ax, name)
    if name in hints.capacities:
        ax.axhline(hints.capacities[name], color="black", linestyle=":", linewidth=1.2, label="capacity")
    ax.set(xlabel="step", ylabel=f"{'share' if hints.on_simplex else 'state'}: {name}")


def regret_panel(run: Run, ax: Axes, comparator: str) -> None:
    best = run.comparators[comparator].costs
    for trajectory, style in _lines(run, ()):
        band(ax, (trajectory.costs - best).cumsum(1).numpy(), **style)
    ax.set(xlabel="step", ylabel="regret (a lower bound)", title=f"against the best {comparator} policy")


def ternary_panel(run: Run, ax: Axes) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])
    ax.fill(*corners.T, fill=False, edgecolor="0.5")
    for name, corner, lift in zip(run.results.state_names, corners, (-0.07, -0.07, 0.03), strict=True):
        ax.text(corner[0], corner[1] + lift, name, horizontalalignment="center")
    for trajectory, style in _lines(run, ()):
        ax.plot(*(trajectory.states[0].numpy() @ corners).T, marker="o", markevery=[-1], **style)
    ax.set(aspect="equal", ylim=(-0.1, 0.98), title="the first replicate; a dot marks the last step")
    ax.set_axis_off()


def shown_states(run: Run) -> list[str]:
    """The compartments where states come in groups; at most six, those with a capacity first if some must go."""
    hints = _hints(run)
    names = list(hints.groups or run.results.state_names)
    return names if len(names) <= _MOST_PANELS else list(dict.fromkeys([*hints.capacities, *names]))[:_MOST_PANELS]


def run_figures(run: Run) -> dict[str, bytes]:
    def each(panel: Callable[[Run, Axes, str], None], names: Sequence[str]) -> bytes:
        def draw(axes: Sequence[Axes]) -> None:
            for ax, name in zip(axes, names, strict=True):
                panel(run, ax, name)

        return render(draw, len(names), 2 if len(names) == 4 else 3)

    def costs(axes: Sequence[Axes]) -> None:
        cost_panel(run, axes[0])
        cumulative_panel(run, axes[1])

    pictures = {
        "cost": render(costs, 2),
        "control": each(control_panel, run.results.control_names[:_MOST_PANELS]),
        "population": each(state_panel, shown_states(run)),
    }
    if run.comparators:
        pictures["regret"] = each(regret_panel, list(run.comparators))
    if _hints(run).ternary:
        pictures["ternary"] = render(lambda axes: ternary_panel(run, axes[0]))
    return pictures
