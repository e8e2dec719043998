"""A cost that is given by formulas, with no Python."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError, suggest
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Scalar, State
from popctrl.costs.base import STEP_CONTEXT, Ending, Timed
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.observables import vocabulary_of
from popctrl.dynamics.parameters import step_length
from popctrl.dynamics.schedules import schedules, times
from popctrl.dynamics.symbolic.base import for_each_group, spread
from popctrl.dynamics.symbolic.vocabulary import DT, TIME, Vocabulary, whole_population
from popctrl.formulas.formula import Formula, Source, constant
from popctrl.formulas.operations import COMPARISONS
from popctrl.formulas.tokens import tokens
from popctrl.native.snapshot import Unread

_LIKE_A_RATE = 0.3  # a discount factor below this was probably meant as a rate
_PRESENT = ContextVar("present", default=1)  # the step from which a discount counts


def present_step() -> int:
    """Return the step from which a discount counts."""
    return _PRESENT.get()


@contextmanager
def discounting_from(step: int) -> Iterator[None]:
    """Within the block, every formula's discount counts from this step, and earlier steps are not discounted.

    That holds for the copies of a cost that policies keep, too.
    """
    token = _PRESENT.set(step)
    try:
        yield
    finally:
        _PRESENT.reset(token)


@dataclass(frozen=True)
class _Source(Unread):
    """Holds the model that a formula was written for, so that the model is no submodule of the cost."""

    dynamics: Dynamics


class _Term(Timed):
    """One formula of a cost. Its known numbers are its discount factor, if it has one, and then the values of the
    parameters, `dt` and `time` that it reads.

    A term that is charged `after` its step has the time and the discount of the next step, but its own step's inputs.
    """

    _at_first: Float[Tensor, " width"]

    def __init__(
        self,
        dynamics: Dynamics,
        vocabulary: Vocabulary,
        formula: Formula,
        own: Mapping[str, Tensor],
        discount: float = 1.0,
        after: bool = False,
    ) -> None:
        super().__init__()
        self.formula, self.discount, self.after = formula, discount, after
        self._reader = vocabulary.reader([formula])
        self.constants = {name: tuple(own[name].flatten().tolist()) for name in self._reader.others if name in own}
        self.parameters_read = tuple(n for n in self._reader.others if n in vocabulary.parameters and n not in own)
        self._sizes = (int(discount != 1), *(vocabulary.sizes[name] for name in self._reader.others))
        self.width = sum(self._sizes)
        self.register_buffer("_at_first", self.known(dynamics, 1, 1)[0].detach(), persistent=False)
        reads_model = self.parameters_read or DT in self._reader.others or (after and TIME in self._reader.others)
        self._source = _Source(dynamics) if reads_model else None

    def _known_at_first(self) -> Float[Tensor, " width"]:
        """Return the numbers of the first step, by the model's parameters as they are now."""
        if self._source is None:
            return self._at_first
        with discounting_from(1):
            return self.known(self._source.dynamics, 1, 1)[0].detach().to(self._at_first)

    def known(self, dynamics: Dynamics, first: int, count: int) -> Float[Tensor, "n width"]:
        elapsed = torch.arange(count, dtype=torch.float64).unsqueeze(-1) + (first - _PRESENT.get() + self.after)
        stepwise = {TIME: times(dynamics, first + self.after, count)} if TIME not in self.parameters_read else {}
        # The step 0 stands for the start, which a stopping condition judges by the first step's inputs.
        stepwise |= schedules(dynamics, max(first, 1), count) if self.parameters_read else {}
        columns = [(self.discount ** elapsed.clamp(min=0))[:, : self._sizes[0]]]
        for name, size in zip(self._reader.others, self._sizes[1:], strict=True):
            if name in stepwise and name not in self.constants:
                columns.append(stepwise[name].reshape(count, size))
            else:
                value = self.constants.get(name) or (step_length(dynamics) if name == DT else getattr(dynamics, name))
                columns.append(torch.as_tensor(value, dtype=torch.float64).expand(count, size))
        return torch.cat(columns, -1)

    def forward(self, x: State, u: Control) -> Scalar:
        """Return the cost at the run's current step. Outside a run it is that of the first; see `Scenario.cost_at`."""
        known = STEP_CONTEXT.get().get(self)
        factor, *others = (self._known_at_first() if known is None else known).split_with_sizes(self._sizes, -1)
        each = self._reader(x, u) | dict(zip(self._reader.others, others, strict=True))
        value = spread(whole_population(self.formula, each), x[..., :1])
        return (value * factor if self._sizes[0] else value).squeeze(-1)


