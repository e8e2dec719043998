"""From a column of new or cumulative counts to what arrived in each of a run of periods, corrections dealt with."""

from dataclasses import dataclass

import numpy as np

from popctrl.core.notes import note, warn
from popctrl.data.column_spec import NEW
from popctrl.data.series import Series
from popctrl.tables.durations import label, place_of
from popctrl.tables.periods import SKIPPED, Periods

_SLIVER = 0.01  # of a tick: periods that part or overlap by less follow each other
_FEWEST_GAPS = 2
_LARGE_BATCH = 10  # cases, beside which a 0 is no chance
_NEIGHBOURS = 3  # on each side, which show the usual rate around a correction
_FIRST_TOTAL = 2, 5  # a first total is its own row's count if it is at most 2 times the rate after it, plus 5
_MOST_FALLS = 5, 0.25  # so many falls, in such a share of the rows, are no corrections


@dataclass(frozen=True)
class Count:
    """What arrived from the place `begin` to `end`. `row` is the last of the table's rows that it comes from."""

    begin: float
    end: float
    value: float
    row: int

    @property
    def rate(self) -> float:
        return self.value / (self.end - self.begin)

    def joined(self, later: "Count") -> "Count":
        return Count(self.begin, later.end, self.value + later.value, later.row)


def first_place(series: Series) -> float:
    """Where the series' first period begins. A first total of 0 marks the beginning itself."""
    is_a_mark = series.request.role != NEW and series.values[0] == 0 and series.reading.timeline.before is None
    return float(series.periods.ends[0] if is_a_mark else series.periods.begins[0])


def counts_of(series: Series, pools: bool) -> list[Count]:
    """In order of time, and none negative."""
    periods = series.periods
    if series.request.role == NEW:
        overlaps = np.append(False, periods.begins[1:] < periods.ends[:-1] - _SLIVER * periods.tick)
        series.refuse(overlaps, "its period overlaps that of the row before. Check data.until, or drop it")
        rows = np.flatnonzero(np.isfinite(series.values)).tolist()
        counts = [Count(periods.begins[row], periods.ends[row], series.values[row], row) for row in rows]
        _note_catching_up(series, periods)
    else:
        counts = _increases(series, periods)
    _require_few_falls(series, counts)
    _note_batches(series, counts)
    return _corrected(series, counts) if pools else _without_corrections(series, counts)


def _time(series: Series, row: int) -> str:
    return label(series.reading.timeline.moments[row])


def _note_catching_up(series: Series, periods: Periods) -> None:
    """Rows after a gap, such as Mondays, may hold the cases of the gap too."""
    after = 1 + np.flatnonzero(periods.begins[1:-1] > periods.ends[:-2] + _SLIVER * periods.tick)
    after = after[np.isfinite([series.values[after + k] for k in (-1, 0, 1)]).all(0)]
    if periods.are_named or series.source.period is not None or len(after) < _FEWEST_GAPS:
        return
    around = (series.values[after - 1] + series.values[after + 1]) / 2
    missed = (periods.begins[after] - periods.ends[after - 1]) / (periods.ends - periods.begins)[after]
    if series.values[after].sum() > (around * (1 + missed / 2)).sum():
        advice = series.source.worded("If so, set data.period=since_last.")
        warn(f"{series.title} is high after its gaps, as if those rows held the gaps' cases too. {advice}")


def _increases(series: Series, periods: Periods) -> list[Count]:
    totals = series.values
    lapsed = (totals == 0) & (np.fmax.accumulate(totals) > 0)
    if lapsed.any():
        when = _time(series, int(lapsed.argmax()))
        warn(f"{series.title} falls to 0 at {when}. A total cannot, so {lapsed.sum()} such row(s) are missing.")
    first, *rest = rows = np.flatnonzero(np.isfinite(totals) & ~lapsed).tolist()
    counts = [
        Count(periods.ends[before], periods.ends[row], totals[row] - totals[before], row)
        for before, row in zip(rows, rest, strict=False)
    ]
    before = series.reading.timeline.before
    if before is not None:
        gap = periods.stamps[0] - place_of(before[0], "days")
        is_adjacent = np.isfinite(series.earlier) and gap < SKIPPED * (periods.ends[0] - periods.begins[0])
        opening = Count(periods.begins[0], periods.ends[first], totals[first] - series.earlier, first)
        return [opening] * bool(is_adjacent) + counts
    opening = Count(periods.begins[first], periods.ends[first], totals[first], first)
    if opening.value == 0 or not counts:
        return counts
    rate = np.mean([count.rate for count in counts if count.value >= 0][:2] or [0])
    is_own = first == 0 and opening.value <= _FIRST_TOTAL[0] * rate * (opening.end - opening.begin) + _FIRST_TOTAL[1]
    meaning = (
        "is like the increases after it, and is taken as one" if is_own else "holds earlier cases, and is left out"
    )
    note(f"{series.title}: the first total, {opening.value:,.10g}, {meaning}.")
    return [opening] * bool(is_own) + counts


