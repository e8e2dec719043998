"""The figures of a run. Each panel can also be drawn into a larger figure."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from popctrl.reporting.figures.plotting import (
    COLOURS,
    DASHES,
    band,
    date_axis,
    draw_bounds,
    draw_floor,
    draw_limit,
    draw_target,
    drawn_steps,
    label_choices,
    mark_stops,
    render,
    shown_controls,
)
from popctrl.reporting.figures.sections import section_figures
from popctrl.reporting.tables.cells import marked
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.results.figure_hints import FigureHints
from popctrl.storage.run import Run
from popctrl.tables.durations import Calendar

Panel = Callable[[Run, Axes], None]
_MOST_PANELS = 6
_APART = 0.3  # of the distance between two controls, over which the lines of their choices are spread


def _hints(run: Run) -> FigureHints:
    assert run.results.figures is not None, "advice has a figure of its own"
    return run.results.figures


def _lines(run: Run, comparators: Sequence[str] = ("open_loop",)) -> Iterator[tuple[Trajectory, dict[str, Any]]]:
    """Yield the trajectory and line style of each policy and of these comparators. The main policy is on top."""
    main = run.results.policy
    for k, name in enumerate(sorted(run.trajectories, key=lambda name: name != main)):
        style = {"color": COLOURS[k % len(COLOURS)], "linewidth": 1.4 if k else 2.2, "zorder": 2 if k else 3}
        label = marked(name, run.results.policies[name])
        yield run.trajectories[name], {"label": label, "linestyle": "-" if k < len(COLOURS) else ":", **style}
    for k, (name, trajectory) in enumerate(run.comparators.items()):
        if name in comparators:
            label = "best plan found in hindsight" if name == "open_loop" else f"best {name} in hindsight"
            style = {"color": "0.25", "linestyle": DASHES[k % 4], "linewidth": 1.2, "zorder": 4}
            yield trajectory, {"label": marked(label, run.results.comparators[name]), **style}


def _band(ax: Axes, trajectory: Trajectory, values: np.ndarray, of_states: bool = False, **style: Any) -> None:
    """Draw the values of the steps that count. States are drawn up to the one at the stop."""
    band(ax, values, last=drawn_steps(trajectory, of_states), **style)
    if trajectory.stopping_step is not None and len(values) > 1:
        ax.set_title("means are of the replicates that go on")


def _running_total(ax: Axes, trajectory: Trajectory, values: np.ndarray, **style: Any) -> None:
    """Draw sums over the steps so far. They hold every replicate, and end at the numbers of the tables."""
    band(ax, values.cumsum(1), **style)
    if (last := drawn_steps(trajectory)) is not None:
        mark_stops(ax, values.cumsum(1), last, 1, style["color"])


def _ketcheson(run: Run, ax: Axes, name: str) -> None:
    """Draw Ketcheson's (2021) continuous-time optimum, from his published solver, if the run asked for it."""
    if _hints(run).ketcheson and name in ("S", "I", "prevention", "contact"):
        with files("popctrl.reporting.figures").joinpath("ketcheson.csv").open() as file:
            curve = np.genfromtxt(file, delimiter=",", names=True)
        values = 1 - curve["contact"] if name == "prevention" else curve[name]
        ax.plot(curve["t"] + 1, values, color=COLOURS[4], linestyle="-.", label="Ketcheson (2021)")


def _cost_label(run: Run) -> str:
    return "discounted cost" if _hints(run).discounted else "cost"


def cost_panel(run: Run, ax: Axes) -> None:
    span = _hints(run).moving_average
    for trajectory, style in _lines(run):
        costs = trajectory.costs.numpy()
        if span > 1:
            costs = costs.cumsum(1)
            costs[:, span:] = costs[:, span:] - costs[:, :-span]
            costs /= np.minimum(np.arange(1, trajectory.steps + 1), span)
        _band(ax, trajectory, costs, **style)
    ax.set(xlabel="step", ylabel=_cost_label(run) + f", mean of the last {span} steps" * (span > 1))
    if closing := _hints(run).closing:
        ax.set_title(f"the last step includes {closing}\n{ax.get_title()}".strip())


def cumulative_panel(run: Run, ax: Axes) -> None:
    for trajectory, style in _lines(run, list(run.comparators)):
        _running_total(ax, trajectory, trajectory.costs.numpy(), **style)
    ax.set(xlabel="step", ylabel=f"cumulative {_cost_label(run)}")


def control_panel(run: Run, ax: Axes, name: str) -> None:
    for trajectory, style in _lines(run):
        _band(
            ax,
            trajectory,
            trajectory.controls[..., run.results.control_names.index(name)].numpy(),
            as_steps=True,
            **style,
        )
    _ketcheson(run, ax, name)
    draw_bounds(ax, _hints(run).limits, name)
    ax.set(xlabel="step", ylabel=f"control: {name}")


def choice_panel(run: Run, ax: Axes) -> None:
    """Draw which control acts at each step of the first replicate. Each line is set a little apart from the others."""
    lines = list(_lines(run))
    for k, (trajectory, style) in enumerate(lines):
        chosen, last = trajectory.controls[:1].argmax(-1).numpy(), drawn_steps(trajectory, False)
        band(ax, chosen + _APART * k / len(lines), as_steps=True, last=None if last is None else last[:1], **style)
    label_choices(ax, run.results.control_names)
    ax.set(xlabel="step", ylabel="control" + ", in the first replicate" * (run.results.replicates > 1))


def _picks_one_of_several(run: Run) -> bool:
    """Return whether every line has just one of three or more controls at each step, and always at one strength."""
    controls = [trajectory.controls for trajectory, _ in _lines(run)]
    is_single = all(((u > 0).sum(-1) == 1).all() and (u.amax(-1) == u.max()).all() for u in controls)
    return is_single and len(run.results.control_names) > 2


