"""Filtered estimates: the states and parameters on each date of the records, from the rows up to that date."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import Severity, note
from popctrl.core.progress import advance
from popctrl.core.shapes import Control
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import further_outputs
from popctrl.dynamics.parameters import parameters_of
from popctrl.estimators.base import Estimate, Estimator, quantiles
from popctrl.estimators.effects import control_of
from popctrl.estimators.kalman.filter import KalmanFilter
from popctrl.estimators.kalman.measurement_model import Innovation
from popctrl.estimators.priors import scaled
from popctrl.estimators.reproduction_number import ReproductionNumber
from popctrl.fitting.right_truncation import warn_of_truncation
from popctrl.forecasting.advice.doubted_effects import EffectBands, doubted_effects, warn_of_gradual_controls
from popctrl.forecasting.advice.names import REPRODUCTION
from popctrl.forecasting.advice.prediction_errors import warn_of_innovations
from popctrl.forecasting.filtering.estimator import EstimatorFactory, start_estimator, update_by_row
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.native.checking import checked
from popctrl.observations.reports import Reports

BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)  # the ends of the 95% and 50% bands, around the median
_MOST_DATES = 150  # in longer records, estimates are kept for only about this many dates
_OFTEN_BOUND = 0.25  # a warning is due if more than this share of the ensemble lies on a parameter's upper bound


@dataclass(frozen=True)
class FilteredEstimates:
    """The estimates on some dates, each from the rows up to its own. Quantiles are at the levels `BANDS`.

    Attributes:
        rows: the rows of the records that have an estimate. The first and the last are among them.
        means: the mean state on each date.
        states: the quantiles of the state.
        parameters: the quantiles of each estimated parameter, and of an epidemic's reproduction number. For a parameter
            that is an array, they are those of the factor that multiplies it.
        today: the estimate after the last row, with a batch of one replicate.
        infectious_steps: the mean time for which the model takes someone to be infectious. The reproduction number
            rests on it, and on `generation_steps`, the mean time from one infection to the next.
        observables: the quantiles of each observable and group of states.
        effects: the doubt of each control's strength, and of each parameter that acts only through controls.
        estimator: the estimator after the last row, and `stream` the reports that it has read.
        scales: the quantiles of today's scale of each signal for which that is estimated.
    """

    rows: Sequence[int]
    means: Float[Tensor, "dates d"]
    states: Float[Tensor, "bands dates d"]
    parameters: Mapping[str, Float[Tensor, "bands dates"]]
    today: Estimate
    infectious_steps: float | None = None
    generation_steps: float | None = None
    observables: Mapping[str, Float[Tensor, "bands dates"]] = field(default_factory=dict)
    effects: Mapping[str, EffectBands] = field(default_factory=dict)
    estimator: Estimator | None = field(default=None, kw_only=True, repr=False)
    stream: ReportStream | None = field(default=None, kw_only=True, repr=False)
    scales: Mapping[str, Float[Tensor, " bands"]] = field(default_factory=dict, kw_only=True)

    def as_records(self, records: Records) -> Records:
        """Return records whose values are the mean states, interpolated linearly between dates."""
        every = np.arange(len(records.times))
        values = np.stack([np.interp(every, self.rows, column) for column in self.means.T], 1)
        shares, totals = torch.from_numpy(values), torch.ones_like(records.totals)
        records = replace(records, observables={}, observable_spans={}, signals=(), completeness=None, versions=None)
        return replace(records, values=shares, totals=totals, are_counts=False, arrivals=None, spans=None)


@checked
@torch.no_grad()
def filter_records(
    dynamics: Dynamics,
    records: Records,
    reports: Reports,
    factory: EstimatorFactory | None,
    progress: Callable[[int], object],
    doubted: bool = False,
) -> FilteredEstimates:
    """Run an estimator over the records, and return its estimates. `progress` is called with each row.

    If `doubted`, a Kalman filter doubts the strength of each control of whose effect its priors say nothing.
    """
    stream = ReportStream.of(dynamics, records, reports)
    guess, stream = FirstGuess.of(dynamics, records, stream), stream.without_weekdays(records.step)
    estimator = start_estimator(dynamics, stream, guess, factory, records.controls[:-1], doubted)
    reproduction = ReproductionNumber.of(dynamics)
    reported = stream.usable.any(1).nonzero().flatten().tolist()
    rows = sorted({0, *reported[:: -(-len(reported) // _MOST_DATES)], len(records.times) - 1})
    outputs, means, states, observed, parameters = further_outputs(dynamics), [], [], [], []

    apart = [f"factor on {name}" for name in records.signals]  # they mean nothing before a signal's first value

    def keep(row: int) -> Estimate:
        estimate = estimator()
        means.append(estimate.state[0])
        states.append(quantiles(estimate.states[0], BANDS, 0))
        observed.append(finite_bands(outputs(estimate.states[0])))
        values = _parameters(estimate, reproduction, records.controls[row])
        parameters.append({name: quantiles(members, BANDS, 0) for name, members in values.items() if name not in apart})
        return estimate

    innovations: list[tuple[int, Innovation]] = []
    if isinstance(estimator, KalmanFilter):
        estimator.register_innovation_hook(lambda step, innovation: innovations.append((step, innovation)))
    today = keep(0)
    for row in update_by_row(estimator, records, stream):
        progress(row)
        advance("reading the counts", row, len(records.times) - 1)
        if row == rows[len(means)]:
            today = keep(row)
    if isinstance(estimator, KalmanFilter):  # the result keeps the estimator, and a hook cannot be pickled
        estimator.register_innovation_hook(None)
    _warn_at_bounds(today)
    warn_of_innovations(records, stream, innovations)
    warn_of_truncation(dynamics, records, reports, today.state[0])
    over_time = {name: torch.stack([bands[name] for bands in parameters], 1) for name in parameters[0]}
    over_time = {name: bands for name, bands in over_time.items() if bands.abs().max() < torch.finfo().max}
    found = FilteredEstimates(rows, torch.stack(means), torch.stack(states, 1), over_time, replace(today, is_last=True))
    found = replace(found, observables=dict(zip(outputs.names, torch.stack(observed, 1).unbind(-1), strict=True)))
    found = replace(found, estimator=estimator, stream=stream, scales=_scales(today, stream))
    if isinstance(estimator, KalmanFilter):
        found = replace(found, effects=doubted_effects(estimator.priors, today, BANDS))
        warn_of_gradual_controls(estimator.priors, dynamics.control_names, records.controls)
    if reproduction is None or REPRODUCTION not in over_time:
        return found
    durations = reproduction.durations(today.states[0], _member_values(today), today.step)
    infectious, generation = (float(members.nanmedian()) for members in durations)
    return replace(found, infectious_steps=infectious, generation_steps=generation) if generation > 0 else found


def _scales(today: Estimate, stream: ReportStream) -> dict[str, Float[Tensor, " bands"]]:
    """Return the quantiles of each signal's scale that is estimated, and note them."""
    model, found = stream.observation_model, {}
    for name in (name for name in model.signal_names if name in today.factors):
        found[name] = model.scale[model.names.index(name)] * quantiles(today.factors[name][0], BANDS, 0)
        low, _, median, _, high = found[name].tolist()
        note(f"The scale of {name} is estimated as {median:.3g}, with a 95% band of {low:.3g} to {high:.3g}.")
    return found


