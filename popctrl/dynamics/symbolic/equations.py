"""Differential equations, or the map from one generation to the next, given as formulas with no Python."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch

from popctrl.core import tensors, validate
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Flows, checked_state
from popctrl.dynamics.non_negative import require_non_negative
from popctrl.dynamics.parameters import substep_count
from popctrl.dynamics.symbolic.base import ControlsLike, SymbolicDynamics, spread
from popctrl.dynamics.symbolic.integrators import METHODS
from popctrl.dynamics.symbolic.pairing import Pair, Term, paired
from popctrl.dynamics.symbolic.vocabulary import DT, TIME
from popctrl.formulas.formula import Formula, Source, constant
from popctrl.formulas.terms import bracketed, terms

_TRIALS = 64  # points at which the derivatives must sum to 0
_LATEST_TRIAL = 6  # the times that are tried reach 10 to this power steps
_PLAIN = str.maketrans("", "", " ()`")
_ROUNDING = 1e-10  # of a sum of shares, or of derivatives relative to their sizes


def _next_value(name: str, difference: Formula) -> Formula | None:
    """Return `next` if a state's formula has the form `next - x`, and otherwise None."""
    texts = [term.text for term in terms(difference)]
    own = next((text for text in texts if text.translate(_PLAIN) in (f"-{name}", f"-x_{name}")), None)
    if own is None:
        return None
    texts.remove(own)
    return Formula(" + ".join(f"({text})" for text in texts) or "0")


def _refuse_beside_next(derivatives: object, substeps: object, method: str, check_step: bool) -> None:
    """Refuse the settings that only differential equations have."""
    if derivatives is not None:
        raise SettingError("next", "stands in the place of derivatives. Give one of them, and leave the other null.")
    for key, value, default in (
        ("substeps", substeps, 1),
        ("method", method, "euler"),
        ("check_step", check_step, True),
    ):
        if value != default:
            raise SettingError(
                key, "is for derivatives. dynamics.next gives the next state itself, so remove this setting."
            )


