"""Warns of right truncation: counts of new cases whose last rows are still filling, and so look like a sudden fall.

A table by date of onset or of death has it. Its mark is a fall that the earlier rows did not announce, and that is
steepest in the very last row. An epidemic that really turns bends over many rows, and one that measures cut short
falls most steeply at first.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int

from popctrl.core.errors import so_many
from popctrl.core.notes import Severity, note
from popctrl.core.shapes import State
from popctrl.data.records import Records, completeness_of
from popctrl.dynamics.base import Dynamics
from popctrl.observations.model import ObservationModel
from popctrl.observations.reports import Reports
from popctrl.rollout.counting import CountingDynamics
from popctrl.rollout.interface import roll_out

Values = Float[np.ndarray, " rows"]
_WEEK = 7
_DAYS, _ROWS, _FEWEST = 21, 7, 5  # the trend comes from so many daily rows, or so many others, and at least so many
_LONGEST_TAIL = 4  # a fall is looked for within so many last rows
_FALL = np.log(0.6)  # the last count must be below this share of what is expected
_SIGNIFICANCE = 0.002  # over all lengths of the tail
_NEARLY_COMPLETE = np.log(0.95)
_MOST_FILLING = 14
_MANY = 10  # counts of this size do not turn into zeros by chance


@dataclass(frozen=True)
class _Series:
    """One series of counts. `logs` are the logarithms of the counts per step, and `rows` their rows in the records."""

    rows: Int[np.ndarray, " rows"]
    counts: Values
    logs: Values
    variances: Values  # the least that each logarithm has, which is that of a Poisson count
    is_daily: bool
    revision: Values  # the further variance of a logarithm whose count was divided by an unsure completeness
    thinning: Values  # and that of its binomial sampling, times the count per step
    is_completed: bool

    @property
    def longest_tail(self) -> int:
        return _WEEK if self.is_completed and self.is_daily else _LONGEST_TAIL

    def head(self, rows: int) -> "_Series":
        cut: dict[str, Any] = {name: each[:rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **cut)

    def trend(self, tail: int, degree: int) -> tuple[Values, Values, int] | None:
        """Extrapolate the rows before the last `tail` ones by a polynomial. Daily rows have a day-of-week effect too.

        Return the expected logarithms of the tail, their prediction errors' standard deviations, and the degrees of
        freedom. The expectation is None if there are too few rows.
        """
        end = len(self.rows) - tail
        first = max(end - (_DAYS if self.is_daily else _ROWS), 0)
        if end - first < _FEWEST:
            return None
        rows, known = self.rows[first:], end - first
        time = (rows - self.rows[end - 1]) / np.ptp(rows)
        design = np.vander(time, degree + 1, increasing=True)
        if self.is_daily and len(set(rows[:known] % _WEEK)) == _WEEK and known > _WEEK + degree + 1:
            design = np.column_stack([design, rows[:, None] % _WEEK == np.arange(1, _WEEK)])
        inverse = np.linalg.pinv(design[:known])
        coefficients, dof = inverse @ self.logs[first:end], known - design.shape[1]
        expected = design @ coefficients
        variance = max(np.square(self.logs[first:end] - expected[:known]).sum() / dof, self.variances[first:end].mean())
        # The sampling is that of the expected count. That of a count which has fallen to 0 would excuse any fall.
        completing = self.revision[end:] + self.thinning[end:] / np.exp(np.maximum(expected[known:], self.logs[end:]))
        sd = np.sqrt(variance * (1 + np.square(design[known:] @ inverse).sum(1)) + completing)
        return expected[known:], sd, dof


def warn_of_truncation(dynamics: Dynamics, records: Records, reports: Reports, today: State) -> None:
    """Warn of each series of new cases that seems to be still filling. `today` is about the state in the last row."""
    if records.arrivals is None:
        return
    for k, name in enumerate(records.arriving):
        shares, log_sd = (each[:, k - len(records.arriving)] for each in completeness_of(records))
        completed = records.arrivals.values[:, k] / shares
        rows = completed.isfinite().nonzero().flatten().numpy()
        counts, spans = completed[rows].numpy().clip(min=0), records.arrivals.spans[rows, k].numpy()
        if len(rows) <= _FEWEST or not counts.any():
            continue
        one = 1 if records.are_counts else 1e-3 * counts.max()  # what stands in for a count of 1
        is_daily = records.step == "1d" and bool(np.median(spans[-_DAYS:]) == 1)
        missing = (1 / shares[rows] - 1).clamp(min=0).numpy()
        curve = records.completeness and records.completeness.curves.get(f"new {name}")
        is_completed = curve is not None and any(share != 1 for share in curve.shares)
        logs, variances, revision = np.log((counts + one / 2) / spans), one / (counts + one / 2), log_sd[rows].square()
        series = _Series(rows, counts, logs, variances, is_daily, revision.numpy(), missing * one / spans, is_completed)
        if not _ends_in_a_fall(series):
            continue
        if not _ends_in_a_fall(_without_measures(series, k, dynamics, records, reports, today)):
            continue
        filling = _rows_filling(series)
        last = ", ".join(f"{count:,.6g}" for count in counts[-min(max(filling, 2), 5) - 1 :])
        allowed = ", even after they were divided by their completeness" * bool((shares != 1).any())
        note(
            f"the last counts of new {name} may be incomplete: they end in a sudden fall, "
            f"{last}{allowed}, as in a table by date of onset whose last rows are still filling. If so, the present "
            "and the growth are estimated far too low. Give the share that is in after 0, 1, 2... rows, as in "
            "observation.completeness=[0.1,0.5,0.9], or have it learnt from the table's versions with data.as_of. "
            + "If the table is older than its last date says, set data.known_on. "
            * (records.versions is not None)
            + f"To leave out the last {so_many(filling, 'row')}, set data.end={records.times[rows[-filling - 1]]}. "
            "If measures caused the fall, give them in data.controls.",
            Severity.CRITICAL,
        )


def _ends_in_a_fall(series: _Series) -> bool:
    """Return whether the series ends in a sudden fall, or in a run of zeros that began with one."""
    before_zeros = len(np.trim_zeros(series.counts, "b"))
    had_many = (1 / series.variances[:before_zeros][-_LONGEST_TAIL:]).mean() >= _MANY
    return _falls(series) or (
        had_many and before_zeros + 1 < len(series.rows) and _falls(series.head(before_zeros + 1))
    )


def _falls(series: _Series) -> bool:
    """Return whether the last count is far below both the earlier counts and their trend, by a fall that steepens.

    What remains of a fall after the counts are completed has no such shape, and need not steepen.
    """
    from scipy.special import stdtrit

    for tail in range(1, series.longest_tail + 1):
        if (trend := series.trend(tail, 2)) is None:
            break
        (expected, sd, dof), logs = trend, series.logs
        gaps = logs[-tail:] - expected
        earlier = logs[-tail - _WEEK : -tail].mean() if series.is_daily else logs[-tail - 1]
        is_far = max(gaps[-1], logs[-1] - earlier) < _FALL
        is_significant = gaps[-1] < stdtrit(dof, _SIGNIFICANCE / series.longest_tail) * sd[-1]
        steps = np.diff([0, *gaps])
        if is_far and is_significant and (series.is_completed or steps[-1] <= min(steps.min(), _FALL / 2)):
            return True
    return False


@torch.no_grad()
def _without_measures(
    series: _Series, k: int, dynamics: Dynamics, records: Records, reports: Reports, today: State
) -> _Series:
    """Return the series without the fall that the model expects from the latest changes of the recorded controls."""
    assert records.arrivals is not None
    levels = [*dynamics.state_names, *records.observables]
    model = ObservationModel(dynamics, replace(reports, levels=levels, new=records.arriving))
    first = max(int(series.rows[-series.longest_tail - 2 :][0]) - model.memory, 0)
    recorded = records.controls[first:-1]
    controls = torch.stack([recorded, recorded[:1].expand_as(recorded)])
    states, incidence, _ = CountingDynamics(dynamics, model.of_new).run(roll_out, today, controls, first_step=first + 1)
    spans = torch.ones(len(recorded) + 1, len(model.names), dtype=torch.long)
    spans[:, len(levels) + k] = records.arrivals.spans[first:, k].clamp(min=1)
    changed, unchanged = model.expected(states, incidence, spans)[..., len(levels) + k]
    effect = np.pad((changed / unchanged).nan_to_num(1, 1).clamp(1e-3, 1).log().numpy(), (first, 0))
    return replace(series, logs=series.logs - effect[series.rows])


def _rows_filling(series: _Series) -> int:
    """Return how many last rows lie clearly below the straight trend of the rows before them."""
    filling = 1
    for tail in range(2, _MOST_FILLING + 1):
        if (trend := series.trend(tail, 1)) is None:
            break
        expected, sd, _ = trend
        if not (series.logs[-tail:] - expected < np.minimum(_NEARLY_COMPLETE, -sd)).all():
            break
        filling = tail
    return filling
