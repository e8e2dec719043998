"""What the models that are given by formulas share: their controls, parameters and definitions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.control_set import ControlSet, Dials
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import step_length
from popctrl.dynamics.schedules import CLOCK, keep_time
from popctrl.dynamics.symbolic.vocabulary import DT, TIME, Vocabulary
from popctrl.formulas.formula import Formula, constant

ControlsLike = Sequence[str] | Mapping[str, Sequence[float | str | None]]


class SymbolicDynamics(Dynamics):
    """A model that is given by formulas. A subclass's constructor calls the `_set_` methods in their order here."""

    def __init__(self) -> None:
        super().__init__()
        self._control_groups: dict[str, tuple[str, ...]] = {}
        self._definitions: dict[str, str] = {}

    def control_groups(self) -> Mapping[str, tuple[str, ...]]:
        return self._control_groups

    def formula_definitions(self) -> Mapping[str, str]:
        return self._definitions

    def _set_controls(self, controls: ControlsLike, by_group: Collection[str] = (), groups: Sequence[str] = ()) -> None:
        """Set the controls. A list of names gives the simplex, and a mapping to [low, high] gives dials."""
        names = validate.names("controls", list(controls) if isinstance(controls, Mapping) else controls)
        for name in by_group:
            self._control_groups[validate.choice("by_group", name, names)] = tuple(f"{name}_{g}" for g in groups)
        members = {name: self._control_groups.get(name, (name,)) for name in names}
        self.control_names = validate.names("controls", [member for each in members.values() for member in each])
        if isinstance(controls, Mapping):
            ranges = [_dial(f"controls.{name}", controls[name]) for name in names for _ in members[name]]
            self.control_set = Dials(*zip(*ranges, strict=True))
        elif not self.on_simplex:
            self.control_set = ControlSet(len(self.control_names))

    def _set_parameters(self, parameters: Mapping[str, Any] | None, low: float, groups: int = 1) -> None:
        """Make each parameter an attribute, where `fit` and `inputs` find it. A list has a value for each group."""
        named = validate.mapping("parameters", parameters)
        for name, value in named.items():
            key = f"parameters.{name}"
            by_group = groups > 1 and isinstance(value, Sequence) and not isinstance(value, str)
            is_taken = hasattr(self, name) and (name not in ("arrivals", "flows") or by_group)
            if is_taken or name[:1] == "_" or "." in name:
                raise SettingError(key, "this name cannot be used. Choose another plain word.")
            if by_group:
                self.register_buffer(name, for_each_group(key, value, groups, low))
            else:
                setattr(self, name, constant(key, value, low))
        self.parameter_ranges = dict.fromkeys(named, (low, torch.inf))

    def _set_definitions(self, definitions: Mapping[str, Any] | None) -> Vocabulary:
        """Add the definitions, each of which may use those before it. Return all the names that formulas then have."""
        vocabulary = Vocabulary(self)
        for name, source in validate.mapping("definitions", definitions).items():
            names = vocabulary.names(in_a_group=True)
            if name in names.plain:
                raise SettingError(f"definitions.{name}", "this name has a meaning already. Choose another.")
            text = Formula.of(f"definitions.{name}", source, names).text
            self._definitions[name] = vocabulary.definitions[name] = text
        return vocabulary

    def _set_reader(self, vocabulary: Vocabulary, formulas: Iterable[Formula], also_read: Collection[str] = ()) -> None:
        """Record which names the formulas read, and give the model a clock if one of them is the time."""
        self._reader = vocabulary.reader(formulas)
        read = {*self._reader.others, *also_read}
        self.unread_parameters = tuple(name for name in self.parameter_ranges if name not in read)
        if TIME in self._reader.others and TIME not in vocabulary.parameters:
            keep_time(self)

    def _values(self, x: State, u: Control) -> dict[str, Tensor]:
        """Return the value of each name. Parameters are read at each call, as `fit` and `inputs` replace them."""
        return self._reader(x, u) | {name: self._number(name, x) for name in self._reader.others}

    def _number(self, name: str, like: Tensor) -> Tensor:
        attribute = CLOCK if name == TIME and name not in self.parameter_ranges else name
        value = step_length(self) if name == DT else getattr(self, attribute)
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def _dial(key: str, bounds: Any) -> tuple[float, float]:
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise SettingError(key, f"got {bounds!r}; give a dial's range, as in [0, 0.7], with null for an open end.")
    low = -torch.inf if bounds[0] in (None, -torch.inf) else constant(key, bounds[0])
    high = torch.inf if bounds[1] in (None, torch.inf) else constant(key, bounds[1])
    if low >= high:
        raise SettingError(key, f"got {list(bounds)}; give the low end first, and a higher one after it.")
    return low, high


def for_each_group(key: str, values: Sequence[Any], groups: int, low: float) -> Tensor:
    """Return a list of constants, one for each group and each at least `low`, as a tensor."""
    if len(values) != groups:
        raise SettingError(key, f"has {len(values)} values, and the model has {groups} group(s). Give one for each.")
    return tensors.array(key, [constant(key, value, low) for value in values], [groups])


def spread(value: Tensor | float, like: Tensor) -> Tensor:
    """Return a formula's value, broadcast to the shape of `like`."""
    return value.expand_as(like) if isinstance(value, Tensor) else torch.full_like(like, value)
