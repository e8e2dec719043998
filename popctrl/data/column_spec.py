"""What a user says that the columns mean."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics
from popctrl.observations.counting import require_arrivals

# Each role is the key of `data` that gives it.
LEVEL, NEW, CUMULATIVE, CONTROL, POPULATION = "columns", "new", "cumulative", "controls", "population"
ROLES = (LEVEL, NEW, CUMULATIVE, CONTROL)
ARRIVING = (NEW, CUMULATIVE)


@dataclass(frozen=True)
class ColumnSpec:
    """`name` is a state's or a control's. The `terms` are added up, and each is a column or a formula of columns."""

    role: str
    name: str
    terms: tuple[str, ...]

    @property
    def key(self) -> str:
        return POPULATION if self.role == POPULATION else f"{self.role}.{self.name}"

    @property
    def text(self) -> str:
        return " + ".join(self.terms)


def column_specs(dynamics: Dynamics, given: Mapping[str, Any]) -> list[ColumnSpec]:
    """From a mapping of names to columns for each role."""
    countable = list(dict.fromkeys([*dynamics.state_groups(), *dynamics.state_names]))
    choices = {LEVEL: dynamics.state_names, CONTROL: dynamics.control_names} | dict.fromkeys(ARRIVING, countable)
    requests = []
    for role, mapping in given.items():
        for name, entry in validate.mapping(role, mapping).items():
            if role in ARRIVING:
                require_arrivals(dynamics, role, name)
            listed = [entry] if isinstance(entry, str | int) else validate.sequence(f"{role}.{name}", entry, 1)
            requests.append(ColumnSpec(role, validate.choice(role, name, choices[role]), tuple(map(str, listed))))
    return requests


def require_distinct(requests: Sequence[ColumnSpec]) -> None:
    """Refuse a quantity that is given twice, in whichever tables."""
    kinds = [(NEW if request.role in ARRIVING else request.role, request.name) for request in requests]
    for kind, count in Counter(kinds).items():
        if count > 1:
            twins = [request for request, other in zip(requests, kinds, strict=True) if other == kind]
            raise SettingError(twins[1].key, f"counts what data.{twins[0].key} counts already. Keep one of the two.")
