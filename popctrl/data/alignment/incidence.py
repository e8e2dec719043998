"""Incidence: turning a column of new or cumulative cases into counts for periods, none of them negative."""

from dataclasses import dataclass

import numpy as np

from popctrl.core.notes import note, warn
from popctrl.data.columns.series import Series
from popctrl.data.columns.specs import NEW
from popctrl.tables.durations import position_of
from popctrl.tables.times.periods import MISSING_ROW_GAP, Periods

_TOLERANCE = 0.01  # periods are adjacent if they part or overlap by less than this share of a timestamp's resolution
_FEWEST_GAPS = 2  # a pattern in the gaps is reported only if there are this many
_LARGE_BATCH = 10  # beside counts of this size, a count of 0 is not chance
_NEIGHBOURS = 3  # this many rows on each side of a correction give the usual rate
_FIRST_TOTAL = 2, 5  # a first total counts as new cases if it is at most 2 times what the later rate predicts, plus 5
_MOST_FALLS = 5, 0.25  # 5 or more negative counts, in over a quarter of the rows, are too many for corrections


@dataclass(frozen=True)
class Count:
    """The number of new cases from the time `begin` to `end`. `row` is the last table row that it comes from."""

    begin: float
    end: float
    value: float
    row: int

    @property
    def rate(self) -> float:
        return self.value / (self.end - self.begin)

    def joined(self, later: "Count") -> "Count":
        """Return the count of this period and the `later` one together."""
        return Count(self.begin, later.end, self.value + later.value, later.row)


def first_period_start(series: Series) -> float:
    """Return the time at which a series' first period begins. A first total of 0 marks that time itself."""
    marks_the_start = series.spec.role != NEW and series.values[0] == 0 and series.timeline.preceding is None
    return float(series.periods.ends[0] if marks_the_start else series.periods.begins[0])


def counts_of(series: Series, pool_corrections: bool) -> list[Count]:
    """Return the counts of an incidence series in order of time. `pool_corrections` is as in `read_records`."""
    periods = series.periods
    if series.spec.role == NEW:
        overlaps = np.append(False, periods.begins[1:] < periods.ends[:-1] - _TOLERANCE * periods.resolution)
        series.reject(overlaps, "its period overlaps that of the row before. Check data.until, or drop it")
        rows = np.flatnonzero(np.isfinite(series.values)).tolist()
        counts = [Count(periods.begins[row], periods.ends[row], series.values[row], row) for row in rows]
        _note_catching_up(series, periods)
    else:
        counts = _increases(series, periods)
    _require_few_falls(series, counts)
    _note_batches(series, counts)
    return _without_corrections(series, counts, pool_corrections)


def _note_catching_up(series: Series, periods: Periods) -> None:
    """Warn if the rows after gaps, such as Mondays, are so high that they seem to include the gaps' cases."""
    after = 1 + np.flatnonzero(periods.begins[1:-1] > periods.ends[:-2] + _TOLERANCE * periods.resolution)
    after = after[np.isfinite([series.values[after + k] for k in (-1, 0, 1)]).all(0)]
    if periods.are_explicit or series.source.period is not None or len(after) < _FEWEST_GAPS:
        return
    around = (series.values[after - 1] + series.values[after + 1]) / 2
    missed = (periods.begins[after] - periods.ends[after - 1]) / (periods.ends - periods.begins)[after]
    if series.values[after].sum() > (around * (1 + missed / 2)).sum():
        advice = series.source.with_own_keys("If so, set data.period=since_last.")
        warn(f"{series.title} is high after its gaps, as if those rows held the gaps' cases too. {advice}")


