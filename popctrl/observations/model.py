"""The one observation model, which simulation, filtering, fitting and replays all read.

The report of a series at step t is

    y_t = r ((1 - f) h_{t-D} + f h_{t-D-1}) + noise,

where the signal h is a function of the state or an incidence, r is the share reported, and D + f is the delay.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.errors import SettingError, under
from popctrl.core.shapes import Scalar, State, States
from popctrl.dynamics.base import Dynamics, defines, is_built_in
from popctrl.dynamics.observables import OutputMap, observables_of, selector, state_sums
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.observations import noise
from popctrl.observations.reports import Reports

Signals = Float[Tensor, "*batch k"]
Incidence = Float[Tensor, "*batch new"]
Spans = Int[Tensor, "rows k"]  # how many steps, ending with its own row, each report adds up
_DELAY_ROUNDING = 1e-6  # a delay that is this near a whole number is that number


class ObservationModel:
    """The series that `reports` asks for of one model: first the levels (prevalence), then the arrivals (incidence).

    A level is a state, a group of states, or an observable. If the reports name no series, every
    state's level is reported.

    Attributes:
        levels, new: the names of the series of each kind. `names` has both.
        of_levels, of_new: for each series, a column that marks the states that it adds up, if it is a plain sum.
        is_count: whether a series counts individuals, as a plain sum of states does. Any other observable may be
            negative, and has no sampling noise in a finite population.
        reporting: the share of each signal that is reported.
        delay: the whole steps by which each series is late. The share `fraction` of it is one step later still.
    """

    is_count: Bool[Tensor, " k"]
    reporting: Signals
    delay: Int[Tensor, " k"]
    fraction: Float[Tensor, " k"]

    def __init__(self, dynamics: Dynamics, reports: Reports) -> None:
        self.reports, self.new = reports, tuple(reports.new or ())
        self.levels = tuple(reports.levels or (() if self.new else dynamics.state_names))
        self.names = (*self.levels, *self.new)
        with under("observation"):
            self._outputs = OutputMap(dynamics, "levels", self.levels)
            summed = torch.column_stack([self._outputs.sums, *(selector(dynamics, "new", name) for name in self.new)])
        self.of_levels, self.of_new = summed.split([len(self.levels), len(self.new)], 1)
        self.is_count = summed.any(0)
        for name in self.new:
            require_arrivals(dynamics, "observation.new", name)
        reports.require_names(self.names)
        self.reporting, delay = reports.of_each("reporting", self.names), reports.of_each("delay", self.names)
        self.delay = (delay + _DELAY_ROUNDING).long()
        self.fraction = (delay - self.delay).where(delay - self.delay > _DELAY_ROUNDING, 0)

    def with_estimates(self, reporting: Signals | None = None, delay: Float[Tensor, " k"] | None = None) -> Self:
        """Return a copy with another share or delay for each series, which is differentiable in them."""
        other = copy.copy(self)
        other.reporting = self.reporting if reporting is None else reporting
        if delay is not None:
            other.delay, other.fraction = delay.long(), delay.frac()
        return other

    @property
    def titles(self) -> list[str]:
        return [*self.levels, *(f"new {name}" for name in self.new)]

    @property
    def memory(self) -> int:
        """The number of steps, ending with its own, on which a report may depend."""
        return int(self.delay.max()) + 2

    def signals(self, x: State, incidence: Incidence) -> Signals:
        """Return h, the true value of each series. `incidence` is `arrivals @ of_new` of the step that led to `x`."""
        return torch.cat([self._outputs(x), incidence], -1)

    def split(self, signals: Signals, thin: Callable[[Signals, Tensor], Signals] = torch.mul) -> tuple[Signals, ...]:
        """Return the part of the signals that is reported after `delay` steps, and the part that comes a step later.

        `thin(values, share)` takes that share of the values. By default it gives the mean; a simulation draws it.
        """
        reported = thin(signals, self.reporting)
        late = thin(reported, self.fraction)
        return reported - late, late

    def variance(self, series: int, mean: Scalar, population: float | None, sample: float | None) -> Scalar:
        """Return the variance of the measurement noise in a report with this mean, given the true signal.

        The report comes from a random `sample` of so many, or else from a `population` in which `split` is binomial.
        """
        sampling: Scalar | float = 0.0
        if sample is not None:
            sampling = mean * (1 - mean).clamp(min=1 / sample) / sample
        elif population is not None and self.is_count[series]:
            fraction = self.fraction[series]
            sampling = mean * (1 - self.reporting[..., series] * (fraction**2 + (1 - fraction) ** 2)) / population
        return noise.variance(mean, self.reports.dispersion, sampling + self.reports.error**2)

    def expected(
        self, states: States, incidence: Float[Tensor, "*batch rows-1 new"], spans: Spans
    ) -> Float[Tensor, "*batch rows k"]:
        """Return the mean report in each row of a trajectory, added up over the steps that the report spans.

        Row 0 has no step before it, and takes the incidence of row 1. It also stands for all earlier rows.
        """
        on_time, late = self.split(self.signals(states, torch.cat([incidence[..., :1, :], incidence], -2)))
        due = on_time + torch.cat([late[..., :1, :], late[..., :-1, :]], -2)
        rows = torch.arange(len(spans)).unsqueeze(1) - self.delay
        return _pooled(due.gather(-2, rows.clamp(min=0).expand_as(due)), spans)

    def first_rows(self, spans: Spans) -> Int[Tensor, "rows k"]:
        """Return the earliest row whose signal enters each report. It is negative before the trajectory's start."""
        return torch.arange(len(spans)).unsqueeze(1) + 1 - spans - self.delay - (self.fraction > 0).long()