def _note_batches(series: Series, counts: list[Count]) -> None:
    """Large counts with only zeros between them, as when a weekly figure is kept in a daily table."""
    batches = [index for index, count in enumerate(counts) if count.value > 0]
    gaps = np.diff(batches)
    if len(gaps) < _FEWEST_GAPS or np.median(gaps) < 2 or np.median([counts[k].value for k in batches]) < _LARGE_BATCH:
        return
    way = "data.missing=[0]" if series.request.role == NEW else "a data.step of that length"
    warn(
        f"{series.title} has cases only every {np.median(gaps):g} rows, and its zeros are fitted as real. "
        + series.source.worded(f"If each batch holds all cases since the last, set {way}.")
    )


def _require_few_falls(series: Series, counts: list[Count]) -> None:
    falls = [count for count in counts if count.value < 0]
    if len(falls) >= _MOST_FALLS[0] and len(falls) > _MOST_FALLS[1] * len(counts):
        if series.request.role == NEW:
            problem = "are negative, too many for corrections. Is it the change of a level? Give that in data.columns"
        else:
            problem = "fall, too many for a running total. Use data.new for new cases, or data.columns for a level"
        series.fail(falls[0].row, f"{len(falls)} of {len(counts)} rows {problem}")


def _corrected(series: Series, counts: list[Count]) -> list[Count]:
    """A negative count is pooled with the one beside it whose excess it takes back. Otherwise it is left out."""
    kept, said = list[Count | None](counts), []
    for index, count in enumerate(counts):
        if count.value >= 0:
            continue
        partner, kept[index] = _partner(counts, kept, index), None
        done = "left out"
        if partner is not None:
            other, kept[partner[0]] = counts[partner[0]], partner[1]
            done = f"pooled with {_time(series, other.row)}"
        said.append(f"{_time(series, count.row)} ({count.value:,.10g}, {done})")
    if said:
        note(
            f"{series.title} has {len(said)} downward correction(s). One that takes back the excess of the row beside "
            f"it is pooled with that row, and any other is left out: {'; '.join(said)}."
        )
    return [count for count in kept if count is not None]


def _without_corrections(series: Series, counts: list[Count]) -> list[Count]:
    if said := [f"{_time(series, count.row)} ({count.value:,.10g})" for count in counts if count.value < 0]:
        note(f"{series.title} has {len(said)} downward correction(s), which are left out: {'; '.join(said)}.")
    return [count for count in counts if count.value >= 0]


def _partner(counts: list[Count], kept: list[Count | None], index: int) -> tuple[int, Count] | None:
    """The neighbour that pooling brings nearest to the usual rate, if it brings one nearer, and the pooled count."""
    around = [other.rate for other in counts[max(0, index - _NEIGHBOURS) : index + _NEIGHBOURS + 1] if other.value >= 0]
    best, gain = None, 0.0
    for place in (index - 1, index + 1):
        other = kept[place] if 0 <= place < len(kept) else None
        if other is None or other.value < 0:
            continue
        earlier, later = (other, counts[index]) if place < index else (counts[index], other)
        both, usual = earlier.joined(later), float(np.median(around))
        nearer = abs(other.rate - usual) - abs(both.rate - usual)
        if np.isclose(earlier.end, later.begin, rtol=0) and both.value >= 0 and nearer > gain:
            best, gain = (place, both), nearer
    return best
