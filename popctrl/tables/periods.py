"""The stretch of time that each row's count covers. Places are in days, or in the time column's own numbers."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import groupby

import numpy as np
from jaxtyping import Float

from popctrl.tables import times
from popctrl.tables.durations import Duration, Moment, month_numbers, place_of
from popctrl.tables.timeline import Timeline

Places = Float[np.ndarray, " rows"]
PERIODS = ("ending", "starting", "since_last")

_NAMES_A_START = re.compile("start|begin|commenc|from|_of\\b| of\\b", re.IGNORECASE)
_EVEN = 2e-3  # gaps that differ by this share are equal, as between times that were rounded
_FINEST = 1440  # parts of a day, or of a unit
SKIPPED = 1.75  # from this many usual gaps on, a gap has a row missing
_NEW_RHYTHM = 3  # so many equal gaps in a row, each so many times the usual one, are a change of rhythm


@dataclass(frozen=True)
class Periods:
    """Row k stands at `stamps[k]`, and covers `begins[k]` up to `ends[k]`, which is not part of it.

    Attributes:
        tick: how long a stamp itself lasts, such as the whole of its day.
        are_named: whether the table itself says what the periods are.
        meaning: in words.
        are_months: whether they are whole months of the calendar.
    """

    stamps: Places
    begins: Places
    ends: Places
    tick: float
    are_named: bool
    meaning: str
    are_months: bool = False

    @property
    def first_days(self) -> Places:
        """Of the months in which the stamps lie."""
        return _places([(datetime.min + timedelta(int(stamp))).replace(day=1) for stamp in self.stamps])

    @property
    def end_at_their_stamps(self) -> bool:
        return not self.are_named and np.allclose(self.ends, self.stamps + self.tick, rtol=0)


def common_measure(lengths: Float[np.ndarray, " n"]) -> float:
    """The longest length of which each is a whole number.

    >>> common_measure(np.array([14.0, 21.0, 14.0])), common_measure(np.array([0.5, 1.0]))
    (7.0, 0.5)
    """
    if not len(lengths):
        return 1.0
    multiples = lengths / lengths.min()
    if np.allclose(multiples, multiples.round(), rtol=_EVEN):
        return round(float(lengths.sum() / multiples.round().sum()), 10)
    fractions = [Fraction(length).limit_denominator(_FINEST) for length in set(lengths.tolist())]
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return max(1, math.gcd(*(int(fraction * denominator) for fraction in fractions))) / denominator


def _places(moments: list[Moment]) -> Places:
    return np.array([place_of(moment, "days") for moment in moments])


def periods_of(timeline: Timeline, given: str | None) -> Periods:
    """`given` is one of `PERIODS`, or None for what the table suggests."""
    stamps = _places(timeline.moments)
    tick, period = min(1.0, common_measure(np.diff(stamps))), timeline.period
    if timeline.lasts is not None:
        return Periods(stamps, stamps, _places(timeline.lasts) + tick, tick, True, "from its time to its last day")
    if period is not None and period.scale == "days" and given is None:
        return Periods(stamps, stamps, stamps + period.amount, tick, True, "its week")
    earlier = [timeline.before[0]] if timeline.before else []
    if times.are_monthly(timeline.moments) or (period is not None and period.scale == "months"):
        return _of_months(timeline, earlier, given)
    tick = tick if period is None else period.amount
    starts = given == "starting" or (given is None and bool(_NAMES_A_START.search(timeline.meaning)))
    rule = _Rule(given, starts, tick, duration_of(1, timeline))
    begins, ends, meaning = rule.apply(stamps, _places(earlier))
    return Periods(stamps, begins, ends, min(tick, 1.0), period is not None, meaning)


def _of_months(timeline: Timeline, earlier: list[Moment], given: str | None) -> Periods:
    """A date stands for the whole of its month."""

    def days(places: Places) -> Places:
        return _places([datetime(int(place) // 12, int(place) % 12 + 1, 1) for place in places])

    are_firsts = all(isinstance(moment, datetime) and moment.day == 1 for moment in timeline.moments)
    rule = _Rule(given, given == "starting" or (given is None and are_firsts), 1.0, Duration(1, "months"))
    begins, ends, meaning = rule.apply(*(np.array(month_numbers(m), float) for m in (timeline.moments, earlier)))
    meaning = "its month" if (ends - begins == 1).all() else meaning
    return Periods(_places(timeline.moments), days(begins), days(ends), 1.0, timeline.period is not None, meaning, True)


@dataclass(frozen=True)
class _Rule:
    """For rows that give one time each: whether a period `starts` or ends there. A difference of 1 lasts `unit`."""

    given: str | None
    starts: bool
    tick: float
    unit: Duration

    def apply(self, stamps: Places, earlier: Places) -> tuple[Places, Places, str]:
        """The beginnings, the ends, and the rule in words. `earlier` is the stamp before the range, if there is one."""
        gaps = np.diff(stamps) if self.starts else np.diff(np.concatenate([earlier, stamps]))
        lengths, words = self._lengths(gaps)
        others = ["ending" if self.starts else "starting"] * bool((lengths > self.tick).any())
        others += ["since_last"] * bool((lengths < gaps).any())
        guess = f" (a guess; else set data.period={' or '.join(others)})" * (self.given is None and bool(others))
        if len(lengths) < len(stamps):  # the row at the table's edge has no gap, and covers as much as its neighbour
            lengths = (
                np.pad(lengths, (0, 1) if self.starts else (1, 0), "edge") if len(gaps) else stamps * 0 + self.tick
            )
        if self.starts:
            return stamps, stamps + lengths, f"{words}, starting at its time{guess}"
        return stamps + self.tick - lengths, stamps + self.tick, f"{words}, ending at its time{guess}"

    def _lengths(self, gaps: Places) -> tuple[Places, str]:
        """How much of each gap its row covers: all of it, unless the rows keep a rhythm in which one is missing."""
        usual, count = Counter(sorted(gaps.round(9).tolist()) or [self.tick]).most_common(1)[0]
        skips = gaps >= SKIPPED * usual
        if self.given == "since_last" or (self.given is None and 2 * count < len(gaps)):
            skips[:] = False
        elif self.given is None and len(gaps):
            runs = [len(list(run)) for _, run in groupby(gaps.round(9).tolist())]
            skips &= (np.repeat(runs, runs) < _NEW_RHYTHM) | (gaps < _NEW_RHYTHM * usual)
        lengths, words = np.where(skips, usual, gaps), str(Duration(usual * self.unit.amount, self.unit.scale))
        if np.allclose(lengths, usual, rtol=_EVEN):
            return lengths, words
        whole = "the time up to the next row" if self.starts else "the time since the row before"
        return lengths, whole + f", or {words} where a row is missing" * bool(skips.any())


def duration_of(length: float, timeline: Timeline) -> Duration:
    """A difference of places, in a real unit if the table has one."""
    unit = Duration(1, "days") if timeline.is_dated else timeline.unit or Duration(1, "numbers")
    return Duration(length * unit.amount, unit.scale)
