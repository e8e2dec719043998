"""The model's steps, laid over the times of the main table."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.validate import MAX_HORIZON
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.fitted import fitted_step, require_step
from popctrl.tables.durations import Calendar, Duration, Moment, label, month_numbers, months_after, place_of
from popctrl.tables.periods import Periods, Places, common_measure, duration_of
from popctrl.tables.timeline import Timeline

_MOST_STEPS_A_ROW = 1000
_ON_A_STEP = 0.01  # of a step or a tick, whichever is shorter


@dataclass(frozen=True)
class Step:
    """`length` is in the time column's places, or in months where `duration` is. `reason` says where it came from."""

    duration: Duration | None
    length: float
    reason: str
    by_month: bool = False


def choose_step(dynamics: Dynamics, given: object, timeline: Timeline, periods: Periods, has_arrivals: bool) -> Step:
    """The one that was given, or else the fitted model's, or else the rows' own."""
    own, rows = fitted_step(dynamics), _step_of_rows(timeline, periods, has_arrivals)
    if given is not None:
        step = _laid(Duration.of("step", given), timeline, periods, "as given")
    elif own is None:
        return rows
    elif own.scale == "numbers" and (timeline.is_dated or timeline.unit is not None):
        warn(f"the model was fitted to times with no unit. Its step is taken to be {rows.duration}; check that.")
        return rows
    else:
        step = _laid(own, timeline, periods, "as the model was fitted")
    require_step(dynamics, str(step.duration))
    return step


def _step_of_rows(timeline: Timeline, periods: Periods, has_arrivals: bool) -> Step:
    reason = "from the rows' spacing; else set data.step"
    if timeline.column is None:
        return Step(None, 1.0, "a row each")
    if periods.are_months:
        length = common_measure(np.diff(month_numbers(timeline.moments)))
        return Step(Duration(length, "months"), length, reason, by_month=True)
    lengths = np.diff(periods.stamps)
    if has_arrivals or timeline.lasts is not None or not len(lengths):
        lengths = np.concatenate([lengths, periods.ends - periods.begins])
    length = common_measure(lengths)
    return Step(duration_of(length, timeline), length, reason)


def _laid(wanted: Duration, timeline: Timeline, periods: Periods, reason: str) -> Step:
    if timeline.is_dated and wanted.scale == "numbers":
        raise SettingError("step", f"the times are dates, so the step needs a unit, as in {wanted}d or 1w.")
    if timeline.is_dated and wanted.scale == "months":
        if wanted.amount % 1 or not (periods.are_months or len(timeline.moments) == 1):
            raise SettingError("step", f"is {wanted}, which needs whole months and monthly rows. Try 4w or 30d.")
        return Step(wanted, wanted.amount, reason, by_month=True)
    if timeline.is_dated:
        return Step(wanted, wanted.amount, reason)
    if wanted.scale == "numbers":
        return Step(duration_of(wanted.amount, timeline), wanted.amount, reason)
    if timeline.unit is None:
        return Step(wanted, 1.0, f"{reason}; the table's times have no unit, and are taken to count such steps")
    if timeline.unit.scale != wanted.scale:
        raise SettingError(
            "step",
            f"is {wanted}, and the rows count {timeline.unit}. Give the step as a number of those, such as 1/30.",
        )
    return Step(wanted, wanted.amount / timeline.unit.amount, reason)


@dataclass(frozen=True)
class Steps:
    """Row 0 of the record lies at the place `origin`.

    A state is that at the end of the day, week or month whose beginning is its place, and `lead` is the time between
    the two. Both are in the unit of the step's length.
    """

    step: Step
    origin: float
    rows: int
    lead: float
    tolerance: float
    first: Moment

    @classmethod
    def over(cls, step: Step, timeline: Timeline, periods: Periods, has_levels: bool, begin: float) -> "Steps":
        """Levels start the model at their first row. Without any it starts at `begin`, where the first count does."""
        is_ending = periods.end_at_their_stamps and not step.by_month
        lead = periods.tick if is_ending else step.length * (periods.are_named or step.by_month or not has_levels)
        stamps = _scaled(periods.stamps, step, whole_months=True)
        origin = stamps[0] if has_levels else _scaled(np.array([begin]), step, whole_months=True)[0] - lead
        last = stamps[-1]
        if not has_levels or periods.are_named:
            last = _scaled(periods.ends[-1:], step, whole_months=True)[0] - lead
        tolerance = _ON_A_STEP * (1 if step.by_month else min(1, periods.tick / step.length))
        rows = max(0, math.floor((last - origin) / step.length + tolerance)) + 1
        if rows > min(MAX_HORIZON, _MOST_STEPS_A_ROW * len(stamps)):
            raise SettingError(
                "step",
                f"{len(stamps):,} rows would span {rows:,} steps of {step.duration}. Is a time mistyped? The rows "
                f"run from {label(timeline.moments[0])} to {label(timeline.moments[-1])}. Or set a longer data.step.",
            )
        first = timeline.moments[0]
        if isinstance(first, datetime) and step.by_month:
            first = months_after(first, round(origin - stamps[0]))
        elif isinstance(first, datetime):
            first += timedelta(seconds=round((origin - stamps[0]) * timedelta(1).total_seconds()))
        else:
            first = origin
        return cls(step, origin, rows, lead, tolerance, first)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        calendar = Calendar(self.first, Duration(self.step.length, "months" if self.step.by_month else "days"))
        return tuple(map(calendar.label, range(self.rows)))

    def of_stamps(self, places: Places) -> Float[np.ndarray, " rows"]:
        """Where these moments lie, counted in steps. With steps of months, a date stands for its month."""
        return (_scaled(places, self.step, whole_months=True) - self.origin) / self.step.length

    def of_edges(self, places: Places, leading: bool = True) -> Float[np.ndarray, " rows"]:
        """The same for the edges of periods, with the lead or without."""
        return (_scaled(places, self.step) - self.lead * leading - self.origin) / self.step.length

    def are_whole(self, steps: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        return abs(steps - steps.round()) <= self.tolerance


def _scaled(places: Places, step: Step, whole_months: bool = False) -> Places:
    if not step.by_month:
        return places
    months = np.array([place_of(datetime.min + timedelta(place), "months") for place in places.tolist()])
    return np.floor(months) if whole_months else months
