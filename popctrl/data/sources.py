"""The tables that a user names, each with its own settings."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import holding_notes
from popctrl.data.column_spec import ROLES, ColumnSpec, column_specs
from popctrl.dynamics.base import Dynamics
from popctrl.tables.periods import PERIODS
from popctrl.tables.reader import LAYOUT_KEYS, Layout

UNITS = {"counts": None, "shares": 1.0, "percent": 100.0, "per_100k": 1e5}  # each with what the whole is in it
_OWN_KEYS = (*LAYOUT_KEYS, "unit", "period")


@dataclass(frozen=True)
class Source:
    """A table, and what is asked of it. `key` is where its settings stand under `data`: nowhere for the main one."""

    layout: Layout
    requests: Sequence[ColumnSpec]
    unit: str | None = None
    period: str | None = None
    key: str = ""

    def __post_init__(self) -> None:
        for name, choices in (("unit", UNITS), ("period", PERIODS)):
            if getattr(self, name) is not None:
                validate.choice(name, getattr(self, name), choices)

    def worded(self, text: str) -> str:
        """With each override that it offers aimed at this table."""
        return re.sub(rf"\bdata\.(?=({'|'.join(_OWN_KEYS)})\b)", f"data.{self.key}.", text) if self.key else text

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Errors and notes within the block name this table's keys."""
        try:
            with holding_notes(self.worded):
                yield
        except SettingError as error:
            key = error.key if not self.key or error.key.startswith("data.") else f"{self.key}.{error.key}"
            raise SettingError(key, self.worded(error.problem)) from None
        except PopctrlError as error:
            raise PopctrlError(self.worded(str(error))) from None


def joined_sources(dynamics: Dynamics, join: Any) -> list[Source]:
    """From one mapping, or a list of them."""
    several = not isinstance(join, Mapping)
    sources = []
    for index, given in enumerate(validate.sequence("join", [] if join is None else join) if several else [join]):
        key = f"join.{index}" if several else "join"
        entry = validate.mapping(key, given)
        with under(key):
            for name in entry:
                validate.choice(name, name, (*_OWN_KEYS, *ROLES))
            layout = Layout(**{"path": None} | {name: entry[name] for name in LAYOUT_KEYS if name in entry})
            requests = column_specs(dynamics, {role: entry.get(role) for role in ROLES})
            sources.append(Source(layout, requests, entry.get("unit"), entry.get("period"), key))
    return sources
