"""The time grid: the model's steps, laid over the times of the main table."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from jaxtyping import Bool, Float

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.validate import MAX_HORIZON
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.fitted import fitted_step, require_step
from popctrl.tables.durations import Calendar, Duration, format_time, month_numbers, position_of
from popctrl.tables.times.periods import Periods, common_divisor, duration_of
from popctrl.tables.times.timeline import Positions, Timeline

_MOST_STEPS_A_ROW = 1000  # a finer grid suggests that a time was mistyped
_TOLERANCE = 0.01  # a time is on the grid within this share of a step, or of a timestamp's resolution if that is less


@dataclass(frozen=True)
class StepSize:
    """The size of the model's step.

    Attributes:
        duration: the step in a unit of time, or None if the table has no time column.
        length: the step as a difference of the table's positions, or in months if `by_month` is set.
        reason: where the step came from, in words for the user.
    """

    duration: Duration | None
    length: float
    reason: str
    by_month: bool = False


def choose_step(
    dynamics: Dynamics, given: object, timeline: Timeline, periods: Periods, has_incidence: bool
) -> StepSize:
    """Return the step that the user gave, or else the one of a fitted model, or else the spacing of the rows."""
    own, rows = fitted_step(dynamics), _step_of_rows(timeline, periods, has_incidence)
    if given is not None:
        step = _in_table_units(Duration.of("step", given), timeline, periods, "as given")
    elif own is None:
        return rows
    elif own.scale == "numbers" and (timeline.is_dated or timeline.unit is not None):
        warn(f"the model was fitted to times with no unit. Its step is taken to be {rows.duration}; check that.")
        return rows
    else:
        step = _in_table_units(own, timeline, periods, "as the model was fitted")
    require_step(dynamics, str(step.duration))
    return step


def _step_of_rows(timeline: Timeline, periods: Periods, has_incidence: bool) -> StepSize:
    """Return the longest step of which every gap between rows, and every period of a count, is a multiple."""
    reason = "from the rows' spacing; else set data.step"
    if timeline.column is None:
        return StepSize(None, 1.0, "a row each")
    if periods.are_months:
        length = common_divisor(np.diff(month_numbers(timeline.times)))
        return StepSize(Duration(length, "months"), length, reason, by_month=True)
    lengths = np.diff(periods.timestamps)
    if has_incidence or timeline.last_days is not None or not len(lengths):
        lengths = np.concatenate([lengths, periods.ends - periods.begins])
    length = common_divisor(lengths)
    return StepSize(duration_of(length, timeline), length, reason)


def _in_table_units(wanted: Duration, timeline: Timeline, periods: Periods, reason: str) -> StepSize:
    """Express a duration in the unit of the table's times, or raise an error if the two do not fit together."""
    if timeline.is_dated and wanted.scale == "numbers":
        raise SettingError("step", f"the times are dates, so the step needs a unit, as in {wanted}d or 1w.")
    if timeline.is_dated and wanted.scale == "months":
        if wanted.amount % 1 or not (periods.are_months or len(timeline.times) == 1):
            raise SettingError("step", f"is {wanted}, which needs whole months and monthly rows. Try 4w or 30d.")
        return StepSize(wanted, wanted.amount, reason, by_month=True)
    if timeline.is_dated:
        return StepSize(wanted, wanted.amount, reason)
    if wanted.scale == "numbers":
        return StepSize(duration_of(wanted.amount, timeline), wanted.amount, reason)
    if timeline.unit is None:
        return StepSize(wanted, 1.0, f"{reason}; the table's times have no unit, and are taken to count such steps")
    if timeline.unit.scale != wanted.scale:
        advice = "Give the step as a number of those, such as 1/30."
        raise SettingError("step", f"is {wanted}, and the rows count {timeline.unit}. {advice}")
    return StepSize(wanted, wanted.amount / timeline.unit.amount, reason)


