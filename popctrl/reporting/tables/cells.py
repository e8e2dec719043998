"""The `Table` type, and the formatting of the numbers and names in its cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from popctrl.storage.summary import ComparatorTotals, Totals


@dataclass(frozen=True)
class Table:
    """A table of text, with remarks below it. The first `labels` columns hold words, and the rest hold numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = field(default_factory=list)
    labels: int = 1


def number(value: float | None) -> str:
    """Format a number with four decimals, or with five significant digits if it is very small or very large."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(value) < 1e9 else f"{value:.5g}"


def violation_remarks(section: Mapping[str, Totals]) -> list[str]:
    return [f"{name}: {each.message}." for name, entry in section.items() for each in entry.violations]


def marked(name: str, entry: Totals) -> str:
    """Return the name, marked if the entry breaks a limit. A comparator does so only if no feasible one was found."""
    if not entry.violations:
        return name
    return f"{name} (infeasible)" if isinstance(entry, ComparatorTotals) else f"{name} (breaks limits)"
