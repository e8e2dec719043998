"""Sources: the main table and the joined ones, each with its own settings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import holding_notes
from popctrl.data.columns.specs import ROLES, ColumnSpec, column_specs
from popctrl.dynamics.base import Dynamics
from popctrl.tables.layout import LAYOUT_KEYS, Layout
from popctrl.tables.times.periods import PERIODS

_OWN_KEYS = (*LAYOUT_KEYS, "unit", "period")  # the keys under `data` that a joined table sets for itself


class Unit(NamedTuple):
    """The unit of a series.

    Attributes:
        whole: the value that stands for the whole population, such as 100 for percent. It is None for counts.
        reason: why this unit was chosen, if it was inferred.
    """

    name: str
    whole: float | None
    reason: str = ""


COUNTS = Unit("counts", None)
DAILY_MEAN = "daily_mean"  # a count for each day of a row's period, on average
UNITS = {  # the `Unit.whole` of each `data.unit`
    "counts": None,
    DAILY_MEAN: None,
    "shares": 1.0,
    "percent": 100.0,
    "per_1000": 1e3,
    "per_100k": 1e5,
    "per_million": 1e6,
}


@dataclass(frozen=True)
class Source:
    """A table's settings, and the column specs that go with it.

    `key` is the config key of those settings under `data`, such as "join.0". It is empty for the main table.
    """

    layout: Layout
    specs: Sequence[ColumnSpec]
    unit: str | None = None
    period: str | None = None
    key: str = ""

    def __post_init__(self) -> None:
        for name, choices in (("unit", UNITS), ("period", PERIODS)):
            if getattr(self, name) is not None:
                validate.choice(name, getattr(self, name), choices)

    def with_own_keys(self, text: str) -> str:
        """Rewrite the config keys in a message as this table's, such as `data.where` to `data.join.0.where`."""
        return re.sub(rf"\bdata\.(?=({'|'.join(_OWN_KEYS)})\b)", f"data.{self.key}.", text) if self.key else text

    @contextmanager
    def using_own_keys(self) -> Iterator[None]:
        """Apply `with_own_keys` to every error and note that is raised within the block."""
        try:
            with holding_notes(self.with_own_keys):
                yield
        except SettingError as error:
            key = error.key if not self.key or error.key.startswith("data.") else f"{self.key}.{error.key}"
            raise SettingError(key, self.with_own_keys(error.problem)) from None
        except PopctrlError as error:
            raise PopctrlError(self.with_own_keys(str(error))) from None


def joined_sources(dynamics: Dynamics, join: Any) -> list[Source]:
    """Return a source for each table in `data.join`, which is one mapping or a list of them."""
    several = not isinstance(join, Mapping)
    sources = []
    for index, given in enumerate(validate.sequence("join", [] if join is None else join) if several else [join]):
        key = f"join.{index}" if several else "join"
        entry = validate.mapping(key, given)
        with under(key):
            for name in entry:
                validate.choice(name, name, (*_OWN_KEYS, *ROLES))
            layout = Layout(entry.get("path"), **{name: entry[name] for name in LAYOUT_KEYS[1:] if name in entry})
            specs = column_specs(dynamics, {role: entry.get(role) for role in ROLES})
            sources.append(Source(layout, specs, entry.get("unit"), entry.get("period"), key))
    return sources