class Equations(SymbolicDynamics):
    """A model that is written as formulas, for each state's rate of change or for its next value.

    A formula may read the states, controls, parameters, `dt` and `time`. Controls and time stand still in a step.

    Args:
        states: each state's name and start.
        controls: a mapping from names to `[low, high]` for independent dials, which idle at the low end.
            A list of names shares one unit of effort, and the last means no intervention.
        derivatives: a formula for each state's rate of change.
        parameters: named numbers, which `fit` can estimate and `inputs` can vary.
        dt: the time that a step lasts.
        substeps: splits a step into equal parts.
        method: "euler" or "rk4".
        on_simplex: whether the states are shares. If so, the derivatives must sum to 0, or `next` to 1.
        definitions: names for formulas that recur, such as a total. A cost may use them too.
        inflows: for counts of new cases, the rate at which a state is entered. By default it is the sum of
            the positive terms of the state's derivative. With `next` it is the amount in one step, and has no default.
        non_negative: off the simplex, the states that no shock or estimate may take below zero. True means all of
            them, and False none.
        check_step: False lets a trajectory off the simplex stand, even if more `substeps` would give quite another.
        next: in the place of `derivatives`, a formula for each state's value after the step. Such a map has no
            `substeps`, `method` or `check_step`, and a finite population draws it as in the Wright-Fisher model.

    Examples:
        >>> decay = Equations({"x": 8}, {"u": [0, 1]}, {"x": "-u * x"}, dt=0.5, on_simplex=False)
        >>> decay(torch.tensor([8.0]), torch.tensor([1.0])).tolist()
        [4.0]
        >>> stock = Equations({"x": 8}, {"h": [0, 1]}, next={"x": "3 * (1 - h) * x"}, on_simplex=False)
        >>> stock(torch.tensor([8.0]), torch.tensor([0.5])).tolist()
        [12.0]
    """

    dt: float
    _live_settings = ("dt", "substeps", "non_negative")

    def __init__(
        self,
        states: Mapping[str, Source],
        controls: ControlsLike,
        derivatives: Mapping[str, Source] | None = None,
        parameters: Mapping[str, Source] | None = None,
        dt: Source = 1.0,
        substeps: int = 1,
        method: str = "euler",
        on_simplex: bool = True,
        definitions: Mapping[str, Source] | None = None,
        inflows: Mapping[str, Source] | None = None,
        non_negative: bool | Sequence[str] | None = None,
        check_step: bool = True,
        next: Mapping[str, Source] | None = None,
    ) -> None:
        super().__init__()
        self.check_step = validate.flag("check_step", check_step)
        self.on_simplex = validate.flag("on_simplex", on_simplex)
        self.dt = constant("dt", dt, 0, open_low=True)
        self._method, self._is_map = validate.choice("method", method, METHODS), next is not None
        if self._is_map:
            _refuse_beside_next(derivatives, substeps, method, check_step)
        else:  # the probes of a step's length know a map by its having no substeps
            self.substeps = validate.integer("substeps", substeps, 1, 10_000)
        self._set_states(states)
        if non_negative is not None:
            self._set_non_negative(non_negative)
        self._set_controls(controls)
        self._set_parameters(parameters, -torch.inf)
        self._require_distinct_names()
        vocabulary = self._set_definitions(definitions)
        key, names = "next" if self._is_map else "derivatives", vocabulary.names()
        given = self._one_for_each_state(key, next if self._is_map else derivatives)
        formulas = self._formulas = tuple(Formula.of(f"{key}.{name}", given[name], names) for name in self.state_names)
        self._next_values = formulas if self._is_map else tuple(map(_next_value, self.state_names, formulas))
        self._inflows = {
            validate.choice("inflows", name, self.state_names): Formula.of(f"inflows.{name}", source, names)
            for name, source in validate.mapping("inflows", inflows).items()
        }
        self._set_reader(vocabulary, [*formulas, *self._inflows.values()])
        if self._is_map and self.dt != 1 and not {DT, TIME} & set(self._reader.others):
            warn("dynamics.dt does not change the next state, as no formula of dynamics.next reads dt or time.")
        if self.on_simplex:
            self._require_conserved_mass()
            self.initial_state = tensors.distribution("states", self.initial_state, self.state_names)

    def _is_fixed(self, name: str, value: object) -> bool:
        return super()._is_fixed(name, value) or (name == "substeps" and vars(self).get("_is_map", False))

    def _set_states(self, states: Any) -> None:
        if not (isinstance(states, Mapping) and states):
            example = "{S: 0.99, I: 0.01}"
            raise SettingError("states", f"got {states!r}; give each state's name and start, as in {example}.")
        self.state_names = validate.names("states", list(states))
        self.initial_state = [constant(f"states.{name}", start) for name, start in states.items()]

    def _set_non_negative(self, given: Any) -> None:
        listed = [given] if isinstance(given, str) else given
        self.non_negative = given if isinstance(given, bool) else validate.names("non_negative", listed, 0)
        require_non_negative(self, "states", checked_state(self, "states", None))

    def _require_distinct_names(self) -> None:
        taken = {TIME: "the time", DT: "the length of a step"}
        kinds = {"states": self.state_names, "controls": self.control_names, "parameters": self.parameter_ranges}
        for key, names in kinds.items():
            for name in names:
                if name in taken:
                    raise SettingError(f"{key}.{name}", f"this name stands for {taken[name]}. Choose another.")
                taken[name] = f"one of the {key}"

    def _one_for_each_state(self, key: str, formulas: Any) -> dict[str, Any]:
        if formulas is None:
            raise SettingError(key, "is missing. Give each state's rate of change, or its next value as dynamics.next.")
        given = validate.mapping(key, formulas)
        for name in given:
            validate.choice(key, name, self.state_names)
        for name in self.state_names:
            if name not in given:
                constant_state = "its own name" if self._is_map else "0"
                raise SettingError(
                    f"{key}.{name}", f"is missing. Give {constant_state} for a state that stays as it is."
                )
        return given

    def _controlled_parts(self, x: State, u: Control) -> torch.Tensor:
        """Return, along a last axis, the value of each term and each bracket of the formulas that reads a control."""
        parts = dict.fromkeys(part for formula in self._formulas for part in (*terms(formula), *bracketed(formula)))
        values, shifted = self._values(x, u), self._values(x, u + 1)
        controls = {name for name, value in values.items() if not value.equal(shifted[name])}
        found = [torch.as_tensor(part(values)).to(x) for part in parts if controls & set(part.names)]
        return torch.cat([x[..., :0], *(each.expand(*x.shape[:-1], 1) for each in found)], -1)

    def _trial_points(self) -> tuple[State, Control, dict[str, torch.Tensor]]:
        """Return random states and controls, and the value that each name of the formulas has there."""
        rng = stream(0, "leaks")
        x, u = ControlSet(len(self.state_names)).sample([_TRIALS], rng), self.control_set.sample([_TRIALS], rng)
        if not self.on_simplex:
            x = x * checked_state(self, "states", None).abs().sum()
        time = self.dt * (torch.logspace(0, _LATEST_TRIAL, _TRIALS, dtype=x.dtype).round() - 1)
        return x, u, self._values(x, u) | {TIME: time.unsqueeze(-1)}

    def _require_conserved_mass(self) -> None:
        x, u, values = self._trial_points()
        key, total = ("next", 1) if self._is_map else ("derivatives", 0)
        found = self._evaluate(values, x)
        leaks = (found.sum(-1) - total).abs() > _ROUNDING * found.abs().sum(-1).clamp(min=1e-3)
        if leaks.any():
            k = int(leaks.int().argmax())
            at = tensors.describe(torch.cat([x[k], u[k]]), self.state_names + self.control_names)
            shown = f"{found[k].sum():.12g}" if self._is_map else f"{found[k].sum():.3g}"
            raise SettingError(
                key,
                f"shares must keep their sum of 1, but these sum to {shown}, not {total}, at {at}"
                f"{f', time={values[TIME][k, 0]:g}' * (TIME in self._reader.others)}. Check that what leaves one state "
                "enters another, and add a state for those who leave. For counts or other quantities, set "
                "on_simplex: false.",
            )

    def _may_be_map(self) -> bool:
        """Return whether a step just adds the formulas to the state, so that they may be a map's differences."""
        return (self._method, substep_count(self)) == ("euler", 1) and bool(self.dt == 1)

    def _subtracts_each_state(self) -> bool:
        """Return whether every formula has the form `next - x`."""
        return all(self._next_values)

    def floats_per_step(self) -> int:
        return substep_count(self) * METHODS[self._method][1] * super().floats_per_step()

    def _evaluate(self, values: Mapping[str, torch.Tensor], x: State) -> State:
        """Return dx/dt, or a map's next state, given the value of each name. `x` gives only the shape."""
        return torch.cat([spread(formula(values), x[..., :1]) for formula in self._formulas], -1)

    def _mapped(self, x: State, u: Control) -> State:
        """Return Euler's step of length 1. It skips the sum x + (next - x), which rounds a tiny `next` to 0."""
        values, columns = self._values(x, u), []
        for own, difference, next_value in zip(x.split(1, -1), self._formulas, self._next_values, strict=True):
            columns.append(spread(next_value(values), own) if next_value else own + spread(difference(values), own))
        return torch.cat(columns, -1)

    def forward(self, x: State, u: Control) -> State:
        if self._is_map:
            x = self._evaluate(self._values(x, u), x)
        elif any(self._next_values) and self._may_be_map():
            x = self._mapped(x, u)
        else:
            advance, _ = METHODS[self._method]
            for _ in range(self.substeps):
                x = advance(lambda y: self._evaluate(self._values(y, u), y), x, self.dt / self.substeps)
        if not self.on_simplex:
            return x
        # Under some equations, such as a replicator's with negative payoffs, a rounding error in the mass would grow.
        mass = x.sum(-1, keepdim=True)
        return x / mass.where((mass - 1).abs() < _ROUNDING, 1)

    def arrivals(self, x: State, u: Control) -> State:
        """Return the incidence: how much enters each state during the step, whatever leaves it."""
        if self._is_map:  # a state without `inflows` gets its net gain, which `inflow_formula` refuses to count
            values, gains = self._values(x, u), (self(x, u) - x).split(1, -1)
            given = map(self._inflows.get, self.state_names)
            entered = [
                spread(inflow(values), gain) if inflow else gain for inflow, gain in zip(given, gains, strict=True)
            ]
            return torch.cat(entered, -1).clamp(min=0)
        parts = [self._inflow_terms(name) for name in self.state_names]
        return self._integrated(parts, lambda rate: rate.clamp(min=0), x, u, self.substeps)

    def flows(self, x: State, u: Control) -> Flows:
        """Return what moves between states in the first substep.

        The result is empty unless each term that one state loses is gained by another. A map has no flows.
        """
        parts: dict[tuple[str, str], list[Formula]] = {}
        for source, target, term in self._pairs:
            parts.setdefault((source, target), []).append(term)
        if not parts:
            return {}
        return dict(zip(parts, self._integrated(list(parts.values()), torch.positive, x, u, 1).unbind(-1), strict=True))

    @cached_property
    def _pairs(self) -> tuple[Pair, ...]:
        if self._is_map:
            return ()
        x, _, values = self._trial_points()
        named = zip(self.state_names, self._formulas, strict=True)
        each = [(name, term) for name, derivative in named for term in terms(derivative)]
        return paired([Term(name, term, spread(term(values), x[..., :1]).flatten()) for name, term in each])

    def _integrated(
        self, parts: Sequence[Sequence[Formula]], counted: Callable[[State], State], x: State, u: Control, substeps: int
    ) -> State:
        """Return, for each part, the integral of `counted(term)` summed over its terms, by the state's own method."""
        size, (advance, _) = x.shape[-1], METHODS[self._method]

        def field(both: State) -> State:
            values, like = self._values(both[..., :size], u), both[..., :1]
            rates = [torch.stack([counted(spread(term(values), like)) for term in each]).sum(0) for each in parts]
            return torch.cat([self._evaluate(values, both), *rates], -1)

        both = torch.cat([x, *[torch.zeros_like(x[..., :1])] * len(parts)], -1)
        for _ in range(substeps):
            both = advance(field, both, self.dt / self.substeps)
        return both[..., size:]

    def _inflow_terms(self, name: str) -> tuple[Formula, ...]:
        """Return the formula that `inflows` gives for this state, or else the terms of its derivative."""
        given = self._inflows.get(name)
        if given is None and self._is_map:
            raise SettingError(
                f"dynamics.inflows.{name}",
                f"is needed to count arrivals, since dynamics.next does not tell what enters {name} from what stays "
                "in it. Give the amount that enters in one step, as a formula.",
            )
        return terms(self._formulas[self.state_names.index(name)]) if given is None else (given,)

    @torch.no_grad()
    def inflow_formula(self, name: str) -> str:
        """Return the formula of a state's incidence. Refuse a term that is a gain here and a loss there."""
        x, _, values = self._trial_points()
        gains = []
        for term in self._inflow_terms(name):
            rates = spread(term(values), x[..., :1]).nan_to_num(0)
            if rates.min() < 0 < rates.max() and name not in self._inflows:
                raise SettingError(
                    f"dynamics.inflows.{name}",
                    f"is needed to count arrivals, since {term.text} mixes what enters {name} with what leaves it. "
                    "Give the rate at which it is entered, as a formula.",
                )
            if rates.min() < 0 and rates.max() <= 0 and name in self._inflows:
                raise SettingError(
                    f"dynamics.inflows.{name}",
                    f"{term.text} is never above 0, so no one would be counted. Give the rate at which {name} is "
                    "entered, without a minus sign.",
                )
            gains += [term.text] * bool(rates.max() > 0 or not (rates.any() or term.text.startswith("-")))
        return " + ".join(gains) or "0"
