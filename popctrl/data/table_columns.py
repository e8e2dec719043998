"""What the records keep of the table's own names and units, so that a forecast can be written in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popctrl.data.alignment.aligned_series import AlignedSeries
from popctrl.data.columns.sources import DAILY_MEAN
from popctrl.data.columns.specs import CUMULATIVE, LEVEL
from popctrl.data.columns.tables import Tables


@dataclass(frozen=True)
class TableColumn:
    """How the table holds one observed series.

    Attributes:
        heading: the column's name, or its formula. For a running total it names the increase, which is what is read.
        whole: the value that stands for the whole population, such as 100 for percent. It is None for counts.
        is_daily_mean: whether the new cases of a period are given as their mean by day.
        is_integer: whether the column holds counts, all of which are whole numbers.
    """

    heading: str
    whole: float | None = None
    is_daily_mean: bool = False
    is_integer: bool = False


def table_columns(counted: Sequence[AlignedSeries]) -> dict[str, TableColumn]:
    """Describe each series, under the title that the observation model gives it, such as "I" or "new I"."""
    found = {}
    for series in (column.series for column in counted):
        spec, values = series.spec, series.values[np.isfinite(series.values)]
        is_daily_mean = spec.role != LEVEL and series.source.unit == DAILY_MEAN
        is_integer = spec.is_count and series.unit.whole is None and not is_daily_mean and not (values % 1).any()
        heading = f"increase of {spec.text}" if spec.role == CUMULATIVE else spec.text
        title = spec.name if spec.role == LEVEL else f"new {spec.name}"
        found[title] = TableColumn(heading, series.unit.whole, is_daily_mean, is_integer)
    return found


def selection(tables: Tables) -> dict[str, str]:
    """Return each label that `data.where` has fixed, by its column, as the table spells it: `06` keeps its 0."""
    table, found = tables.readings[0].table, {}
    for name, wanted in (tables.sources[0].layout.where or {}).items():
        cells = set(table.texts(str(name))) if len(table.matches(str(name))) == 1 else set()
        if len(cells) == 1:
            found[name] = str(cells.pop())
        elif isinstance(wanted, str | int):  # a reshaped table no longer has the column
            found[name] = str(wanted)
    return found