def effort_panel(run: Run, ax: Axes) -> None:
    hints = _hints(run).limits
    for trajectory, style in _lines(run):
        _band(ax, trajectory, (trajectory.controls.abs().numpy() @ hints.effort).cumsum(1), **style)
    draw_limit(ax, hints.budget or 0)
    ax.set(xlabel="step", ylabel="budget spent")


def state_panel(run: Run, ax: Axes, name: str) -> None:
    """Draw a state, a group of states or an observable."""
    hints, is_observable = _hints(run), name in run.results.observable_names
    members = [] if is_observable else list(map(run.results.state_names.index, hints.groups.get(name, [name])))
    for trajectory, style in _lines(run):
        values = trajectory.observables[name] if is_observable else trajectory.states[..., members].sum(-1)
        _band(ax, trajectory, values.where(values.isfinite(), np.nan).numpy(), of_states=True, **style)
    _ketcheson(run, ax, name)
    if name in hints.capacities:
        draw_limit(ax, hints.capacities[name], "capacity")
    stopping = run.results.policies[run.results.policy].stopping
    draw_floor(ax, hints.limits, name)
    draw_target(ax, hints.limits, name, round((stopping and stopping.step) or run.results.horizon + 1))
    kind = "observable" if is_observable else "share" if hints.on_simplex else "state"
    ax.set(xlabel="step", ylabel=f"{kind}: {name}")


def regret_panel(run: Run, ax: Axes, comparator: str) -> None:
    """Draw the regret of each policy that keeps the limits. As in the tables, the others have none."""
    best, title = run.comparators[comparator].costs, f"against the best {comparator} policy"
    fair = [run.trajectories[name] for name, entry in run.results.policies.items() if entry.keeps_limits]
    for trajectory, style in _lines(run, ()):
        if any(trajectory is each for each in fair):
            _running_total(ax, trajectory, (trajectory.costs - best).numpy(), **style)
    title += "\npolicies that break limits are left out" * (len(fair) < len(run.trajectories))
    ax.set(xlabel="step", ylabel="regret (a lower bound)", title=title)


def ternary_panel(run: Run, ax: Axes) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])
    ax.fill(*corners.T, fill=False, edgecolor="0.5")
    for name, corner, lift in zip(run.results.state_names, corners, (-0.07, -0.07, 0.03), strict=True):
        ax.text(corner[0], corner[1] + lift, name, horizontalalignment="center")
    for trajectory, style in _lines(run, ()):
        path = trajectory.states[0].numpy() @ corners
        # Shocks make a path cross itself again and again, so the lines are thin, and every dot lies above them all.
        thin: dict[str, Any] = {"linewidth": 0.45 * style["linewidth"], "alpha": 0.6, "label": None}
        ax.plot(*path.T, **style | thin)
        ax.plot(*path[-1], marker="o", markersize=8, markeredgecolor="black", **style | {"zorder": style["zorder"] + 3})
    ax.set(aspect="equal", ylim=(-0.1, 0.98), title="the first replicate; a dot marks the last step")
    ax.set_axis_off()


def shown_states(run: Run) -> list[str]:
    """Return what to draw: the states, or the compartments if states come in groups, and then the observables.

    Every state with a limit is among them. If there are too many, they and the first observables are kept.
    """
    hints, observables = _hints(run), run.results.observable_names
    limited = [*hints.capacities, *hints.limits.floors, *hints.limits.targets]
    names = list(dict.fromkeys([*(hints.groups or run.results.state_names), *observables, *limited]))
    preferred = dict.fromkeys([*limited, *observables[: _MOST_PANELS // 2], *names])
    return names if len(names) <= _MOST_PANELS else list(preferred)[:_MOST_PANELS]


def control_panels(run: Run) -> list[Panel]:
    hints = _hints(run).limits
    names = shown_controls(run.results.control_names, hints)[:_MOST_PANELS]
    panels: list[Panel] = [partial(control_panel, name=name) for name in names]
    panels = [choice_panel] if _picks_one_of_several(run) else panels
    return panels + [effort_panel] * (hints.budget is not None)


def side_by_side(run: Run, panels: Sequence[Panel]) -> bytes:
    dates = _hints(run).dates
    calendar = None if dates is None else Calendar.dated(dates.first, dates.step)

    def draw(axes: Sequence[Axes]) -> None:
        for ax, panel in zip(axes, panels, strict=True):
            panel(run, ax)
            if calendar is not None and ax.get_xlabel() == "step":
                date_axis(ax, calendar, zero=1)

    return render(draw, len(panels), 2 if len(panels) == 4 else 3)


def overview(run: Run) -> bytes:
    """Draw the cumulative cost, the first controls and the first states in one figure."""
    states: list[Panel] = [partial(state_panel, name=name) for name in shown_states(run)]
    controls = control_panels(run)[: max(2, _MOST_PANELS - 1 - len(states))]
    panels: list[Panel] = [cumulative_panel, *controls, *states]
    return side_by_side(run, panels[:_MOST_PANELS])


def run_figures(run: Run) -> dict[str, bytes]:
    has_regret = any(entry.keeps_limits for entry in run.results.policies.values())
    panels: dict[str, Sequence[Panel]] = {
        "cost": [cost_panel, cumulative_panel],
        "control": control_panels(run),
        "population": [partial(state_panel, name=name) for name in shown_states(run)],
        "regret": [partial(regret_panel, comparator=name) for name in run.results.feasible_comparators if has_regret],
        "ternary": [ternary_panel] * _hints(run).ternary,
    }
    return {name: side_by_side(run, each) for name, each in panels.items() if each} | section_figures(run)
