"""Observables: named functions of the state. `OutputMap` is the one way from a name to such a function.

An observable reads no control, parameter or time. It thus means the same in the true dynamics, in a policy's wrong
model of them, in a fit, and in a table.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.autograd import value_and_gradient
from popctrl.core.copying import copy_of
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Scalar, State
from popctrl.dynamics.base import Dynamics, metadata, set_metadata
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import Model
from popctrl.dynamics.symbolic.compartmental import GROUP_SIZE, Compartmental
from popctrl.dynamics.symbolic.vocabulary import DT, TIME, Reader, Vocabulary, whole_population
from popctrl.formulas.formula import Formula, Names, Source
from popctrl.formulas.operations import FUNCTIONS
from popctrl.formulas.parser import Name, parsed
from popctrl.formulas.terms import terms
from popctrl.formulas.tokens import FormulaError

Observable = Callable[[State], Scalar]
Outputs = Float[Tensor, "*batch k"]
GUARD_ADVICE = "Guard its formula, as in log(max(I, 1e-12))."
_ONLY_THE_STATE = "and an observable reads only the state."


@dataclass(frozen=True)
class _FromFormula:
    """An observable that is given by a formula."""

    formula: Formula
    reader: Reader

    def __call__(self, x: State) -> Scalar:
        value = whole_population(self.formula, self.reader(x, x[..., :0]))
        assert isinstance(value, Tensor)
        return value.squeeze(-1)

    def summands(self) -> list[int] | None:
        """Return the places of the states that the formula adds up, each once, or None if it is no such sum."""
        places: list[int] = []
        for term in terms(self.formula):
            entry, *rest = parsed(term.text)
            if rest or not isinstance(entry, Name) or entry.token.text not in self.reader.states:
                return None
            places += self.reader.states[entry.token.text]
        return places if len(set(places)) == len(places) else None


@dataclass(frozen=True)
class _FromPlugin:
    """One of a model's `observable_functions`. It holds the model, which pickles even if the function does not."""

    dynamics: Dynamics
    name: str

    def __call__(self, x: State) -> Scalar:
        value = self.dynamics.observable_functions()[self.name](x)
        if not isinstance(value, Tensor) or value.shape != x.shape[:-1]:
            got = f"the shape {list(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            raise SettingError(
                f"dynamics.observable_functions.{self.name}",
                f"gives {got} for states of the shape {list(x.shape)}. Return a tensor with one number for each "
                "state, as x[..., 0] is.",
            )
        return value.to(x.dtype)


def with_observables(dynamics: Model, observables: Mapping[str, Source] | None) -> Model:
    """Return a copy of the model, in which each name stands for its formula of the state.

    A formula may read states, groups of states, and the observables before it. Costs, limits, reports and tables
    accept the name wherever they accept a state's. Hand the copy to all of those.

    Examples:
        >>> from popctrl import SIR, FormulaCost
        >>> model = with_observables(SIR(), {"ever_ill": "I + R", "odds": "ever_ill / S"})
        >>> FormulaCost(model, "odds")(torch.tensor([0.25, 0.5, 0.25]), torch.tensor([0.0, 1.0])).item()
        3.0
    """
    model, given = copy_of(dynamics), validate.mapping("observables", observables)
    for name in validate.names("observables", list(given), 0):
        key = f"observables.{name}"
        if meaning := _meanings(model).get(name):
            raise SettingError(key, f"this name stands for {meaning}. Choose another.")
        formula = Formula.of(key, given[name], _names_of_the_state(vocabulary_of(model)))
        if not formula.names:
            example = f"{model.state_names[0]}^2"
            raise SettingError(key, f"got {given[name]!r}; give a formula of the states, such as {example}.")
        set_metadata(model, observables={**metadata(model).observables, name: formula.text})
    return model


def _meanings(dynamics: Dynamics) -> dict[str, str]:
    """Return what each name that formulas already have for this model stands for."""
    vocabulary = Vocabulary(dynamics)
    kinds = {
        "a function": FUNCTIONS,
        "a constant": ["pi"],
        "the time": [TIME],
        "the length of a step": [DT],
        "a parameter": parameters_of(dynamics),
        "a definition": vocabulary.definitions,
        "an observable": [*metadata(dynamics).observables, *dynamics.observable_functions()],
        "a control": vocabulary.controls,
        "a group of states": dynamics.state_groups(),
        "a state": [name for name, places in vocabulary.states.items() if len(places) == 1],
    }
    return {name: kind for kind, names in kinds.items() for name in names}


def vocabulary_of(dynamics: Dynamics, more: Mapping[str, Tensor] | None = None) -> Vocabulary:
    """Return the names that a formula about the model may use, with its observables and `more` parameters."""
    vocabulary = Vocabulary(dynamics, more)
    vocabulary.definitions |= metadata(dynamics).observables
    taken = {*vocabulary.names(in_a_group=True).plain, *vocabulary.definitions}
    vocabulary.functions = {n: _FromPlugin(dynamics, n) for n in dynamics.observable_functions() if n not in taken}
    return vocabulary


