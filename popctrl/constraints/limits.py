"""The limits that a user puts on a run."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.constraints.dwell import has_moved, run_lengths, shifted
from popctrl.constraints.levels import Choice, checked_levels, choices_of, hull, warn_of_isolated_values
from popctrl.constraints.people import in_model_unit
from popctrl.constraints.state_bounds import StateBounds, require_of_the_state
from popctrl.constraints.violations import Check, Violation
from popctrl.core import tensors, validate
from popctrl.core.assignments import Configured
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Controls, Scalar, State, States
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.dial_sizes import with_dial_sizes
from popctrl.dynamics.idle import how_to_idle, note_guessed_idle
from popctrl.dynamics.observables import OutputMap
from popctrl.solvers.augmented_lagrangian import PRECISION
from popctrl.solvers.feasible_set import FeasibleSet

ON_STATES = ("ceiling.", "floor.", "final.")  # the keys of the limits that a shock can break


class Limits(Configured):
    """Limits on controls, which are hard, and on states, which are soft. Each mapping goes from names to values.

    A limit on states may name a state, a group of states or an observable. Where that is a share of the population, the
    level may be text: "1200 people", or "30 per 100000".

    Args:
        lower: the least value of each named control.
        upper: the greatest value of each named control.
        budget: bounds the sum over the run of `effort[name] * |u_name|`.
        effort: by default 1 for each control that is 0 without intervention. For all, with dials or a
            free strength.
        ceiling: upper bounds on the states `x_1` to `x_T`.
        hold: a decision is made at the first step and then every so many, and stands in between.
        change: the most that a control moves from one decision to the next.
        final: `[low, high]` for `x_{T+1}`. Either may be None.
        margin: the share by which a planner aims below a ceiling, and above a floor.
        risk: the accepted chance of passing a ceiling or a floor in the run. A planner keeps it under noise or behind
            an estimator, and a rule is tuned to keep it.
        levels: the only values of each named control.
        one_of: whether only one of a simplex's controls acts at a time.
        dwell: the fewest decisions for which a value stands, but for the last. Each dial counts by itself, and the
            controls of a simplex count together.
        floor: lower bounds on the states `x_1` to `x_T`.
        population: the number of people of whom the states are shares. Only a limit in people needs it.
    """

    recorded_steps = 0  # the first steps of the run that a record has played already
    before_record: "Limits | None" = None  # the limits from which `after_record` has made these
    _live_settings = ("budget", "hold", "margin", "risk")

    def __init__(
        self,
        dynamics: Dynamics,
        lower: Mapping[str, float] | None = None,
        upper: Mapping[str, float] | None = None,
        budget: float | None = None,
        effort: Mapping[str, float] | None = None,
        ceiling: Mapping[str, float | str] | None = None,
        hold: int | None = 1,
        change: Mapping[str, float] | None = None,
        final: Mapping[str, Sequence[float | str | None]] | None = None,
        margin: float = 0.01,
        risk: float | None = None,
        levels: Mapping[str, Sequence[float]] | None = None,
        one_of: bool = False,
        dwell: int | None = 1,
        floor: Mapping[str, float | str] | None = None,
        population: float | None = None,
    ) -> None:
        names = self._control_names = dynamics.control_names
        self.on_simplex = dynamics.on_simplex
        self.lower, self.upper = _by_control(dynamics, "lower", lower), _by_control(dynamics, "upper", upper)
        self.control_set = dynamics.control_set.narrowed(
            tensors.vector("lower", self.lower, names, -torch.inf),
            tensors.vector("upper", self.upper, names, torch.inf),
        )
        self.levels = checked_levels(dynamics, _by_control(dynamics, "levels", levels))
        self.one_of = validate.flag("one_of", one_of)
        self.dwell = validate.integer("dwell", 1 if dwell is None else dwell, 1, validate.MAX_HORIZON)
        self._stated_choices = choices_of(dynamics, self.levels, self.one_of)
        self._choices = tuple(choice.within(self.control_set) for choice in self._stated_choices)
        self._has_levels = torch.tensor([self.one_of or name in self.levels for name in names])
        if self._choices:
            self.control_set = hull(self._choices, self.control_set)
            self._has_levels |= self.control_set.is_bounded
        self.control_set = with_dial_sizes(dynamics, self.control_set)
        self.budget = None if budget is None else validate.number("budget", budget, 0)
        self.effort = self._checked_effort(dynamics, effort)
        self.hold = validate.integer("hold", 1 if hold is None else hold, 1, validate.MAX_HORIZON)
        self.change = {
            n: validate.positive(f"change.{n}", v) for n, v in _by_control(dynamics, "change", change).items()
        }
        self.greatest_change = tensors.vector("change", self.change, names, torch.inf)
        warn_of_isolated_values(self._choices, self.greatest_change)
        self.margin = validate.number("margin", margin, 0, 0.99)
        size = None if population is None else validate.positive("population", population)
        self._in_people: set[str] = set()

        def converted(kind: str, name: str, level: Any) -> Any:
            self._in_people.update([name] * isinstance(level, str))
            return in_model_unit(dynamics, kind, name, level, size)

        for kind, given in (("ceiling", ceiling), ("floor", floor), ("final", final)):
            require_of_the_state(dynamics, kind, validate.mapping(kind, given))
        ceilings, floors = (
            {name: converted(kind, name, level) for name, level in validate.mapping(kind, given).items()}
            for kind, given in (("ceiling", ceiling), ("floor", floor))
        )
        self.state_bounds = StateBounds(dynamics, ceilings, floors)
        self.state_bounds.require_room(self.margin)
        self.ceiling, self.floor = map(self.state_bounds.of_kind, ("ceiling", "floor"))
        final = validate.mapping("final", final)
        self._of_targets = OutputMap(dynamics, "final", final)
        self._shares = set(self._of_targets.shares)
        self.risk = None if risk is None else validate.number("risk", risk, 0, 0.5, open_low=True)
        if self.risk is not None and not self.state_bounds:
            raise SettingError(
                "risk", "is the chance of passing a ceiling or a floor. Set one, as in limits.ceiling.I=0.1."
            )
        self.final = {name: self._target(name, ends, converted) for name, ends in final.items()}

    def _checked_effort(self, dynamics: Dynamics, effort: Mapping[str, float] | None) -> Float[Tensor, " m"]:
        if effort is not None:
            if self.budget is None:
                raise SettingError("effort", "only a budget uses it. Set limits.budget too.")
            given = _by_control(dynamics, "effort", effort) if isinstance(effort, Mapping) else effort
            weights = tensors.vector("effort", given, dynamics.control_names)
        elif dynamics.control_set.min_strength < dynamics.control_set.max_strength:
            weights = torch.ones(len(dynamics.control_names), dtype=torch.float64)
        else:
            weights = (idle_control(dynamics) == 0).double()
            if self.budget is not None:
                if not weights.any() and (way_out := how_to_idle(dynamics)):
                    raise SettingError(
                        "budget",
                        "counts the effort spent on intervening, but every control of this model intervenes. "
                        f"{way_out} Or say what the budget counts, with limits.effort.",
                    )
                note_guessed_idle(dynamics)
        if self.budget is not None and (weights.min() < 0 or weights.max() == 0):
            example = f"{{{dynamics.control_names[0]}: 1}}"
            raise SettingError("effort", f"say what the budget counts, with weights of at least 0, as in {example}.")
        return weights

    def _target(self, name: str, ends: Any, converted: Callable[[str, str, Any], Any]) -> tuple[float, float]:
        """Return the checked ends of a final target. An end that limits nothing is infinite."""
        key = f"final.{name}"
        if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
            raise SettingError(key, f"got {ends!r}; give [low,high], with null for an open end.")
        ends = [converted("final", name, end) for end in ends]
        least, most = (0, 1) if name in self._shares else (-math.inf, math.inf)
        low = least if ends[0] in (None, -math.inf) else validate.number(key, ends[0], least, most)
        high = most if ends[1] in (None, math.inf) else validate.number(key, ends[1], low, most)
        return -math.inf if low == least else low, math.inf if high == most else high

    @property
    def in_people(self) -> set[str]:
        """The names of the quantities that have a limit in people, or as a rate."""
        return self._in_people

    @property
    def is_discrete(self) -> bool:
        """Whether `levels`, `one_of` or `dwell` is in force, so that a mean of two allowed plans need not be one."""
        return bool(self._choices) or self.dwell > 1

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The allowed values, within the bounds: of each dial that has levels, or of a simplex's controls together."""
        return self._choices

    @property
    def has_levels(self) -> Bool[Tensor, " m"]:
        """Whether each control takes its values from one of the `choices`."""
        return self._has_levels

    def snapped(self, u: Control) -> Control:
        """Return the nearest control that keeps the bounds, `levels` and `one_of`."""
        nearest = self.control_set.project(u)
        for choice in self._choices:
            nearest = choice.nearest(nearest, u)
        return nearest

    def allows(self, u: Control) -> Bool[Tensor, "*batch m"]:
        """Return which controls keep the bounds, `levels` and `one_of`. Those of a simplex do so together."""
        return ~has_moved(self.control_set, self.snapped(u), u)

    def unit(self, name: str, bound: float) -> float:
        """Return the size against which a miss of this end of a final target counts."""
        return (min(bound, 1 - bound) if name in self._shares else abs(bound)) or 1.0

    def after_record(self, steps: int) -> "Limits":
        """Return these limits for a run whose first `steps` are recorded, and so owe nothing to `lower`."""
        if self.budget is None or steps == self.recorded_steps:
            return self
        limits = copy.copy(self)
        limits.recorded_steps, limits.before_record = steps, self
        return limits

    def require_affordable(self, horizon: int) -> None:
        """Refuse a budget that no run of this length can keep."""
        if self.budget is not None:
            least = (horizon - self.recorded_steps) * self.least_spending()
            if least > self.budget + 1e-9 * (1 + least):
                raise SettingError(
                    "limits.budget", f"got {self.budget:.10g}, but the cheapest run spends {least:.10g}."
                )

    def least_spending(self) -> float:
        """Return what every step takes from the budget at least, because of the lower bounds on its controls."""
        return self._least_spending

    @cached_property
    def _least_spending(self) -> float:
        return float(self.spending(self.cheapest(self.control_set.centre())))

    def cheapest(self, near: Control) -> Control:
        """Return a control that takes least from the budget, as close to `near` as can be."""
        found = self.region(near, near.new_zeros(near.shape[:-1])).cheapest(near.unsqueeze(-2)).squeeze(-2)
        for choice in self._choices:
            spending = choice.values.abs() @ self.effort[choice.columns]
            found = choice.nearest(found, near, (spending == spending.min()).to(near.device))
        return found

    def spending(self, u: Control) -> Scalar:
        """Return what each control takes from the budget."""
        return u.abs() @ self.effort.to(u)

    def region(self, like: Tensor, budget: Scalar | None = None, steps: int | None = None) -> FeasibleSet:
        """Return the feasible set of rows of controls that keep the bounds, and together spend at most `budget`.

        With `steps`, the rows are the decisions of so many steps, and each spends for as long as it stands.
        """
        region, effort = FeasibleSet.of(self.control_set, like), self.effort.to(like)
        if budget is None:
            return region
        if steps is not None and self.hold > 1:
            effort = effort * (steps - torch.arange(0, steps, self.hold)).clamp(max=self.hold).to(like).unsqueeze(-1)
        return replace(region, effort=effort, budget=budget)

    def decisions(self, steps: int) -> int:
        """Return how many decisions are made in so many steps."""
        return -(-steps // self.hold)

    def held(self, decisions: Controls, steps: int) -> Controls:
        """Return the control of each of so many steps, where each decision is held for `hold` steps."""
        if self.hold == 1:
            return decisions
        return decisions.index_select(-2, torch.arange(steps, device=decisions.device) // self.hold)

    def by_decision(self, values: Controls) -> Controls:
        """Return the sum over the steps for which each decision stands."""
        if self.hold == 1:
            return values
        return pad(values, (0, 0, 0, -values.shape[-2] % self.hold)).unflatten(-2, (-1, self.hold)).sum(-2)

    def passing(self, states: Float[Tensor, "runs n d"]) -> dict[str, float]:
        """Return the share of the runs that pass each ceiling, by name, and each floor, as `floor.<name>`."""
        checks = zip(self.state_bounds.levels, self.state_bounds.checks(states), strict=True)
        return {bound.label: float(check.broken().any(-1).double().mean()) for bound, check in checks}

    def targeted(self, final: State) -> Float[Tensor, "*batch targets"]:
        """Return the quantity that each final target is for."""
        return self._of_targets(final)

    def targeted_pullback(self, final: State, weights: Float[Tensor, "*batch targets"]) -> State:
        """Return the gradient of `sum(weights * targeted(final))`."""
        return self._of_targets.pullback(final, weights)

    def in_force(self) -> list[str]:
        """Return the limits in force, as keys such as `upper.prevention`."""
        named = {kind: getattr(self, kind) for kind in ("lower", "upper", "change", "ceiling", "floor", "final")}
        keys = [f"{kind}.{name}" for kind in named for name in named[kind]]
        keys += [choice.key for choice in self._choices] + ["dwell"] * (self.dwell > 1)
        return keys + ["budget"] * (self.budget is not None) + ["hold"] * (self.hold > 1)

    def on_states(self) -> list[str]:
        """Return the keys of the ceilings, floors and final targets, which are the limits that a shock can break."""
        return [key for key in self.in_force() if key.startswith(ON_STATES)]

    def broken_by(self, controls: Float[Tensor, "runs n m"]) -> list[str]:
        """Return the hard limits that these controls break, and all limits on states, which a fixed rule ignores."""
        broken = {check.limit for check in self._on_controls(controls) if check.broken().any()}
        return [key for key in self.in_force() if key in broken or key.startswith(ON_STATES)]

    def checks(self, states: States, controls: Controls, final: State | None = None) -> Iterator[Check]:
        """Yield a check of each limit. Final targets are checked only if `final`, the terminal state, is given."""
        yield from self._on_controls(controls)
        yield from self.state_bounds.checks(states)
        if final is not None:
            for (name, (low, high)), value in zip(self.final.items(), self.targeted(final).split(1, -1), strict=False):
                precision = PRECISION * self.unit(name, low)
                slack = precision if high - low < 2 * precision < math.inf else 0
                after = states.shape[-2] + 1
                if low > -math.inf:
                    yield Check(f"final.{name}", low, value, -1, after, slack)
                if high < math.inf:
                    yield Check(f"final.{name}", high, value, 1, after, slack)

    def _on_controls(self, controls: Controls) -> Iterator[Check]:
        by_name = dict(zip(self._control_names, controls.unbind(-1), strict=True))
        yield from (Check(f"lower.{name}", bound, by_name[name], -1) for name, bound in self.lower.items())
        yield from (Check(f"upper.{name}", bound, by_name[name]) for name, bound in self.upper.items())
        if self.budget is not None:
            yield Check("budget", self.budget, self.spending(controls).cumsum(-1))
        if self.hold > 1:
            standing = self.held(controls[..., :: self.hold, :], controls.shape[-2])
            yield Check("hold", 0.0, (controls - standing).abs().amax(-1))
        for name, bound in self.change.items():
            yield Check(f"change.{name}", bound, by_name[name].diff().abs(), first_step=2)
        yield from (Check(choice.key, 0.0, choice.distances(controls).amin(-1)) for choice in self._stated_choices)
        if self.dwell > 1:
            moved = has_moved(self.control_set, shifted(controls), controls)
            is_left = moved[..., 1:, :] & self.allows(controls[..., :-1, :])  # a value that is not allowed has to go
            stood = (run_lengths(moved)[..., :-1, :] // self.hold).where(is_left, self.dwell)
            yield Check("dwell", self.dwell, stood.amin(-1).to(controls), -1, first_step=2)

    def violations(self, states: States, controls: Controls, final: State | None = None) -> list[Violation]:
        """Return every limit that these trajectories break."""
        return [found for check in self.checks(states, controls, final) if (found := check.violation())]


def _by_control(dynamics: Dynamics, key: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a value for each control. One given for a group holds for each control in it that has none of its own."""
    values, groups = validate.mapping(key, given), dynamics.control_groups()
    shared = {member: value for name, value in values.items() for member in groups.get(name, ())}
    return shared | {name: value for name, value in values.items() if name not in groups}
