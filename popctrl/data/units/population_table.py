"""A population that is looked up in a second table, for the region whose rows the main table keeps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import warn
from popctrl.data.columns.tables import Tables
from popctrl.data.units.column_units import NAMES_A_MULTIPLE, stated_multiple
from popctrl.tables.lookup import look_up


def looked_up_population(given: Mapping[str, Any], tables: Tables) -> tuple[float, str]:
    """Return the population that the mapping `data.population` names, and where it comes from, in words."""
    source, kept = tables.sources[0], tables.readings[0].kept
    assert kept is not None
    selecting = [*map(str, source.layout.where or ()), *source.layout.summed_columns]
    try:
        with replace(source, key="population").using_own_keys():
            table, done = look_up(given, kept, selecting)
            column = str(given["column"])
            sizes = table.numbers_by_group([column], counts=True)
            table.reject([sizes.min() < 0 or sizes.sum() <= 0], column, "the population must be a number above 0")
    except SettingError as error:  # a bare `population` would be taken for the top-level key
        raise SettingError(f"data.{error.key}", error.problem) from None
    except PopctrlError as error:
        raise SettingError("population", str(error)) from None
    name = table.header[table.column(column)]
    factor = stated_multiple([(name, table.units.get(name, ""))])
    if factor is None and NAMES_A_MULTIPLE.search(f"{name} {table.units.get(name, '')}"):
        warn(f"{table.path}: {name!r} seems to count thousands or millions, yet is read as persons.")
    times = "" if factor is None else f", times {factor:,.0f} as its heading says"
    return float(sizes.sum()) * (factor or 1), done + times
