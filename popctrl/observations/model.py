"""The one observation model, which simulation, filtering, fitting and replays all read.

The report of a series at step t is

    y_t = r (p_0 h_{t-D} + p_1 h_{t-D-1} + ...) + noise,

where the signal h is a function of the state or an incidence, r is the share reported, and p_j is the probability of
a delay of D + j steps. A delay of D + f has p = (1 - f, f). For a signal of unknown scale, that scale stands for r.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from popctrl.core.errors import SettingError, under
from popctrl.core.shapes import Scalar, State, States
from popctrl.dynamics.base import Dynamics, defines, is_built_in
from popctrl.dynamics.observables import OutputMap, observables_of, selector, state_sums
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.observations import noise
from popctrl.observations.reports import PLAIN, Reports
from popctrl.observations.signals import followed_by_signals

Signals = Float[Tensor, "*batch k"]
Incidence = Float[Tensor, "*batch new"]
Spans = Int[Tensor, "rows k"]  # how many steps, ending with its own row, each report adds up
_DELAY_ROUNDING = 1e-6  # a delay that is this near a whole number is that number


class ObservationModel:
    """The series that `reports` asks for of one model: first the levels (prevalence), then the arrivals (incidence).

    A level is a state, a group of states, an observable, or a signal of unknown scale. If the reports name no series,
    every state's level is reported.

    Attributes:
        levels, new: the names of the series of each kind. `names` has both.
        follows_arrivals: whether a series is one of arrivals, or a signal that follows them.
        of_levels, of_new: for each series that does not, and for each that does, a column that marks the states that
            it adds up, if it is a plain sum.
        is_count: whether a series counts individuals, as a plain sum of states does. Any other observable may be
            negative, and has no sampling noise in a finite population.
        is_scaled: whether a series is one of the `signal_names`. Its mean is given here as if its scale were 1.
        scale: the scale of each such signal, where it is given. Elsewhere it is 1.
        reporting: the share of each signal that is reported.
        delay: the least whole steps by which each series is late.
        later: for j = 0, 1..., the share of what is not in after `delay + j - 1` steps that is still not in a step
            later. It has at least one row.
        fraction: the first of those rows, as it was given.
    """

    is_count: Bool[Tensor, " k"]
    reporting: Signals
    delay: Int[Tensor, " k"]
    later: Float[Tensor, "lags k"]

    def __init__(self, dynamics: Dynamics, reports: Reports) -> None:
        if reports.completeness is not None:
            raise SettingError(
                "observation.completeness",
                "is for a table whose last rows are still filling, and a run never revises a report. Set it to null. "
                "To simulate counts that trickle in, give observation.delay as a distribution, such as [0.1,0.4,0.5].",
            )
        self.reports, self.new = reports, tuple(reports.new or ())
        self.levels = tuple(reports.levels or (() if self.new else dynamics.state_names))
        self.names = (*self.levels, *self.new)
        with under("observation"):
            signals = followed_by_signals(dynamics, "levels", self.levels)
            sources = [
                *(signals.get(name, (name, False)) for name in self.levels),
                *((name, True) for name in self.new),
            ]
            self._outputs = OutputMap(dynamics, "levels", [name for name, is_new in sources if not is_new])
            columns = [selector(dynamics, "new", name) for name, is_new in sources if is_new]
        self.of_levels, self.of_new = self._outputs.sums, torch.column_stack([self._outputs.sums[:, :0], *columns])
        self.follows_arrivals = torch.tensor([is_new for _, is_new in sources])
        self._order = self.follows_arrivals.long().argsort(stable=True).argsort()
        self.signal_names = tuple(signals)
        self.is_scaled = torch.tensor([name in signals for name in self.names])
        self.is_count = torch.cat([self.of_levels, self.of_new], 1).any(0)[self._order] & ~self.is_scaled
        for name in self.new:
            require_arrivals(dynamics, "observation.new", name)
        for followed, is_new in signals.values():
            if is_new:
                require_arrivals(dynamics, "observation.levels", followed)
        reports.require_names(self.names, self.signal_names)
        scales = [reports.value_of("scale", name) or 1 for name in self.names]
        self.scale = torch.tensor(scales, dtype=torch.float64).where(self.is_scaled, 1)
        self.reporting, (self.delay, self.later) = self.of_each("reporting"), self._delays()
        self.fraction = self.later[0]

    def of_each(self, setting: str, numbers: Tensor | None = None) -> Float[Tensor, " k"]:
        """Return `reporting` or `delay` for each series, as `Reports.of_each` does. One number is not for signals."""
        values = self.reports.of_each(setting, self.names, numbers)
        return values if self.reports.named(setting) else values.masked_fill(self.is_scaled, PLAIN[setting])

    def _delays(self) -> tuple[Int[Tensor, " k"], Float[Tensor, "lags k"]]:
        """Return `delay` and `later`."""
        given = self.of_each("delay")
        whole = (given + _DELAY_ROUNDING).long()
        later = list((given - whole).where(given - whole > _DELAY_ROUNDING, 0).unsqueeze(1))
        for series, name in enumerate(self.names):
            if given[series] > 0 and (shares := self.reports.delay_distribution(name)) is not None:
                whole[series], last = shares.nonzero()[[0, -1], 0]
                not_in = shares[int(whole[series]) : last + 1].flip(0).cumsum(0).flip(0)
                later[series] = not_in[1:] / not_in[:-1] if len(not_in) > 1 else shares.new_zeros(1)
        return whole, pad_sequence(later)

    def with_estimates(self, reporting: Signals | None = None, delay: Float[Tensor, " k"] | None = None) -> Self:
        """Return a copy with another share or delay for each series, which is differentiable in them."""
        other = copy.copy(self)
        other.reporting = self.reporting if reporting is None else reporting
        if delay is not None:
            other.delay, other.later = delay.long(), delay.frac().unsqueeze(0)
        return other

    @property
    def titles(self) -> list[str]:
        return [*self.levels, *(f"new {name}" for name in self.new)]

    @property
    def memory(self) -> int:
        """The number of steps, ending with its own, on which a report may depend."""
        return int(self.delay.max()) + len(self.later) + 1

    @property
    def spread(self) -> Int[Tensor, " k"]:
        """The steps by which each series' longest delay exceeds its least."""
        return (self.later > 0).sum(0)

    def signals(self, x: State, incidence: Incidence) -> Signals:
        """Return h, the true value of each series. `incidence` is `arrivals @ of_new` of the step that led to `x`."""
        signals = torch.cat([self._outputs(x), incidence], -1)
        return signals[..., self._order] if self.signal_names else signals

    def split(self, signals: Signals, thin: Callable[[Signals, Tensor], Signals] = torch.mul) -> tuple[Signals, ...]:
        """Return the part of the signals that is reported after `delay` steps, and the part of each step after that.

        `thin(values, share)` takes that share of the values. By default it gives the mean; a simulation draws it.
        """
        parts = [thin(signals, self.reporting)]
        for share in self.later:
            late = thin(parts[-1], share)
            parts[-1:] = parts[-1] - late, late
        return tuple(parts)

    def variance(
        self, series: int, mean: Scalar, population: float | None, sample: float | None, completeness: float = 1.0
    ) -> Scalar:
        """Return the variance of the measurement noise in a report with this mean, given the true signal.

        The report comes from a random `sample` of so many, or else from a `population` in which `split` is binomial.
        Of an incomplete count only a binomial share is in, and the report is that part over its `completeness`.
        """
        sampling: Scalar | float = 0.0
        if sample is not None:
            sampling = mean * (1 - mean).clamp(min=1 / sample) / sample
        elif population is not None and self.is_count[series]:
            not_in = pad(pad(self.later[:, series].cumprod(0), (1, 0), value=1), (0, 1))
            coincide = self.reporting[..., series] * not_in.diff().square().sum()
            sampling = mean * (1 / min(completeness, 1) - coincide) / population
        return noise.variance(mean, self.reports.dispersion, sampling + (self.reports.error / completeness) ** 2)

    def expected(
        self, states: States, incidence: Float[Tensor, "*batch rows-1 new"], spans: Spans
    ) -> Float[Tensor, "*batch rows k"]:
        """Return the mean report in each row of a trajectory, added up over the steps that the report spans.

        Row 0 has no step before it, and takes the incidence of row 1. It also stands for all earlier rows.
        """
        due, *late = self.split(self.signals(states, torch.cat([incidence[..., :1, :], incidence], -2)))
        for lag, part in enumerate(late, 1):
            due = due + part[..., (torch.arange(len(spans)) - lag).clamp(min=0), :]
        rows = torch.arange(len(spans)).unsqueeze(1) - self.delay
        return _pooled(due.gather(-2, rows.clamp(min=0).expand_as(due)), spans)

    def first_rows(self, spans: Spans) -> Int[Tensor, "rows k"]:
        """Return the earliest row whose signal enters each report. It is negative before the trajectory's start."""
        return torch.arange(len(spans)).unsqueeze(1) + 1 - spans - self.delay - self.spread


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