@dataclass(frozen=True)
class TimeGrid:
    """The times of the rows of the records, which are one model step apart.

    Attributes:
        origin: the position of row 0, in the unit of `step.length`.
        offset: the time from a row's position to the instant that its state refers to, in the same unit. A row that is
            labelled with a day, a week or a month holds the state at the end of it.
        tolerance: how far a time may lie from the grid and still count as on it, in steps.
        has_levels: whether the grid starts at a row of levels, and not at the beginning of the first count's period.
        labels: the time of each row, as text.
        overhang: the part of a step by which the table goes on after the last row.
    """

    step: StepSize
    origin: float
    rows: int
    offset: float
    tolerance: float
    has_levels: bool
    labels: tuple[str, ...]
    overhang: float = 0.0

    @classmethod
    def over(cls, step: StepSize, timeline: Timeline, periods: Periods, begin: float | None) -> "TimeGrid":
        """Return the grid over a table. It starts at the position `begin`, or at the first row if that is None."""
        has_levels = begin is None
        is_ending = periods.end_with_months if step.by_month else periods.end_at_timestamps
        spans_a_step = periods.are_explicit or step.by_month or not has_levels
        offset = periods.resolution if is_ending else step.length * spans_a_step
        timestamps = _in_step_units(periods.timestamps, step, whole_months=True)
        origin = timestamps[0] if has_levels else _in_step_units(np.array([begin]), step, whole_months=True)[0] - offset
        last = timestamps[-1]
        if not has_levels or periods.are_explicit:
            last = _in_step_units(periods.ends[-1:], step, whole_months=True)[0] - offset
        tolerance = _TOLERANCE * (1 if step.by_month else min(1, periods.resolution / step.length))
        rows = max(0, math.floor((last - origin) / step.length + tolerance)) + 1
        if rows > min(MAX_HORIZON, _MOST_STEPS_A_ROW * len(timestamps)):
            span = f"from {format_time(timeline.times[0])} to {format_time(timeline.times[-1])}"
            problem = f"{len(timestamps):,} rows, {span}, would span {rows:,} steps of {step.duration}"
            raise SettingError("step", f"{problem}. Is a time mistyped? If not, set a longer data.step.")
        if step.by_month:
            labels = _month_labels(timeline, origin + step.length * np.arange(rows))
        else:
            shift = Duration(origin - timestamps[0], "days")
            first = Calendar(timeline.times[0], shift).time_at(1) if timeline.is_dated else origin
            labels = tuple(map(Calendar(first, Duration(step.length, "days")).label, range(rows)))
        overhang = float((last - origin) / step.length - (rows - 1))
        return cls(step, origin, rows, offset, tolerance, has_levels, labels, overhang * (overhang > tolerance))

    def steps_at_timestamps(self, positions: Positions) -> Float[np.ndarray, " rows"]:
        """Convert timestamps to fractional steps. With steps of months, a date stands for its month."""
        return (_in_step_units(positions, self.step, whole_months=True) - self.origin) / self.step.length

    def steps_at_edges(self, positions: Positions, with_offset: bool = True) -> Float[np.ndarray, " rows"]:
        """Convert the beginnings or ends of periods to fractional steps, by default allowing for the offset."""
        return (_in_step_units(positions, self.step) - self.offset * with_offset - self.origin) / self.step.length

    def are_on_grid(self, steps: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Return a mask of the fractional steps that lie on the grid."""
        return abs(steps - steps.round()) <= self.tolerance


def _month_labels(timeline: Timeline, months: Positions) -> tuple[str, ...]:
    """Return a date in each of the months, on the day of the month on which the table's rows fall."""
    # Among rows on the 28th, that of a February would pass for the end of a month, so another row is preferred.
    anchor = min(timeline.times, key=lambda time: isinstance(time, datetime) and (time + timedelta(1)).day == 1)
    calendar = Calendar(anchor, Duration(1, "months"))
    return tuple(calendar.label(round(month) - month_numbers([anchor])[0]) for month in months.tolist())


def _in_step_units(positions: Positions, step: StepSize, whole_months: bool = False) -> Positions:
    """Convert positions in days to the unit of `step.length`, which differs only if the steps are months."""
    if not step.by_month:
        return positions
    months = np.array([position_of(datetime.min + timedelta(position), "months") for position in positions.tolist()])
    return np.floor(months) if whole_months else months
