"""A table's layout: the user's settings that say where it is, and how to read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.tables.shapes.pivot import ABSENT
from popctrl.tables.times import zones
from popctrl.tables.times.parsing import WEEK_SYSTEMS


@dataclass(frozen=True)
class Layout:
    """Where a table is, and how to read it. Each field is the config key of that name under `data`."""

    path: Any
    time: str | Sequence[str] | None = None
    start: object = None
    end: object = None
    day_first: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    where: Mapping[str, Any] | None = None
    pivot: Mapping[str, str] | None = None
    weeks: str | None = None
    until: str | None = None
    missing: Sequence[str] | None = None
    sum_over: str | Sequence[str] | None = None
    absent: str | None = None
    time_zone: str | None = None
    as_of: str | None = None
    known_on: object = None
    triangle: bool | str = False
    line_list: bool = False

    def __post_init__(self) -> None:
        if self.path is None:
            raise SettingError("path", "is missing. Give the table of counts, as in data.path=counts.csv.")
        if self.day_first is not None:
            validate.flag("day_first", self.day_first)
        for key, choices in (("decimal", (".", ",")), ("weeks", WEEK_SYSTEMS), ("absent", ABSENT)):
            if getattr(self, key) is not None:
                validate.choice(key, getattr(self, key), choices)
        if self.time_zone is not None:
            zones.zone_named(self.time_zone)
        if len(self.time_columns) > 3:
            raise SettingError("time", f"got {self.time}; give one column, [year,week], or [year,month,day].")
        if not isinstance(self.triangle, bool) and self.triangle != "cumulative":
            raise SettingError("triangle", f"got {self.triangle!r}; give true, or cumulative for running totals.")
        if validate.flag("line_list", self.line_list) and (self.triangle or self.until is not None):
            other = "triangle" if self.triangle else "until"
            raise SettingError(other, "does not suit a line list, which has a row for each case. Drop one of the two.")
        if isinstance(self.as_of, bool) or len(self.as_of_columns) > 1:
            raise SettingError("as_of", f"got {self.as_of!r}; name the one column that dates each version.")
        if self.known_on is not None and not self.has_versions:
            raise SettingError("known_on", "chooses a version of the table. Set data.as_of or data.triangle too.")

    @property
    def has_versions(self) -> bool:
        return self.as_of is not None or bool(self.triangle)

    @property
    def as_of_columns(self) -> list[str]:
        """The name of the column that dates the versions, in a list that is empty if there is none."""
        return as_list("as_of", self.as_of)

    @property
    def time_columns(self) -> list[str]:
        """The names of the columns that hold the time, or an empty list if the user named none."""
        return as_list("time", self.time)

    @property
    def summed_columns(self) -> list[str]:
        """The names of the columns of labels over which rows are added up."""
        return as_list("sum_over", self.sum_over)


LAYOUT_KEYS = tuple(entry.name for entry in fields(Layout))


def as_list(key: str, given: object) -> list[str]:
    """Return a setting that may be one value, a list or None as a list of strings."""
    if given is None or isinstance(given, str | int | float):
        return [] if given is None else [str(given)]
    return [str(entry) for entry in validate.sequence(key, given)]
