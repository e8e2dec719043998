"""A rule's formulas, as a pure function of its parameters, the state, the last control and the newest reports."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError, suggest
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.idle import note_guessed_idle
from popctrl.dynamics.observables import output_names, vocabulary_of
from popctrl.dynamics.parameters import step_length
from popctrl.dynamics.schedules import schedules, times
from popctrl.dynamics.symbolic.base import spread
from popctrl.dynamics.symbolic.vocabulary import DT, TIME, Vocabulary, whole_population
from popctrl.formulas.formula import Formula, Names, Source
from popctrl.formulas.operations import FUNCTIONS
from popctrl.formulas.tokens import FormulaError
from popctrl.native.tracer import activity

PREVIOUS, REPORTED = "previous_", "reported_"
Parameters = Float[Tensor, "*batch p"]


class RuleFormulas:
    """The formulas of one rule. A call has no memory, and all batch axes of its arguments broadcast.

    Args:
        controls: the formula of each named control or group of controls.
        parameters: the names of the rule's own numbers. A mapping gives each the key under which an error names it.
        reports: for each name that stands for a report, the place of its series.

    Attributes:
        sources: the formulas as they were written.
        of_model: the model's parameters that are read.
        reads_state: whether a formula reads a state or an observable.
        reports: the place of each report that is read.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        controls: Mapping[str, Source] | None,
        parameters: Sequence[str] | Mapping[str, str] = (),
        reports: Mapping[str, int] | None = None,
    ) -> None:
        vocabulary, self.parameters, reports = vocabulary_of(dynamics), tuple(parameters), reports or {}
        keys = parameters if isinstance(parameters, Mapping) else dict.fromkeys(parameters, "parameters")
        given = validate.mapping("controls", controls)
        self._places = _places(dynamics, given)
        self._by_group = {name for name, places in self._places.items() if len(places) == vocabulary.groups > 1}
        refused = _make_controls_previous(dynamics, vocabulary, reports)
        self._formulas = {}
        for name, source in given.items():
            names = _names(vocabulary, name in self._by_group, keys, list(reports), refused)
            self._formulas[name] = Formula.of(f"controls.{name}", source, names)
        self.sources = {name: str(source) for name, source in given.items()}
        used = dict.fromkeys(name for formula in self._formulas.values() for name in formula.names)
        for name in (name for name in self.parameters if name not in used):
            raise SettingError(f"{keys[name]}.{name}", f"no formula of the rule uses it. {suggest(name, used)}")
        self._reader = vocabulary.reader(self._formulas.values())
        self.of_model = tuple(name for name in self._reader.others if name in vocabulary.parameters)
        self.reads_state = bool(self._reader.states or self._reader.functions)
        self.reports = {name: place for name, place in reports.items() if name in used}
        self._rest, self._shares = _unnamed_controls(dynamics, [k for each in self._places.values() for k in each])

    def __call__(
        self,
        parameters: Parameters,
        x: State,
        previous: Control,
        known: Mapping[str, Float[Tensor, "*batch size"]],
        reports: Float[Tensor, "*batch k"] | None = None,
    ) -> Control:
        """Return the control that the formulas ask for, which may be out of bounds. `allowed` brings it within them.

        Args:
            previous: the control of the step before.
            known: one step's entries of what `known` returns.
            reports: the newest report of each series, if a formula reads one.
        """
        values = self._reader(x, previous) | dict(known)
        values |= {name: parameters[..., k : k + 1] for k, name in enumerate(self.parameters)}
        if reports is not None:
            values |= {name: reports[..., k : k + 1] for name, k in self.reports.items()}
        like = torch.broadcast_tensors(x[..., :1], previous[..., :1], *(v[..., :1] for v in values.values()))[0]
        columns = [torch.full_like(like, value) for value in self._rest]
        for name, formula in self._formulas.items():
            value = formula(values) if name in self._by_group else whole_population(formula, values)
            places = self._places[name]
            each = spread(value, like.expand(*like.shape[:-1], len(places)))
            for place, column in zip(places, each.split(1, -1), strict=True):
                columns[place] = column
        return torch.cat(columns, -1)

    def allowed(self, wanted: Control, control_set: ControlSet) -> Control:
        """Return the control of the set that the formulas' result stands for. A NaN stays one.

        Each formula's value is first kept within its own bounds. On a simplex of a fixed strength, the controls without
        a formula then share what is left. The nearest point of the set is taken last.
        """
        u = wanted.clamp(control_set.lower.to(wanted), control_set.upper.to(wanted))
        if any(self._shares):
            shares = u.new_tensor(self._shares)
            left = control_set.max_strength - u.where(self.is_named.to(u.device), 0).sum(-1, keepdim=True)
            u = u.where(self.is_named.to(u.device), left.clamp(min=0) * shares)
        if control_set.has_own_projection:
            return control_set.project(u)
        is_inside = control_set.contains(u).unsqueeze(-1)
        return u if not activity.is_recording and is_inside.all() else u.where(is_inside, control_set.project(u))

    @property
    def is_named(self) -> Bool[Tensor, " m"]:
        """Whether each control has a formula."""
        named = {place for places in self._places.values() for place in places}
        return torch.tensor([place in named for place in range(len(self._rest))])

    def known(self, dynamics: Dynamics, first: int, count: int) -> dict[str, Float[Tensor, "n size"]]:
        """Return the time, `dt` and the model's parameters, as far as they are read, at `count` steps from `first`."""
        stepwise = {TIME: times(dynamics, first, count)} | (schedules(dynamics, first, count) if self.of_model else {})
        return {
            name: stepwise[name].reshape(count, -1) if name in stepwise else value.expand(count, -1)
            for name, value in self.constants(dynamics).items()
        } | ({TIME: stepwise[TIME].unsqueeze(-1)} if self.reads_time else {})

    @property
    def reads_time(self) -> bool:
        return TIME in self._reader.others and TIME not in self.of_model

    def constants(self, dynamics: Dynamics) -> dict[str, Float[Tensor, " size"]]:
        """Return `dt` and the own values of the model's parameters, as far as they are read."""
        values = {DT: step_length(dynamics)} if DT in self._reader.others else {}
        values |= {name: getattr(dynamics, name) for name in self.of_model}
        return {name: torch.as_tensor(value, dtype=torch.float64).reshape(-1) for name, value in values.items()}