def _pooled(values: Float[Tensor, "*batch rows k"], spans: Spans) -> Float[Tensor, "*batch rows k"]:
    """Return, for each entry, the sum of its column over the `spans` rows that end with its own."""
    if spans.max() == 1:
        return values
    # A difference of running totals would lose the small counts of an epidemic's tail to rounding.
    flat, counts, width = values.flatten(-2), spans.flatten(), spans.shape[1]
    entry = torch.repeat_interleave(counts)
    back = torch.arange(len(entry)) - (counts.cumsum(0) - counts)[entry]
    summand = (entry - back * width).maximum(entry % width)
    return torch.zeros_like(flat).index_add(-1, entry, flat[..., summand]).view_as(values)


def require_arrivals(dynamics: Dynamics, key: str, state: str) -> None:
    """Refuse to count the arrivals (incidence) in a state if the model does not define them."""
    if defines(dynamics, "arrivals"):
        members = state_sums(dynamics).get(state, ())
        if state in observables_of(dynamics):
            _require_no_inner_flows(dynamics, key, state, members)
        if isinstance(dynamics, Equations):
            for member in members:
                dynamics.inflow_formula(member)  # which refuses an inflow that cannot be told from the outflow
        return
    if is_built_in(dynamics):
        advice = "Counts of its states, or of a sample of them, go in data.columns."
    else:
        advice = "Give it a method arrivals(self, x, u), which returns what enters each state in one step."
    raise SettingError(key, f"{type(dynamics).__name__} does not say what flows into its states. {advice}")


def _require_no_inner_flows(dynamics: Dynamics, key: str, name: str, members: Sequence[str]) -> None:
    """Refuse an observable whose arrivals are not the sum of those of its `members`."""
    if not members:
        raise SettingError(key, f"{name!r} is no plain sum of states, so no one arrives in it. Name a state.")
    if len(members) == 1:
        return
    if (routes := Routes.of(dynamics)) is None:
        problem = f"the model does not say whether anyone moves within {name}, who would then count as new again."
        raise SettingError(key, f"{problem} Name the states through which {name} is entered.")
    for source, target in zip(routes.sources, routes.targets, strict=True):
        left, entered = dynamics.state_names[source], dynamics.state_names[target]
        if left in members and entered in members:
            problem = f"those who move from {left} to {entered} stay within {name}, yet would count as new."
            raise SettingError(key, f"{problem} Name the state through which {name} is entered.")
