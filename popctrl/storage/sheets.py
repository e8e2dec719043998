"""A table of numbers and words, which becomes a CSV file in a folder and a DataFrame in Python."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from popctrl.core.intervals import MeanEstimate
from popctrl.storage.files import write_csv

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Sheet:
    """A header and rows. A missing number is NaN here, and a blank cell in a CSV file."""

    header: Sequence[str]
    rows: Iterable[Sequence[object]]

    def write(self, path: Path) -> None:
        write_csv(path, self.header, (map(_blank_if_missing, row) for row in self.rows))

    def as_frame(self) -> "DataFrame":
        from pandas import DataFrame

        return DataFrame(list(self.rows), columns=list(self.header))


def interval_columns(name: str) -> list[str]:
    """Return the headings of a mean and of the two ends of its 95% interval."""
    return [name, f"{name}_low", f"{name}_high"]


def interval_cells(found: MeanEstimate | None) -> list[float]:
    """Return the cells under `interval_columns`."""
    return [math.nan] * 3 if found is None else [found.mean, found.low, found.high]


def _blank_if_missing(cell: object) -> object:
    return "" if isinstance(cell, float) and math.isnan(cell) else cell
