"""Time alignment: putting a series on the model's steps. A step without a row is missing, and not interpolated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from popctrl.core.notes import note
from popctrl.data.alignment.incidence import Count
from popctrl.data.alignment.time_grid import TimeGrid
from popctrl.data.columns.series import Series


@dataclass(frozen=True, eq=False)
class AlignedSeries:
    """A series on the time grid. Each array has one entry for each row of the records.

    Attributes:
        values: the value, or NaN where there is none.
        spans: the number of steps, ending at this one, that the value covers.
        rows: the index of the table's row that the value comes from, or -1.
        later_change: for a control, the step and the time of its first change after the last row, if it has one.
    """

    series: Series
    values: Float[np.ndarray, " rows"]
    spans: Int[np.ndarray, " rows"]
    rows: Int[np.ndarray, " rows"]
    later_change: tuple[int, str] | None = None

    @classmethod
    def empty(cls, series: Series, grid: TimeGrid) -> "AlignedSeries":
        return cls(series, np.full(grid.rows, np.nan), np.ones(grid.rows, int), np.full(grid.rows, -1))

    def checked(self, grid: TimeGrid) -> "AlignedSeries":
        """Return the series itself, or raise an error if none of its rows fell on the grid."""
        if np.isnan(self.values).all():
            steps = f"the steps of {grid.step.duration} from {grid.labels[0]} to {grid.labels[-1]}"
            advice = "Check that the times overlap, or set a shorter data.step"
            self.series.fail(0, f"no row of this column fits {steps}. {advice}")
        return self


def align_levels(series: Series, grid: TimeGrid) -> AlignedSeries:
    """Put each level (prevalence) on the nearest step. The level of a longer period is a mean over its steps."""
    aligned, periods = AlignedSeries.empty(series, grid), series.periods
    at = grid.steps_at_timestamps(periods.timestamps)
    spans = np.ones(len(at), int)
    if periods.are_explicit:
        lengths = grid.steps_at_edges(periods.ends) - grid.steps_at_edges(periods.begins)
        spans = np.maximum(1, lengths.round().astype(int))
    nearest, distance = at.round().astype(int), abs(at - at.round()) * ~grid.are_on_grid(at)
    inside = np.flatnonzero((nearest >= 0) & (nearest + spans <= grid.rows) & np.isfinite(series.values))
    for row in inside[np.argsort(-distance[inside], kind="stable")]:  # the nearest row is written last, and so wins
        last = nearest[row] + spans[row] - 1
        aligned.values[last], aligned.spans[last], aligned.rows[last] = series.values[row], spans[row], row
    kept = aligned.rows[aligned.rows >= 0]
    if len(kept) < len(inside) or distance[kept].any():
        note(
            f"{series.title}: each step takes the nearest row. {np.count_nonzero(distance[kept])} lie off their step, "
            f"and {len(inside) - len(kept)} are not used. A shorter data.step would use each as it is."
        )
    return aligned


def align_incidence(series: Series, counts: Sequence[Count], grid: TimeGrid) -> AlignedSeries:
    """Put counts of new cases (incidence) on the steps, by adding up adjacent ones until they cover whole steps."""
    aligned, used, inside = AlignedSeries.empty(series, grid), 0, 0
    begins, ends = (grid.steps_at_edges(np.array([getattr(c, edge) for c in counts])) for edge in ("begin", "end"))
    pool: list[int] = []
    for index, (opens, closes) in enumerate(zip(grid.are_on_grid(begins), grid.are_on_grid(ends), strict=True)):
        if begins[index] < -grid.tolerance or ends[index] > grid.rows - 1 + grid.tolerance:
            continue
        inside += 1
        is_adjacent = bool(pool) and abs(begins[index] - ends[pool[-1]]) <= grid.tolerance
        pool = [*pool, index] if is_adjacent else [index] * bool(opens)
        if pool and closes:
            last = round(ends[index])
            aligned.values[last] = sum(counts[k].value for k in pool)
            aligned.spans[last], aligned.rows[last] = last - round(begins[pool[0]]), counts[index].row
            used, pool = used + len(pool), []
    if 0 < used < inside:
        note(f"{series.title}: {inside - used} row(s) fill no whole step, and are not used. Try a shorter data.step.")
    return aligned
