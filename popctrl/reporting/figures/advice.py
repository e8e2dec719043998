"""The figures of advice."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import cycle

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from popctrl.core.shapes import Controls
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import OutputMap
from popctrl.forecasting.advice.courses import Advice
from popctrl.forecasting.advice.filtered_estimates import FilteredEstimates
from popctrl.forecasting.advice.names import ADVISED, DOING_NOTHING, KEEPING, REPRODUCTION
from popctrl.forecasting.advice.projection import EnsembleProjection, bands_of
from popctrl.reporting.advice.wording import rounded
from popctrl.reporting.courses import course_label
from popctrl.reporting.figures.plotting import (
    BOUND_COLOUR,
    COLOURS,
    band,
    draw_bounds,
    draw_target,
    drawn_steps,
    fan,
    label_choices,
    mark_stops,
    render,
    shown_controls,
)
from popctrl.reporting.figures.records import time_axis
from popctrl.reporting.tables.advice import duration
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.results.figure_hints import LimitHints

_COURSES = {
    ADVISED: ("projected, as advised", COLOURS[0]),
    KEEPING: ("keeping today's measures", COLOURS[2]),
    DOING_NOTHING: ("doing nothing", COLOURS[1]),
}
_OF_ALTERNATIVES = ("#6F4E9C", COLOURS[4], "#8C6D31", COLOURS[5], COLOURS[3], "#7F7F7F")
_PAST = COLOURS[6]
_MOST_PANELS = 6
_MOST_CEILINGS = 3  # a panel's greatest height, in ceilings, lest another course dwarf the advised one
_FIRST_DATES = 10  # the estimates of so many dates are mostly the prior
_MOST_HEIGHT = 2  # of a parameter's panel, in its later bands' heights, lest the prior's width dwarf them
_MOST_PAST = 2  # the longest past that is drawn beside a projection with bands, in horizons


def course_styles(courses: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Return the label and the colour of each course."""
    colours = cycle(_OF_ALTERNATIVES)
    return {name: _COURSES.get(name) or (course_label(name), next(colours)) for name in courses}


def projection_figure(
    advice: Advice,
    outputs: OutputMap,
    dynamics: Dynamics,
    records: Records,
    ceilings: Mapping[str, float],
    limits: LimitHints,
    in_people: Collection[str] = (),
) -> bytes:
    """Draw the `outputs` and the controls, past and projected, with today at step 0.

    The outputs are the states and then further quantities. If there are too many, those with a limit are kept first,
    and single states last. Those that are named in `in_people` are marked in people.
    """
    names, past, horizon = list(outputs.names), advice.history.steps, advice.projection.steps
    bounded = {*ceilings, *limits.floors}
    ranked = sorted(names, key=lambda n: (n not in bounded, n not in limits.targets, n in dynamics.state_names))
    states = sorted(ranked[:_MOST_PANELS], key=names.index)
    has_tiers = advice.limits is not None and advice.limits.one_of and not advice.limits.levels
    controls = [] if has_tiers else shown_controls(dynamics.control_names, limits)[:3]
    shown = past if advice.retrospect is None else min(past, _MOST_PAST * horizon)
    styles = course_styles(advice.courses)
    so_far = "recorded" if advice.retrospect is None else "estimated at the time"

    def values(run: Trajectory, name: str) -> Float[np.ndarray, "1 steps"]:
        return outputs(run.states)[..., names.index(name)].numpy()

    def bands(found: FilteredEstimates | EnsembleProjection, name: str) -> Float[np.ndarray, "bands steps"]:
        return bands_of(found, outputs, name).numpy()

    def draw_state(ax: Axes, name: str) -> None:
        if advice.retrospect is None:
            # The record's last row is the projection's first state.
            recorded = np.concatenate([values(advice.history, name), values(advice.projection, name)[:, :1]], 1)
            band(ax, recorded, -past, label=so_far, color=_PAST)
        else:
            steps = np.array(advice.retrospect.rows) - past
            fan(ax, steps[steps >= -shown], bands(advice.retrospect, name)[:, steps >= -shown], so_far, _PAST)
        for course, run in advice.courses.items():
            (label, colour), last = styles[course], drawn_steps(run, of_states=True)
            if course in advice.prospects:
                drawn = bands(advice.prospects[course], name)[:, : None if last is None else int(min(*last, horizon))]
                fan(ax, np.arange(drawn.shape[1]), drawn, label, colour)
                if last is not None:
                    mark_stops(ax, drawn[2:3], last, 0, colour)
            else:
                band(ax, values(run, name), 0, last=last, label=label, color=colour)

    def draw(axes: Sequence[Axes]) -> None:
        for ax, name in zip(axes, states, strict=False):
            draw_state(ax, name)
            if name in limits.floors:
                _draw_threshold(ax, limits.floors[name], "floor", "--")
            draw_target(ax, limits, name, horizon)
            if name in ceilings:
                _draw_threshold(ax, ceilings[name], "ceiling")
                if advice.prospects and name in outputs.shares:
                    advised = float(bands(advice.prospects[ADVISED], name).max())
                    so_far_peak = float(values(advice.history, name)[0, past - shown :].max())
                    ax.set_ylim(0, min(ax.get_ylim()[1], max(_MOST_CEILINGS * ceilings[name], advised, so_far_peak)))
            kind = "share" if name in outputs.shares else "state" if name in dynamics.state_names else "observable"
            if name in in_people and records.population is not None:
                kind = "people"
                _mark_in_people(ax, records.population)
            ax.set_ylabel(f"{kind}: {name}")
        for ax, name in zip(axes[len(states) :], controls, strict=False):
            index = dynamics.control_names.index(name)
            band(ax, advice.history.controls[:, past - shown :, index].numpy(), -shown, True, color=_PAST)
            for course, run in advice.courses.items():
                band(ax, run.controls[..., index].numpy(), 0, True, drawn_steps(run), color=styles[course][1])
            draw_bounds(ax, limits, name)
            ax.set_ylabel(f"control: {name}")
        if has_tiers:
            _draw_tiers(axes[-1], advice, dynamics.control_names, shown)
        for ax in axes:
            time_axis(ax, records, past)

    panels = len(states) + len(controls) + has_tiers
    return render(draw, panels, 2 if panels == 4 else 3)


