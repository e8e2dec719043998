"""The names that formulas have for a model's states, controls and parameters.

Every value has a last axis: of the groups if it has one entry for each, and else of length 1.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.formulas.formula import Formula, Names
from popctrl.formulas.operations import Value

Places = tuple[int, ...]
TIME, DT = "time", "dt"


@dataclass(frozen=True)
class Reader:
    """Picks the states and controls that some formulas mention out of x and u.

    `others` lists the remaining names, whose values the caller supplies: parameters, `dt` and `time`.
    `functions` holds the observables that are written in Python, and so cannot be written out in a formula.
    """

    states: Mapping[str, Places]
    controls: Mapping[str, Places]
    others: tuple[str, ...]
    functions: Mapping[str, Callable[[State], Scalar]] = field(default_factory=dict)

    def __call__(self, x: State, u: Control) -> dict[str, Tensor]:
        parts = ((x, self.states), (u, self.controls))
        values = {name: picked(vector, places) for vector, named in parts for name, places in named.items()}
        return values | {name: function(x).unsqueeze(-1) for name, function in self.functions.items()}


def whole_population(formula: Formula, values: Mapping[str, Tensor]) -> Value:
    """Evaluate a formula in which a name for several values is their sum, but each group's own within `sum(...)`."""
    totals = {name: value.sum(-1, keepdim=True) if value.shape[-1] > 1 else value for name, value in values.items()}
    return formula(totals, values)


def picked(vector: Tensor, places: Places) -> Tensor:
    """Return these entries of the last axis, as a view if they are adjacent."""
    in_a_row = places == tuple(range(places[0], places[0] + len(places)))
    return vector.narrow(-1, places[0], len(places)) if in_a_row else vector[..., list(places)]


def _places(names: Sequence[str], groups: Mapping[str, Sequence[str]]) -> dict[str, Places]:
    single = {name: (k,) for k, name in enumerate(names)}
    return single | {group: tuple(single[name][0] for name in members) for group, members in groups.items()}


class Vocabulary:
    """The names that a formula may use with a model, and with `more` parameters.

    Where a name has several meanings, `x_name` stands for the state and `u_name` for the control.
    """

    def __init__(self, dynamics: Dynamics, more: Mapping[str, Tensor] | None = None) -> None:
        self.states = _places(dynamics.state_names, dynamics.state_groups())
        self.controls = _places(dynamics.control_names, dynamics.control_groups())
        groups = self.groups = max(map(len, self.states.values()))
        numbers = {
            name: v for name, v in (parameters_of(dynamics) | dict(more or {})).items() if v.shape in ((), (groups,))
        }
        self.sizes = {TIME: 1, DT: 1} | {name: value.numel() for name, value in numbers.items()}
        self.parameters = list(numbers)
        self.definitions = dict(dynamics.formula_definitions())
        self.functions: dict[str, Callable[[State], Scalar]] = {}
        self.refused = self._tell_apart(numbers)
        sizes = {name: len(places) for name, places in (self.states | self.controls).items()}
        self.sizes = {name: size for name, size in self.sizes.items() if name not in sizes}
        self.grouped = [name for name, size in (sizes | self.sizes).items() if size == groups > 1]

    def _tell_apart(self, parameters: Iterable[str]) -> dict[str, str]:
        """Add `x_name` and `u_name` for each ambiguous name. Return the message that refuses each plain name."""
        kinds = {"a state": set(self.states), "a control": set(self.controls), "a parameter": set(parameters)}
        refused = {}
        for name in [*self.states, *self.controls]:
            meanings = [kind for kind, names in kinds.items() if name in names]
            if len(meanings) > 1:
                ways = []
                for prefix, named in (("x_", self.states), ("u_", self.controls)):
                    if name in named:
                        named.setdefault(prefix + name, named[name])
                        ways.append(prefix + name)
                refused[name] = f"is both {' and '.join(meanings)}. Write {' or '.join(ways)}, or rename one."
        return refused

    def names(self, *, in_a_group: bool = False, without_controls: str | None = None) -> Names:
        """Return the names for the parser. Outside a group, a name for several states or controls is their sum.

        If `without_controls` is given, it is the message with which any control is refused.
        """
        others = [name for name, size in self.sizes.items() if size == 1 or in_a_group]
        refused = self.refused | ({} if without_controls is None else dict.fromkeys(self.controls, without_controls))
        plain = dict.fromkeys([*self.states, *self.functions, *self.controls, *others])
        return Names(plain, self.grouped, self.definitions, refused)

    def reader(self, formulas: Iterable[Formula]) -> Reader:
        used = dict.fromkeys(name for formula in formulas for name in formula.names)
        return Reader(
            {name: self.states[name] for name in used if name in self.states},
            {name: self.controls[name] for name in used if name in self.controls},
            tuple(name for name in used if name in self.sizes),
            {name: self.functions[name] for name in used if name in self.functions},
        )