def _increases(series: Series, periods: Periods) -> list[Count]:
    """Return the increases of a cumulative series. The first total counts only if it holds no earlier cases."""
    totals = series.values
    dropouts = (totals == 0) & (np.fmax.accumulate(totals) > 0)
    if dropouts.any():
        when = series.time_label(int(dropouts.argmax()))
        warn(f"{series.title} falls to 0 at {when}. A total cannot, so {dropouts.sum()} such row(s) count as missing.")
    first, *rest = rows = np.flatnonzero(np.isfinite(totals) & ~dropouts).tolist()
    counts = [
        Count(periods.ends[before], periods.ends[row], totals[row] - totals[before], row)
        for before, row in zip(rows, rest, strict=False)
    ]
    if series.timeline.preceding is not None:
        gap = periods.timestamps[0] - position_of(series.timeline.preceding[0], "days")
        length = periods.ends[0] - periods.begins[0]
        is_adjacent = np.isfinite(series.preceding_total) and gap < MISSING_ROW_GAP * length
        opening = Count(periods.begins[0], periods.ends[first], totals[first] - series.preceding_total, first)
        return [opening] * bool(is_adjacent) + counts
    opening = Count(periods.begins[first], periods.ends[first], totals[first], first)
    if opening.value == 0 or not counts:
        return counts
    rate = np.mean([count.rate for count in counts if count.value >= 0][:2] or [0])
    said = f"{series.title}: the first total, {opening.value:,.10g},"
    if first == 0 and opening.value <= _FIRST_TOTAL[0] * rate * (opening.end - opening.begin) + _FIRST_TOTAL[1]:
        note(f"{said} is like the increases after it, and counts as one.")
        return [opening, *counts]
    note(f"{said} holds earlier cases, and is left out.")
    return counts


def _note_batches(series: Series, counts: list[Count]) -> None:
    """Warn of large counts with only zeros between them, as when weekly figures are kept in a daily table."""
    batches = [index for index, count in enumerate(counts) if count.value > 0]
    gaps = np.diff(batches)
    if len(gaps) < _FEWEST_GAPS or np.median(gaps) < 2 or np.median([counts[k].value for k in batches]) < _LARGE_BATCH:
        return
    setting = "data.missing=[0]" if series.spec.role == NEW else "a data.step of that length"
    warn(
        f"{series.title} has cases only every {np.median(gaps):g} rows, and its zeros are fitted as real. "
        + series.source.with_own_keys(f"If each batch holds all cases since the last, set {setting}.")
    )


def _require_few_falls(series: Series, counts: list[Count]) -> None:
    """Raise an error if so many counts are negative that the column must be another quantity."""
    falls = [count for count in counts if count.value < 0]
    if len(falls) >= _MOST_FALLS[0] and len(falls) > _MOST_FALLS[1] * len(counts):
        if series.spec.role == NEW:
            problem = "are negative, too many for corrections. Is it the change of a level? Give that in data.columns"
        else:
            problem = "fall, too many for a running total. Use data.new for new cases, or data.columns for a level"
        series.fail(falls[0].row, f"{len(falls)} of {len(counts)} rows {problem}")


def _without_corrections(series: Series, counts: list[Count], pool_corrections: bool) -> list[Count]:
    """Remove each negative count. With `pool_corrections`, add it to a neighbour whose excess it takes back."""
    kept, listed = list[Count | None](counts), []
    for index, count in enumerate(counts):
        if count.value >= 0:
            continue
        partner = _best_neighbour(counts, kept, index) if pool_corrections else None
        kept[index], done = None, "left out"
        if partner is not None:
            kept[partner[0]], done = partner[1], f"pooled with {series.time_label(counts[partner[0]].row)}"
        listed.append(f"{series.time_label(count.row)} ({count.value:,.10g}, {done})")
    if listed:
        rule = " One that takes back the excess of the row beside it is pooled with that row." * pool_corrections
        note(f"{series.title} has {len(listed)} downward correction(s): {'; '.join(listed)}.{rule}")
    return [count for count in kept if count is not None]


def _best_neighbour(counts: list[Count], kept: list[Count | None], index: int) -> tuple[int, Count] | None:
    """Choose the neighbour with which to pool the negative count at `index`. Return its index and their sum.

    That is the neighbour whose rate pooling brings nearest to the local median. The result is None if neither gains.
    """
    around = [other.rate for other in counts[max(0, index - _NEIGHBOURS) : index + _NEIGHBOURS + 1] if other.value >= 0]
    best, gain = None, 0.0
    for neighbour in (index - 1, index + 1):
        other = kept[neighbour] if 0 <= neighbour < len(kept) else None
        if other is None or other.value < 0:
            continue
        earlier, later = (other, counts[index]) if neighbour < index else (counts[index], other)
        both, usual = earlier.joined(later), float(np.median(around))
        nearer = abs(other.rate - usual) - abs(both.rate - usual)
        if np.isclose(earlier.end, later.begin, rtol=0) and both.value >= 0 and nearer > gain:
            best, gain = (neighbour, both), nearer
    return best
