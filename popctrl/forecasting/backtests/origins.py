"""The origins of a backtest: for each date of a forecast, what was known then, and an estimator that has read it."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from jaxtyping import Bool
from torch import Tensor

from popctrl.core.errors import under
from popctrl.core.notes import muted
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records, Versions, all_series
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimator
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.observations.reports import Reports

NEARLY_FINAL = 0.05  # a count whose completeness is this near 1 is not read again, and may be scored against
_READ_AGAIN = 4, 12  # the fewest and the most periods before an origin that the estimator reads from that version


@dataclass(frozen=True)
class Origin:
    """What was known at the `row` from which a forecast is made: the `records`, and their reports by period."""

    row: int
    records: Records
    stream: ReportStream


def known_records(versions: Versions) -> list[Records]:
    """Return the records of each version, without any row after its date, which a joined table may have."""
    with muted():  # the notes on the newest version have been given
        return [versions.records(version).head(max(row + 1, 1)) for version, row in enumerate(versions.rows)]


def usual_end(known: list[Records], period: int) -> int:
    """Return the row modulo the period on which most versions' counts end, so that a forecast begins where they do.

    If the newest version's is not much rarer, as among daily versions, that is taken. It is the one that advice uses.
    """
    ends = [_last_counted_row(records) % period for records in known]
    commonest, count = Counter(ends).most_common(1)[0]
    return ends[-1] if 2 * ends.count(ends[-1]) > count else commonest


def _last_counted_row(records: Records) -> int:
    """Return the last row with a value that is no signal's, or the very last if there is none."""
    is_seen = all_series(records)[0].isfinite()
    for column, name in enumerate(records.observables, records.values.shape[1]):
        is_seen[:, column] &= name not in records.signals
    return max(is_seen.any(1).nonzero().flatten().tolist(), default=len(records.times) - 1)


def first_versions(known: list[Records], versions: Versions, ends: range) -> dict[int, Records]:
    """Return, for each row at which a period ends, the first version whose last whole period that is.

    A version counts only if it came about as soon after its last row as is usual. Under `data.end`, later ones do not.
    Nor does one from before some series of the newest version began.
    """
    waits = [row + 1 - len(records.times) for row, records in zip(versions.rows, known, strict=True)]
    found: dict[int, Records] = {}
    for wait, records in zip(waits, known, strict=True):
        last = len(records.times) - 1
        if (
            last >= ends.start
            and wait <= min(waits) + ends.step
            and _series_seen(records).equal(_series_seen(known[-1]))
        ):
            found.setdefault(last - (last - ends.start) % ends.step, records)
    return dict(sorted(found.items()))


def _series_seen(records: Records) -> Bool[Tensor, " k"]:
    return all_series(records)[0].isfinite().any(0)


def origins_of_versions(
    dynamics: Dynamics, known: Mapping[int, Records], reports: Reports, ends: range
) -> Iterator[Origin]:
    """Yield the origin of each row. The completeness of its counts is learnt from the versions up to its own."""
    for row, records in known.items():
        with muted():
            records, rest = with_completeness(dynamics, records, reports)
            stream = ReportStream.of(dynamics, records, rest)
        yield Origin(row, records, stream.pooled(ends.step, ends.start))


def estimators_at(
    estimator: Estimator, dynamics: Dynamics, origins: Iterator[Origin], period: int, progress: Callable[[int], object]
) -> Iterator[tuple[Origin, Estimator]]:
    """Yield each origin, with an estimator that has read its rows. That one is good until the next is asked for.

    The estimator waits before the rows that are still being revised, and a copy of it reads those. So each origin
    costs only a few periods, and a late revision of an older row is not seen.
    """
    read = 0
    for origin in origins:
        again = _periods_to_read_again(origin, period) * period if origin.records.versions else 0
        settled = max(read, origin.row - again)
        _read(estimator, origin, range(read + 1, settled + 1), progress)
        read, branch = settled, copy.deepcopy(estimator, {id(dynamics): dynamics}) if again else estimator
        _read(branch, origin, range(settled + 1, origin.row + 1), int)
        yield origin, branch


def _periods_to_read_again(origin: Origin, period: int) -> int:
    filling = ((origin.stream.completeness[: origin.row + 1] - 1).abs() > NEARLY_FINAL).any(1).nonzero()
    periods = -(-(origin.row + 1 - int(filling.min())) // period) if len(filling) else 0
    return min(max(periods, _READ_AGAIN[0]), _READ_AGAIN[1])


def _read(estimator: Estimator, origin: Origin, rows: range, progress: Callable[[int], object]) -> None:
    for row in rows:
        with under("estimator"):
            estimator.update(origin.records.controls[row - 1 : row], origin.stream.report(row))
        progress(row)