class _Condition(_Term):
    """A stopping condition, which holds where its formula is not 0. It reads a state as a terminal cost does."""

    def __init__(self, dynamics: Dynamics, vocabulary: Vocabulary, source: Source, own: Mapping[str, Tensor]) -> None:
        names = vocabulary.names(without_controls="is a control, and a run stops at a state, before one is played.")
        formula = Formula.of("until", source, names)
        if not (formula.names and any(token.is_symbol(*COMPARISONS) for token in tokens(formula.text))):
            example = f"{dynamics.state_names[0]} > 0.6"
            raise SettingError("until", f"got {source!r}; give a comparison of the state, such as {example!r}.")
        super().__init__(dynamics, vocabulary, formula, own, after=True)

    def forward(self, x: State, u: Control | None = None) -> Bool[Tensor, "*batch"]:
        return super().forward(x, x[..., :0]).abs() > 0


class FormulaCost(_Term):
    """A cost that is written as formulas. The total of a run is:

    `sum_t discount^(t-1) running(x_t, u_t) + discount^T terminal(x_{T+1}) + max_t peak(x_t, u_t)`.

    Each formula may use the model's states, observables, controls, parameters and definitions, `dt`, `time`, and
    these `parameters`. `running` is not multiplied by dt. A name for several states or controls is
    their sum, but each group's own within `sum(...)`.

    `until` is a comparison without controls, such as "N > 0.6". A run stops at the first state x_s that meets it, and
    then counts as a run with T = s - 1.

    Examples:
        >>> from popctrl import SIR
        >>> cost = FormulaCost(SIR(), "c * I^2 + prevention", parameters={"c": 100})
        >>> cost(torch.tensor([0.5, 0.5, 0]), torch.tensor([1.0, 0])).item()
        26.0
    """

    def __init__(
        self,
        dynamics: Dynamics,
        running: Source | None = None,
        terminal: Source | None = None,
        peak: Source | None = None,
        discount: Source = 1.0,
        parameters: Mapping[str, Source | Sequence[Source]] | None = None,
        until: str | None = None,
    ) -> None:
        if running is None and terminal is None and peak is None:
            example = f"{dynamics.state_names[0]}^2 + {dynamics.control_names[0]}"
            raise SettingError("running", f"is missing. Give it, `terminal` or `peak` a formula, such as {example!r}.")
        rate = validate.number("discount", constant("discount", discount), 0, 1, open_low=True)
        if rate < _LIKE_A_RATE:
            warn(
                f"cost.discount is a factor, so {rate:g} makes each step count {100 * rate:g}% as much as the one "
                f"before. For a discount rate of {100 * rate:g}% a step, write {1 / (1 + rate):.6g}."
            )
        own = _own_parameters(dynamics, parameters)
        vocabulary = vocabulary_of(dynamics, own)
        names = vocabulary.names()
        at_the_end = vocabulary.names(without_controls="is a control, and none is played after the last step.")
        formula = Formula.of("running", 0 if running is None else running, names)
        super().__init__(dynamics, vocabulary, formula, own, rate)
        self.terminal = self.peak = None
        if terminal is not None:
            self.terminal = _Term(dynamics, vocabulary, Formula.of("terminal", terminal, at_the_end), own, rate, True)
        if peak is not None:
            self.peak = _Term(dynamics, vocabulary, Formula.of("peak", peak, names), own)
        self.until = None if until is None else _Condition(dynamics, vocabulary, until, own)
        terms = self, self.terminal, self.peak, self.until
        used = [name for term in terms if term is not None for name in term.constants]
        for name in own:
            if name not in used:
                hint = suggest(name, dict.fromkeys(used))
                raise SettingError(f"parameters.{name}", f"no formula of the cost uses it. {hint}")
        self._parameter_names = tuple(own)

    def _is_fixed(self, name: str, value: object) -> bool:
        return name in vars(self).get("_parameter_names", ()) or super()._is_fixed(name, value)

    def endings(self) -> Sequence[Ending]:
        ending = Ending(self.terminal, self.peak, until=self.until)
        return () if ending == Ending() else [ending]


def _own_parameters(dynamics: Dynamics, parameters: Mapping[str, Any] | None) -> dict[str, Tensor]:
    """Return the cost's own parameters as tensors. Refuse a name that the model has already."""
    models, own = Vocabulary(dynamics), {}
    taken = [*models.names(in_a_group=True).plain, *metadata(dynamics).observables]
    for name, value in validate.mapping("parameters", parameters).items():
        key = f"parameters.{name}"
        if name in taken:
            raise SettingError(key, "the model has this name already. Choose another.")
        if isinstance(value, Sequence) and not isinstance(value, str):
            own[name] = for_each_group(key, value, models.groups, -torch.inf)
        else:
            own[name] = torch.tensor(constant(key, value), dtype=torch.float64)
    return own
