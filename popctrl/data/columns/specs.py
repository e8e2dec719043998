"""Column specs: which columns the user says hold a state's prevalence or incidence, a control, or the population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import output_names, state_sums
from popctrl.observations.model import require_arrivals
from popctrl.observations.signals import followed_by_signals

# The roles that a column can have. Each is named by its config key under `data`. A level is a prevalence.
LEVEL, NEW, CUMULATIVE, CONTROL, POPULATION = "columns", "new", "cumulative", "controls", "population"
ROLES = (LEVEL, NEW, CUMULATIVE, CONTROL)
GAMMA = "gamma"
APPLIED = (CONTROL, GAMMA)  # these act on the population from a row to the next, and count nobody
INCIDENCE = (NEW, CUMULATIVE)


@dataclass(frozen=True)
class ColumnSpec:
    """One series that the user asks for, such as `data.new={I:cases}`.

    Attributes:
        name: the state, group, observable or control that the series measures.
        terms: the columns, or formulas of columns, that are added up.
        is_observable: whether it is the level of a group or an observable, and not of a single state.
        is_count: False for the level of an observable that is no plain sum of states.
        is_signal: whether it is a signal of unknown scale, which is read as such an observable is.
        labels: for a column that names the control in force, all the names. The series is 1 where it has this one.
    """

    role: str
    name: str
    terms: tuple[str, ...]
    is_observable: bool = False
    is_count: bool = True
    labels: tuple[str, ...] = ()
    is_signal: bool = False

    @property
    def is_state_level(self) -> bool:
        return self.role == LEVEL and not self.is_observable

    @property
    def key(self) -> str:
        """The config key of the spec under `data`, for messages."""
        return self.role if self.role in (POPULATION, GAMMA) else f"{self.role}.{self.name}"

    @property
    def text(self) -> str:
        return " + ".join(self.terms)


def column_specs(dynamics: Dynamics, given: Mapping[str, Any]) -> list[ColumnSpec]:
    """Check and return the specs in `given`, which maps each role to a mapping from names to columns."""
    sums = state_sums(dynamics)
    countable = list(dict.fromkeys([*dynamics.state_groups(), *sums]))
    choices = {LEVEL: output_names(dynamics), CONTROL: dynamics.control_names} | dict.fromkeys(INCIDENCE, countable)
    specs = []
    for role, mapping in given.items():
        if role == CONTROL and isinstance(mapping, str):
            specs += _named_controls(dynamics, mapping)
            continue
        for name, entry in validate.mapping(role, mapping).items():
            if role in INCIDENCE:
                require_arrivals(dynamics, role, name)
            listed = [entry] if isinstance(entry, str | int) else validate.sequence(f"{role}.{name}", entry, 1)
            if role == LEVEL and (signal := followed_by_signals(dynamics, role, [name])):
                if signal[name][1]:
                    require_arrivals(dynamics, role, signal[name][0])
                specs.append(ColumnSpec(role, name, tuple(map(str, listed)), True, is_count=False, is_signal=True))
                continue
            spec = ColumnSpec(role, validate.choice(role, name, choices[role]), tuple(map(str, listed)))
            is_observable = role == LEVEL and name not in dynamics.state_names
            specs.append(replace(spec, is_observable=True, is_count=name in sums) if is_observable else spec)
    return specs


def _named_controls(dynamics: Dynamics, column: str) -> list[ColumnSpec]:
    """Return a spec for each control, for a column whose cells name the one that is in force."""
    names = tuple(dynamics.control_names)
    if not dynamics.control_set.is_bounded:
        raise SettingError(
            CONTROL,
            f"got {column!r}. A column by itself names one of a simplex's controls, but this model has dials. Give a "
            f"mapping from each dial to its column, as in {{{names[0]}: {column}}}.",
        )
    return [ColumnSpec(CONTROL, name, (column,), labels=names) for name in names]


def complete_specs(
    dynamics: Dynamics, specs: list[ColumnSpec], joined: list[ColumnSpec], population: float | str | None
) -> list[ColumnSpec]:
    """Return the main table's specs with their defaults, and with the population's column if it has one.

    `joined` are the specs of the other tables. If no table has a count, each state has a column of its own name.
    """
    _require_distinct([*specs, *joined])
    if all(spec.role == CONTROL for spec in [*specs, *joined]):
        specs = [ColumnSpec(LEVEL, name, (name,)) for name in dynamics.state_names] + specs
    validate.names(LEVEL, [term for spec in specs if spec.role == LEVEL for term in spec.terms], 0)
    if population is not None and not dynamics.on_simplex:
        raise SettingError("population", "this model's states are not shares, so columns are read unscaled. Remove it.")
    if population is not None and not isinstance(population, str):
        validate.positive("population", population)
    return [*specs, ColumnSpec(POPULATION, POPULATION, (population,))] if isinstance(population, str) else specs


def _require_distinct(specs: Sequence[ColumnSpec]) -> None:
    """Raise an error if two specs give the same quantity, as new and cumulative cases of one state do."""
    seen: dict[tuple[str, str], ColumnSpec] = {}
    for spec in specs:
        first = seen.setdefault((NEW if spec.role in INCIDENCE else spec.role, spec.name), spec)
        if first is not spec:
            raise SettingError(spec.key, f"counts what data.{first.key} counts already. Keep one of the two.")
