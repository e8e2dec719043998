"""Sees that no number counts twice, as a merged cell would, or a population that is repeated in each group's row."""

from dataclasses import replace

import numpy as np

from popctrl.core.notes import note
from popctrl.data.columns.series import Series
from popctrl.data.columns.specs import APPLIED, NEW, POPULATION
from popctrl.tables.cells import is_merged
from popctrl.tables.shapes.sums import SummedTable


def counted_once(series: Series) -> Series:
    """Return the series with a merged count in its first cell only, or raise an error where that could be wrong.

    A merged control or population holds for each of its rows.
    """
    table, role = series.table, series.spec.role
    if role == POPULATION and isinstance(table, SummedTable):
        advice = "Give data.population as a number"
        series.reject(table.lacks_groups, f"not every group has a row here, so the population is unknown. {advice}")
        if table.repeats(series.column):
            series.fail(0, f"every group has this size, so it could be that of each or of all together. {advice}")
    if role in (*APPLIED, POPULATION):
        return series
    for name in filter(table.matches, series.parts):
        merged = np.array([is_merged(cell) for cell in table.texts(name)]) & (abs(series.parts[name]) > 0)
        if not merged.any():
            continue
        if role == NEW:
            advice = "Unmerge it, and write the number in each row, or only in the last if it covers them all"
            table.reject(merged, name, f"this count is merged with another cell. {advice}")
        note(f"{table.path}: {name!r} has merged cells. Each is one count, and {merged.sum()} repeat(s) are missing.")
        series = replace(series, values=np.where(merged, np.nan, series.values))
    return series