def _names_of_the_state(vocabulary: Vocabulary) -> Names:
    """Return the names that an observable's formula may use. The model's other names are refused, with the reason."""
    refused = dict.fromkeys(vocabulary.parameters, f"is a parameter, {_ONLY_THE_STATE} Write its value.")
    refused |= dict.fromkeys([TIME, DT], f"is no state, {_ONLY_THE_STATE}")
    refused |= dict.fromkeys(vocabulary.controls, f"is a control, {_ONLY_THE_STATE}")
    refused = {name: reason for name, reason in refused.items() if name not in vocabulary.states} | vocabulary.refused
    for name, text in vocabulary.definitions.items():
        with suppress(FormulaError):  # a plugin's faulty definition is refused where it is used
            if others := [other for other in Formula(text).names if other in refused]:
                refused[name] = f"is a definition that reads {others[0]!r}, {_ONLY_THE_STATE}"
    return replace(vocabulary.names(), plain=[*vocabulary.states, *vocabulary.functions], refused=refused)


def why_no_observable(dynamics: Dynamics, name: str) -> str | None:
    """Return why a control, a parameter or a definition is no observable, to follow its name. Otherwise return None."""
    if name in output_names(dynamics):
        return None
    return _names_of_the_state(vocabulary_of(dynamics)).refused.get(name)


def observables_of(dynamics: Dynamics) -> dict[str, Observable]:
    """Return the model's observables: its `observable_functions`, its definitions that read only the state, and those
    of `with_observables`.
    """
    found: dict[str, Observable] = {name: _FromPlugin(dynamics, name) for name in dynamics.observable_functions()}
    for name in found.keys() & {*dynamics.state_names, *dynamics.state_groups()}:
        raise SettingError(f"dynamics.observable_functions.{name}", "this name stands for a state. Choose another.")
    if not (metadata(dynamics).observables or dynamics.formula_definitions()):
        return found
    vocabulary = vocabulary_of(dynamics)
    names = _names_of_the_state(vocabulary)
    for name, text in vocabulary.definitions.items():
        if name not in vocabulary.states and not (name == GROUP_SIZE and isinstance(dynamics, Compartmental)):
            with suppress(SettingError):  # a definition may read more than the state, and is then no observable
                if (formula := Formula.of(name, text, names)).names:
                    found[name] = _FromFormula(formula, vocabulary.reader([formula]))
    return found


def state_sums(dynamics: Dynamics) -> dict[str, tuple[str, ...]]:
    """Return the members of each name for a plain sum of states: a state, a group, or such an observable."""
    names = dynamics.state_names
    sums = {name: (name,) for name in names} | dict(dynamics.state_groups())
    for name, observable in observables_of(dynamics).items():
        if isinstance(observable, _FromFormula) and (places := observable.summands()):
            sums[name] = tuple(names[place] for place in places)
    return sums


def output_names(dynamics: Dynamics) -> list[str]:
    """Return every name for a function of the state: the states, their groups, and the observables."""
    return list(dict.fromkeys([*dynamics.state_names, *dynamics.state_groups(), *observables_of(dynamics)]))


def further_outputs(dynamics: Dynamics) -> "OutputMap":
    """Return the map to every named quantity that is no single state: the groups of states and the observables."""
    return OutputMap(dynamics, "observables", output_names(dynamics)[len(dynamics.state_names) :])


def selector(dynamics: Dynamics, key: str, name: str) -> Float[Tensor, " d"]:
    """Return the 0/1 vector whose product with a state gives the name's value. Refuse a name that is no such sum."""
    outputs = OutputMap(dynamics, key, [name])
    if outputs.functions:
        raise SettingError(key, f"{name!r} is no plain sum of states, and only such a sum can be used here.")
    return outputs.sums[:, 0]


class OutputMap:
    """The map y = h(x) from the state to the values of some named states, groups of states and observables.

    An unknown name is an error of the config key `key`.

    Attributes:
        sums: for each name, a column that marks the states that it adds up. It is zero if the name is no plain sum.
        functions: the function of each name that is no plain sum, by the name's place.
        shares: the names whose values are shares of the population, from 0 to 1.
    """

    def __init__(self, dynamics: Dynamics, key: str, names: Iterable[str]) -> None:
        self.names = tuple(names)
        sums, observables = (state_sums(dynamics), observables_of(dynamics)) if self.names else ({}, {})
        self.sums = torch.zeros(len(dynamics.state_names), len(self.names), dtype=torch.float64)
        self.functions: dict[int, Observable] = {}
        for k, name in enumerate(self.names):
            if validate.choice(key, name, sums | observables) in sums:
                self.sums[[dynamics.state_names.index(member) for member in sums[name]], k] = 1
            else:
                self.functions[k] = observables[name]
        self.shares = [name for name in self.names if name in sums and dynamics.on_simplex]

    def __call__(self, x: State) -> Outputs:
        """Return the value of each name. A value that is not finite passes no gradient back."""
        functions = {k: partial(_without_undefined_slopes, function) for k, function in self.functions.items()}
        return with_functions(x @ self.sums.to(x), functions, x)

    def pullback(self, x: State, weights: Outputs) -> State:
        """Return the gradient of `sum(weights * self(x))` in x."""
        if not self.functions:
            return weights @ self.sums.to(weights).mT
        return value_and_gradient(lambda leaf: weights * self(leaf), x)[1]


def _without_undefined_slopes(function: Observable, x: State) -> Scalar:
    """Return the function's value. The slope of log(0) would make NaN of a gradient, even under a weight of 0."""
    value = function(x)
    if not value.requires_grad or value.isfinite().all():
        return value
    return function(x.where(value.isfinite().unsqueeze(-1), x.detach()))


def with_functions(sums: Outputs, functions: Mapping[int, Observable], x: State) -> Outputs:
    """Return the `sums`, with the value of each function at `x` in the column of its place."""
    if not functions:
        return sums
    return torch.stack([functions[k](x) if k in functions else sums[..., k] for k in range(sums.shape[-1])], -1)
