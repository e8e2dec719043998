"""Whether the last days of a table, which have few cases or none, can be true zeros.

They are a gap in reporting if the days before them predict many cases. An outbreak that ends dwindles first, and so
predicts few.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

Days = Float[np.ndarray, " rows"]
_WEEK = 7
_MOST_STRAYS = 20
_CERTAIN = 50  # a gap is no chance if so many cases were expected in its first week, or so many for each stray
_DOUBTFUL = 15  # from so many it is in doubt
_WAIT = 28  # before a stray row, so many empty days count towards that doubt


@dataclass(frozen=True)
class ReportingGap:
    """A run of days with few cases or none. It follows the `last` day on which cases came as usual.

    Attributes:
        strays: the number of cases after that day.
        expected: a low estimate of the cases that the first week of those days should have had.
        is_doubtful: whether that is too many for those days to count as zeros without a warning.
        is_certain: whether the days are certainly without reports, and not without cases.
    """

    last: float
    strays: float
    expected: float
    is_doubtful: bool
    is_certain: bool


def final_gap(days: Days, today: float, are_reports: bool, cases: Days | None = None) -> ReportingGap:
    """Return the least credible gap up to `today`, among rows on these `days` with one case each, or with `cases`.

    Unless the days `are_reports`, they are those of events, whose counts dwindle anyway as they are still filling.
    """
    days, index = np.unique(days, return_inverse=True)
    counts = np.bincount(index, cases)
    spacing = float(np.diff(days).min()) if len(days) > 1 else 1.0
    unit = max(1.0, spacing / _WEEK)  # months stand in for weeks
    windows = [(0, 3), (0, _WEEK), (_WEEK, 2 * _WEEK), *[(0, 1)] * (not are_reports)]
    found = []
    for k in reversed(range(len(days))):
        if (strays := float(counts[k + 1 :].sum())) > _MOST_STRAYS:
            break
        ago, weight = (days[k] - days) / unit, max(strays, 1)
        rates = [counts[(low <= ago) & (ago < high)].sum() / (high - low) for low, high in windows]
        rate = min(rates) * (rates[1] / rates[2] if rates[1] < rates[2] else 1)  # a decline from week to week goes on
        empty = (days[k + 1] - spacing - days[k] if strays else today - days[k]) / unit
        expected = float(rate * min((today - days[k]) / unit if are_reports else empty, _WEEK))
        is_doubtful = rate * min(empty, _WAIT if strays and days[-1] == today else _WEEK) >= _DOUBTFUL * weight
        found.append(ReportingGap(float(days[k]), strays, expected, bool(is_doubtful), expected >= _CERTAIN * weight))
        if found[-1].is_certain:  # the day before this gap may itself be a stray
            earlier = final_gap(days[: k + 1], days[k], are_reports, counts[: k + 1])
            return replace(earlier, strays=earlier.strays + strays) if earlier.is_certain else found[-1]
    return max(found, key=lambda each: each.is_doubtful)
