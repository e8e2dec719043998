"""The period, or stretch of time, that each row of a table covers. A count of new cases refers to such a period."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import groupby

import numpy as np
from jaxtyping import Bool, Float

from popctrl.tables.durations import Duration, TimePoint, month_numbers
from popctrl.tables.times import dates
from popctrl.tables.times.timeline import Positions, Timeline, positions

PERIODS = ("ending", "starting", "since_last")  # the values of `data.period`
MISSING_ROW_GAP = 1.75  # a gap of at least this many times the usual one has a row missing

_NAMES_A_START = re.compile("start|begin|commenc|from|_of\\b| of\\b", re.IGNORECASE)
_TOLERANCE = 2e-3  # gaps that differ by less than this, relatively, are equal, since times may have been rounded
_MOST_DENOMINATOR = 1440  # times are resolved to a minute, or to that fraction of their unit
_NEW_SPACING = 3  # this many equal gaps in a row, each this many times the usual one, are a change of frequency


@dataclass(frozen=True)
class Periods:
    """The period of each row: row k covers the half-open interval from `begins[k]` to `ends[k]`.

    All times are positions: days for dates, and otherwise the time column's own numbers.

    Attributes:
        timestamps: the time that is written in each row.
        resolution: how long one timestamp lasts. A date, for example, stands for the whole of its day.
        are_explicit: whether the table itself states the periods, as a column of ISO weeks does.
        description: the rule that gave the periods, in words for the user.
        are_months: whether the periods are whole calendar months.
        end_with_months: whether each such period was inferred to end with the month of its timestamp.
    """

    timestamps: Positions
    begins: Positions
    ends: Positions
    resolution: float
    are_explicit: bool
    description: str
    are_months: bool = False
    end_with_months: bool = False

    @property
    def first_days(self) -> Positions:
        """The first day of the month in which each timestamp lies."""
        return positions([(datetime.min + timedelta(int(timestamp))).replace(day=1) for timestamp in self.timestamps])

    @property
    def end_at_timestamps(self) -> bool:
        """Whether each period was inferred to end with the day, or other unit, of its timestamp."""
        return not self.are_explicit and np.allclose(self.ends, self.timestamps + self.resolution, rtol=0)


def common_divisor(lengths: Float[np.ndarray, " n"]) -> float:
    """Return the greatest common divisor of lengths that need not be whole numbers.

    >>> common_divisor(np.array([14.0, 21.0, 14.0])), common_divisor(np.array([0.5, 1.0]))
    (7.0, 0.5)
    """
    if not len(lengths):
        return 1.0
    multiples = lengths / lengths.min()
    if np.allclose(multiples, multiples.round(), rtol=_TOLERANCE):
        return round(float(lengths.sum() / multiples.round().sum()), 10)
    fractions = [Fraction(length).limit_denominator(_MOST_DENOMINATOR) for length in set(lengths.tolist())]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return max(1, math.gcd(*(int(fraction * denominator) for fraction in fractions))) / denominator


def periods_of(timeline: Timeline, given: str | None) -> Periods:
    """Return the period of each row. `given` is one of `PERIODS`, or None to infer the rule from the table."""
    timestamps = positions(timeline.times)
    resolution, period = min(1.0, common_divisor(np.diff(timestamps))), timeline.period
    if timeline.last_days is not None:
        ends = positions(timeline.last_days) + resolution
        return Periods(timestamps, timestamps, ends, resolution, True, "from its time to its last day")
    if period is not None and period.scale == "days" and given is None:
        return Periods(timestamps, timestamps, timestamps + period.amount, resolution, True, "its week")
    earlier = [timeline.preceding[0]] if timeline.preceding else []
    if dates.are_monthly(timeline.times) or (period is not None and period.scale == "months"):
        return _monthly_periods(timeline, earlier, given)
    resolution = resolution if period is None else period.amount
    starts = given == "starting" or (given is None and bool(_NAMES_A_START.search(timeline.title)))
    unit = duration_of(1, timeline)
    begins, ends, description = _infer(timestamps, positions(earlier), given, starts, resolution, unit)
    return Periods(timestamps, begins, ends, min(resolution, 1.0), period is not None, description)


def _monthly_periods(timeline: Timeline, earlier: list[TimePoint], given: str | None) -> Periods:
    """Return the periods of monthly rows, in which a date stands for the whole of its month."""

    def days(months: Positions) -> Positions:
        return positions([datetime(int(month) // 12, int(month) % 12 + 1, 1) for month in months])

    are_firsts = all(isinstance(time, datetime) and time.day == 1 for time in timeline.times)
    months, earlier_month = (np.array(month_numbers(each), float) for each in (timeline.times, earlier))
    starts = given == "starting" or (given is None and are_firsts)
    begins, ends, description = _infer(months, earlier_month, given, starts, 1.0, Duration(1, "months"))
    description = "its month" if (ends - begins == 1).all() else description
    are_explicit, timestamps = timeline.period is not None, positions(timeline.times)
    are_ending = not (starts or are_explicit)
    return Periods(timestamps, days(begins), days(ends), 1.0, are_explicit, description, True, are_ending)


def _infer(
    timestamps: Positions, earlier: Positions, given: str | None, starts: bool, resolution: float, unit: Duration
) -> tuple[Positions, Positions, str]:
    """Infer periods from the gaps between timestamps. Return their beginnings, their ends, and the rule in words.

    Args:
        earlier: the timestamp of the row before the selected range, or an empty array.
        given: the user's `data.period`, if any.
        starts: whether each period starts at its timestamp. Otherwise it ends there.
        unit: the duration of a difference of 1 between timestamps.
    """
    gaps = np.diff(timestamps) if starts else np.diff(np.concatenate([earlier, timestamps]))
    usual, skips = _usual_gap(gaps, given) if len(gaps) else (resolution, gaps > 0)
    lengths, words = np.where(skips, usual, gaps), str(Duration(usual * unit.amount, unit.scale))
    if not np.allclose(lengths, usual, rtol=_TOLERANCE):
        whole = "the time up to the next row" if starts else "the time since the row before"
        words = whole + f", or {words} where a row is missing" * bool(skips.any())
    others = ["ending" if starts else "starting"] * bool((lengths > resolution).any())
    others += ["since_last"] * bool((lengths < gaps).any())
    guess = f" (a guess; else set data.period={' or '.join(others)})" * (given is None and bool(others))
    if len(lengths) < len(timestamps):  # the row at the table's edge has no gap, and covers as much as its neighbour
        lengths = np.pad(lengths, (0, 1) if starts else (1, 0), "edge") if len(gaps) else np.array([resolution])
    if starts:
        return timestamps, timestamps + lengths, f"{words}, starting at its time{guess}"
    return timestamps + resolution - lengths, timestamps + resolution, f"{words}, ending at its time{guess}"


def _usual_gap(gaps: Positions, given: str | None) -> tuple[float, Bool[np.ndarray, " rows"]]:
    """Return the most common gap between rows, and a mask of the gaps that are longer because a row is missing."""
    usual, count = Counter(sorted(gaps.round(9).tolist())).most_common(1)[0]
    skips = gaps >= MISSING_ROW_GAP * usual
    if given == "since_last" or (given is None and 2 * count < len(gaps)):  # irregular rows have none missing
        skips[:] = False
    elif given is None:
        runs = [len(list(run)) for _, run in groupby(gaps.round(9).tolist())]
        skips &= (np.repeat(runs, runs) < _NEW_SPACING) | (gaps < _NEW_SPACING * usual)
    return usual, skips


def duration_of(length: float, timeline: Timeline) -> Duration:
    """Convert a difference of positions to a duration, in a real unit of time if the table has one."""
    unit = Duration(1, "days") if timeline.is_dated else timeline.unit or Duration(1, "numbers")
    return Duration(length * unit.amount, unit.scale)
