"""The ranges of a rule's tuned parameters, and the map from the unit cube, in which a search moves, to their values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.formulas.formula import constant

_WIDE = 100  # the ratio of its ends from which a positive range is searched on a logarithmic scale
_DIGITS = 3


@dataclass(frozen=True)
class Range:
    """The values from `low` to `high`. A place runs from 0 to 1 between them.

    >>> Range(0, 1).value(0.73049), Range(1e-4, 0.1).value(0.5)
    (0.73, 0.00316)
    """

    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= _WIDE * self.low

    def value(self, place: float) -> float:
        """Return the value at this place, rounded to a few digits, so that a rule that is written down is exact."""
        if not 0 < place < 1:
            return self.low if place <= 0 else self.high
        if self.is_logarithmic:
            rounded = float(f"{self.low * (self.high / self.low) ** place:.{_DIGITS}g}")
        else:
            width = self.high - self.low
            rounded = round(self.low + place * width, _DIGITS - math.floor(math.log10(width) + 0.3)) + 0.0
        return min(max(rounded, self.low), self.high)

    def place(self, value: float) -> float:
        """Return the place of a value, or that of the nearer end if it lies outside."""
        value = min(max(value, self.low), self.high)
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def checked_ranges(key: str, given: Mapping[str, Any] | None) -> dict[str, Range]:
    """Return the range of each name, from its `[low, high]`."""
    ranges = {}
    for name, ends in validate.mapping(key, given).items():
        if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
            raise SettingError(f"{key}.{name}", f"got {ends!r}; give the range to search, as [low,high].")
        low, high = (constant(f"{key}.{name}", end) for end in ends)
        if low >= high:
            raise SettingError(f"{key}.{name}", f"got [{low:g}, {high:g}]; the first end must lie below the second.")
        ranges[name] = Range(low, high)
    return ranges
