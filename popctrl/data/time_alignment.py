"""Putting a series onto the model's steps. A step that no row gives is missing; nothing is interpolated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from popctrl.core.notes import note
from popctrl.data.incidence import Count
from popctrl.data.series import Series
from popctrl.data.steps import Steps


@dataclass(frozen=True, eq=False)
class Placed:
    """At each row of the record: the value or NaN, the steps ending there that it covers, and the table's row or -1."""

    series: Series
    values: Float[np.ndarray, " rows"]
    spans: Int[np.ndarray, " rows"]
    rows: Int[np.ndarray, " rows"]

    @classmethod
    def empty(cls, series: Series, steps: Steps) -> "Placed":
        return cls(series, np.full(steps.rows, np.nan), np.ones(steps.rows, int), np.full(steps.rows, -1))

    def checked(self, steps: Steps) -> "Placed":
        if np.isnan(self.values).all():
            labels = steps.labels
            self.series.fail(
                0,
                f"no row of this column fits the steps of {steps.step.duration} from {labels[0]} to {labels[-1]}. "
                "Check that the times overlap, or set a shorter data.step",
            )
        return self


def place_levels(series: Series, steps: Steps) -> Placed:
    """A level belongs to the nearest step. That of a named period of several steps is their mean."""
    placed, periods = Placed.empty(series, steps), series.periods
    at = steps.of_stamps(periods.stamps)
    spans = np.ones(len(at), int)
    if periods.are_named:
        spans = np.maximum(1, (steps.of_edges(periods.ends) - steps.of_edges(periods.begins)).round().astype(int))
    nearest, off = at.round().astype(int), abs(at - at.round()) * ~steps.are_whole(at)
    inside = np.flatnonzero((nearest >= 0) & (nearest + spans <= steps.rows) & np.isfinite(series.values))
    for row in inside[np.argsort(-off[inside], kind="stable")]:  # the nearest comes last, and stays
        last = nearest[row] + spans[row] - 1
        placed.values[last], placed.spans[last], placed.rows[last] = series.values[row], spans[row], row
    kept = placed.rows[placed.rows >= 0]
    if len(kept) < len(inside) or off[kept].any():
        note(
            f"{series.title}: each step takes the nearest row. {np.count_nonzero(off[kept])} lie off their step, "
            f"and {len(inside) - len(kept)} are not used. A shorter data.step would use each as it is."
        )
    return placed.checked(steps)


def place_arrivals(series: Series, counts: Sequence[Count], steps: Steps) -> Placed:
    """Counts that follow each other are added up until they cover whole steps."""
    placed, used, inside = Placed.empty(series, steps), 0, 0
    begins, ends = (steps.of_edges(np.array([getattr(c, edge) for c in counts])) for edge in ("begin", "end"))
    pool: list[int] = []
    for index, (opens, closes) in enumerate(zip(steps.are_whole(begins), steps.are_whole(ends), strict=True)):
        if begins[index] < -steps.tolerance or ends[index] > steps.rows - 1 + steps.tolerance:
            continue
        inside += 1
        goes_on = bool(pool) and abs(begins[index] - ends[pool[-1]]) <= steps.tolerance
        pool = [*pool, index] if goes_on else [index] * bool(opens)
        if pool and closes:
            last = round(ends[index])
            placed.values[last] = sum(counts[k].value for k in pool)
            placed.spans[last], placed.rows[last] = last - round(begins[pool[0]]), counts[index].row
            used, pool = used + len(pool), []
    if 0 < used < inside:
        note(f"{series.title}: {inside - used} row(s) fill no whole step, and are not used. A shorter data.step would.")
    return placed.checked(steps)
