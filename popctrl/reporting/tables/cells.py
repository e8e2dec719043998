"""The `Table` type, and the formatting of the numbers and names in its cells."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from popctrl.core.intervals import WRITTEN_OUT, MeanEstimate, significant
from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals, Totals

PLUS_MINUS = "\u00b1"
_LARGE, _DIGITS = 1e4, 7  # a number from this size on has separators, and so many digits at least
_RISK_MARKS = {"within": "within the risk", "unclear": "may exceed the risk", "above": "breaks limits"}


@dataclass(frozen=True)
class Table:
    """A table of text, with remarks below it. The first `labels` columns hold words, and the rest hold numbers.

    A table with a `name` is also written as LaTeX, in a file of that name.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = field(default_factory=list)
    labels: int = 1
    name: str = ""


def _with_separators(value: float, digits: int) -> str:
    decimals = 0 if value == round(value) else max(0, digits - len(str(int(abs(value)))))
    return f"{value:,.{decimals}f}"


def number(value: float | None) -> str:
    """Format a number with four decimals. A large one has fewer, and a very small or very large one has five digits.

    >>> number(151.55833), number(25430.0), number(220724.4966), number(-194125253.7), number(0.000123456)
    ('151.5583', '25,430', '220,724.5', '-194,125,254', '0.00012346')
    """
    if value is None or not math.isfinite(value):
        return "-"
    if _LARGE <= abs(value) < WRITTEN_OUT:
        return _with_separators(value, _DIGITS)
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(value) < _LARGE else f"{value:.5g}"


def with_interval(found: MeanEstimate | None) -> str:
    """Format a mean, followed by half the width of its interval if it has one."""
    if found is None or found.half is None:
        return number(None if found is None else found.mean)
    mean = number(found.mean)
    if found.mean and (found.half < 1e-3 or abs(found.mean) >= _LARGE):  # `number` may lack the interval's digits
        digits = max(5, math.ceil(math.log10(abs(found.mean) / found.half)) + 2)
        is_large = _LARGE <= abs(found.mean) < WRITTEN_OUT
        mean = _with_separators(found.mean, digits) if is_large else f"{found.mean:.{digits}g}"
    return f"{mean} {PLUS_MINUS} {significant(found.half, 3)}"


def interval_remarks(estimates: Iterable[MeanEstimate | None]) -> list[str]:
    """Return the sentences that say what the intervals of these estimates are, and why some have none."""
    found = [each for each in estimates if each is not None]
    remarks = {
        f"{PLUS_MINUS} gives the 95% Student interval of the mean over the draws.": any(each.half for each in found),
        "Where a seed may set something that all its replicates share, the interval is over the seeds' means.": any(
            each.by_seed for each in found
        ),
        "A number that was the same in every draw has no interval, as such draws are no evidence of its error.": any(
            each.is_constant for each in found
        ),
        "Where most draws gave the same number, the interval may be far too narrow. Take more draws.": any(
            each.is_sparse for each in found
        ),
    }
    return [remark for remark, applies in remarks.items() if applies]


def violation_remarks(section: Mapping[str, Totals]) -> list[str]:
    return [f"{name}: {each.message}." for name, entry in section.items() for each in entry.violations]


def marked(name: str, entry: Totals) -> str:
    """Return the name, marked if the entry breaks a limit. A comparator does so only if no feasible one was found."""
    if not entry.violations:
        return name
    if isinstance(entry, PolicyTotals) and entry.risk is not None and entry.breaks_only_bounds:
        return f"{name} ({_RISK_MARKS[entry.risk.verdict]})"
    return f"{name} (infeasible)" if isinstance(entry, ComparatorTotals) else f"{name} (breaks limits)"