def _places(dynamics: Dynamics, given: Mapping[str, Source]) -> dict[str, tuple[int, ...]]:
    """Return the controls that each formula is for. Refuse a control with two formulas."""
    names, groups = dynamics.control_names, dynamics.control_groups()
    if not given:
        example = f"controls.{names[0]}='where({dynamics.state_names[0]} > 0.1, 1, 0)'"
        raise SettingError("controls", f"is missing. Give a control a formula, as in {example}.")
    places, owners = {}, dict[int, str]()
    for name in given:
        validate.choice("controls", name, [*names, *groups])
        places[name] = tuple(names.index(member) for member in ([name] if name in names else groups[name]))
        for place in places[name]:
            if (other := owners.setdefault(place, name)) != name:
                raise SettingError(f"controls.{name}", f"{names[place]} has a formula already, under {other}.")
    return places


def _make_controls_previous(dynamics: Dynamics, vocabulary: Vocabulary, reports: Mapping[str, int]) -> dict[str, str]:
    """Have the vocabulary read the controls as `previous_<control>`. Return the names to refuse, with the reasons."""
    controls = [*dynamics.control_names, *dynamics.control_groups()]
    taken = {*vocabulary.states, *vocabulary.sizes, *vocabulary.definitions}
    refused = {
        name: f"is what the rule decides. Its last decision is {PREVIOUS}{name}."
        for name in controls
        if name not in taken
    }
    for name, text in vocabulary.definitions.items():
        with suppress(FormulaError):  # a plugin's faulty definition is refused where it is used
            if read := [other for other in Formula(text).names if other in vocabulary.controls]:
                refused[name] = f"is a definition that reads the control {read[0]!r}, which the rule is yet to decide."
    reported = ", ".join(reports) or "none"
    for name in (REPORTED + kind + output for output in output_names(dynamics) for kind in ("", "new_")):
        if name not in reports and name not in taken:
            refused[name] = f"is not reported. See observation.levels and observation.new. The reports are: {reported}."
    vocabulary.grouped = [PREVIOUS + name if name in vocabulary.controls else name for name in vocabulary.grouped]
    vocabulary.controls = {PREVIOUS + name: vocabulary.controls[name] for name in controls}
    for name in taken & {*vocabulary.controls, *reports}:
        refused[name] = "is a name of the model, and has another meaning in a rule. Rename it in the model."
    return refused


def _names(
    vocabulary: Vocabulary, in_a_group: bool, own: Mapping[str, str], reports: Sequence[str], refused: Mapping[str, str]
) -> Names:
    """Return the names for the parser. Refuse a parameter of the rule whose name has a meaning already."""
    names = vocabulary.names(in_a_group=in_a_group)
    taken = {*vocabulary.names(in_a_group=True).plain, *names.definitions, *reports, *refused, *FUNCTIONS, "pi"}
    for name in (name for name in own if name in taken):
        raise SettingError(f"{own[name]}.{name}", "this name has a meaning already. Choose another.")
    return replace(names, plain=[*names.plain, *own, *reports], refused={**names.refused, **refused})


def _unnamed_controls(dynamics: Dynamics, named: Sequence[int]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the idle value of each control, and the share of the remaining strength that it takes.

    Only a control without a formula takes a share, and only of a fixed strength. The shares are those of the idle
    control, or equal if that gives them nothing.
    """
    idle, allowed = idle_control(dynamics), dynamics.control_set
    is_free = torch.tensor([place not in named for place in range(len(idle))])
    if is_free.sum() > 1:  # a single one takes all that is left, whatever is idle
        note_guessed_idle(dynamics)
    weights = idle * is_free if (idle * is_free).any() else is_free.double()
    has_remainder = allowed.min_strength == allowed.max_strength and is_free.any()
    return tuple(idle.tolist()), tuple((weights / weights.sum() if has_remainder else 0 * weights).tolist())