def _draw_threshold(ax: Axes, level: float, label: str, dashes: str = "-") -> None:
    """Draw a level as a thin red line. The thick grey line of a run's limits would look like a band here."""
    ax.axhline(level, color=BOUND_COLOUR, linewidth=1.4, linestyle=dashes, label=label, zorder=3)


def _mark_in_people(ax: Axes, population: float) -> None:
    """Mark an axis of shares at round numbers of people, after all is drawn on it."""
    low, high = (population * end for end in ax.get_ylim())
    ticks = [tick for tick in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    ax.set_yticks([tick / population for tick in ticks], [rounded(tick, 9) for tick in ticks])


def _draw_tiers(ax: Axes, advice: Advice, names: Sequence[str], shown: int) -> None:
    """Draw which control acts at each step, with `shown` steps of the past. A gap is a step with several, or none."""

    def places(controls: Controls) -> Float[np.ndarray, "1 steps"]:
        return np.where((controls > 0).sum(-1) == 1, controls.argmax(-1), np.nan)

    band(ax, places(advice.history.controls[:, advice.history.steps - shown :]), -shown, True, color=_PAST)
    for course, run in reversed(advice.courses.items()):  # the advised course lies on top
        band(
            ax,
            places(run.controls),
            0,
            True,
            color=course_styles(advice.courses)[course][1],
            linewidth=1.5 + (course == ADVISED),
        )
    label_choices(ax, names)
    ax.set_ylabel("tier")


def parameters_figure(filtered: FilteredEstimates, records: Records) -> bytes:
    """Draw the filtered estimates of the parameters. The first row holds only the prior, and is left out."""
    shown = list(filtered.parameters.items())[-_MOST_PANELS:]

    def draw(axes: Sequence[Axes]) -> None:
        for ax, (name, bands) in zip(axes, shown, strict=True):
            fan(ax, np.array(filtered.rows[1:]), bands[:, 1:].numpy(), "estimated at the time", _PAST)
            later = bands[:, min(len(filtered.rows) // 3, _FIRST_DATES) :]
            if later.min() > 0 and ax.get_ylim()[1] > _MOST_HEIGHT * later.max():
                ax.set_ylim(0, _MOST_HEIGHT * float(later.max()))
            ax.set_ylabel(name)
            if name == REPRODUCTION:
                _draw_threshold(ax, 1, "cases neither rise nor fall")
                if filtered.infectious_steps is not None:
                    ax.set_ylabel(f"{name},\nif infectious for {duration(filtered.infectious_steps, records.step)}")
            time_axis(ax, records, 0)

    return render(draw, len(shown), 2)