def finite_bands(members: Float[Tensor, "members ..."]) -> Float[Tensor, "bands ..."]:
    """Return the quantiles at `BANDS` of an ensemble of an observable. They are NaN unless every member is finite."""
    return quantiles(members, BANDS, 0).where(members.isfinite().all(0), torch.nan)


def _member_values(estimate: Estimate) -> Mapping[str, Float[Tensor, "members 1 ..."]]:
    """Return each ensemble member's values of the estimated parameters of the model, at the estimate's step."""
    factors = {name: factor[0].unsqueeze(-1) for name, factor in estimate.factors.items()}
    return scaled(estimate.dynamics, factors, estimate.step, 1)


def _parameters(estimate: Estimate, reproduction: ReproductionNumber | None, control: Control) -> dict[str, Tensor]:
    """Return each ensemble member's value of every quantity in `FilteredEstimates.parameters`."""
    values, found = _member_values(estimate), {}
    for name, factor in estimate.factors.items():
        if name in values and values[name].ndim == 2:
            found[name] = values[name][:, 0]
        else:
            found[name if control_of(name) else f"factor on {name}"] = factor[0]
    if reproduction is not None:
        if estimate.strengths is not None:
            control = estimate.strengths.acting(control, {name: each[0] for name, each in estimate.factors.items()})
        found[REPRODUCTION] = reproduction(estimate.states[0], control, values, estimate.step)
    return found


def _warn_at_bounds(estimate: Estimate) -> None:
    """Warn of a parameter whose ensemble piles up at the upper end of its valid range."""
    for name, values in _member_values(estimate).items():
        valid = estimate.dynamics.parameter_ranges.get(name)
        is_number = not parameters_of(estimate.dynamics)[name].ndim
        if isinstance(valid, tuple) and is_number and (values == valid[1]).double().mean() > _OFTEN_BOUND:
            note(
                f"the counts imply a {name} above {valid[1]:g}, which the model does not allow, so "
                "the estimate is not to be trusted. Raise dynamics.substeps, or take a shorter data.step.",
                Severity.CRITICAL,
            )
