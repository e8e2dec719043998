"""What every table is made of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from popctrl.storage.summary import ComparatorTotals, Totals


@dataclass(frozen=True)
class Table:
    """`labels` counts the columns at the left that hold words; the rest hold numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = field(default_factory=list)
    labels: int = 1


def figure(value: float | None) -> str:
    """Four decimals, or five digits where that would hide or flood them."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(value) < 1e9 else f"{value:.5g}"


def breaches(section: Mapping[str, Totals]) -> list[str]:
    return [f"{name}: {breach.message}." for name, entry in section.items() for breach in entry.violations]


def marked(name: str, entry: Totals) -> str:
    """A comparator that breaks a limit is the nearest that its class came to keeping it."""
    if not entry.violations:
        return name
    return f"{name} (infeasible)" if isinstance(entry, ComparatorTotals) else f"{name} (breaks limits)"
