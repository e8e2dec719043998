"""What an estimator made of a record, as of each date."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.shapes import Control
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.estimators.base import Estimate, quantiles
from popctrl.estimators.priors import scaled
from popctrl.estimators.reproduction_number import ReproductionNumber
from popctrl.forecasting.filtering import EstimatorFactory, FirstGuess, follow, started
from popctrl.forecasting.report_stream import ReportStream
from popctrl.observations.reports import Reports

BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)  # the ends of the 95% and 50% bands, around the median
REPRODUCTION = "reproduction number"
_MOST_DATES = 150
_OFTEN_BOUND = 0.25  # the share of the members on a parameter's bound that is warned of


@dataclass(frozen=True)
class FilteredEstimates:
    """Each estimate rests on the rows up to its own. The first axis of a band goes over `BANDS`.

    Attributes:
        rows: the record's rows for which there is an estimate. The first and the last are among them.
        parameters: those in doubt, and an epidemic's reproduction number. An array is given by its factor.
        today: the estimate after the last row, with a batch of one.
    """

    rows: Sequence[int]
    means: Float[Tensor, "dates d"]
    states: Float[Tensor, "bands dates d"]
    parameters: Mapping[str, Float[Tensor, "bands dates"]]
    today: Estimate

    def as_records(self, records: Records) -> Records:
        """The mean states as if they had been seen, in straight lines from date to date."""
        every = np.arange(len(records.times))
        values = np.stack([np.interp(every, self.rows, column) for column in self.means.T], 1)
        whole = torch.ones_like(records.totals)
        return replace(
            records, values=torch.from_numpy(values), totals=whole, are_counts=False, arrivals=None, spans=None
        )


@torch.no_grad()
def filter_records(
    dynamics: Dynamics,
    records: Records,
    reports: Reports,
    factory: EstimatorFactory | None,
    progress: Callable[[int], object],
) -> FilteredEstimates:
    bulletins = ReportStream.of(dynamics, records, reports)
    guess, bulletins = FirstGuess.of(dynamics, records, bulletins), bulletins.without_weekdays(records.step)
    estimator, reproduction = started(dynamics, bulletins, guess, factory), ReproductionNumber.of(dynamics)
    told = bulletins.usable.any(1).nonzero().flatten().tolist()
    rows = sorted({0, *told[:: -(-len(told) // _MOST_DATES)], len(records.times) - 1})
    means, states, parameters = [], [], []

    def keep(row: int) -> Estimate:
        estimate = estimator()
        means.append(estimate.state[0])
        states.append(quantiles(estimate.states[0], BANDS, 0))
        values = _parameters(estimate, reproduction, records.controls[row])
        parameters.append({name: quantiles(members, BANDS, 0) for name, members in values.items()})
        return estimate

    today = keep(0)
    for row in follow(estimator, records, bulletins):
        progress(row)
        if row == rows[len(means)]:
            today = keep(row)
    _note_bounds(today)
    courses = {name: torch.stack([bands[name] for bands in parameters], 1) for name in parameters[0]}
    courses = {name: course for name, course in courses.items() if course.abs().max() < torch.finfo().max}
    return FilteredEstimates(rows, torch.stack(means), torch.stack(states, 1), courses, replace(today, is_last=True))


def _own_values(estimate: Estimate) -> Mapping[str, Float[Tensor, "members 1 ..."]]:
    factors = {name: factor[0].unsqueeze(-1) for name, factor in estimate.factors.items()}
    return scaled(estimate.dynamics, factors, estimate.step, 1)


def _parameters(estimate: Estimate, reproduction: ReproductionNumber | None, control: Control) -> dict[str, Tensor]:
    """For each member."""
    values, found = _own_values(estimate), {}
    for name, factor in estimate.factors.items():
        if name in values and values[name].ndim == 2:
            found[name] = values[name][:, 0]
        else:
            found[f"factor on {name}"] = factor[0]
    if reproduction is not None:
        found[REPRODUCTION] = reproduction(estimate.states[0], control, values, estimate.step)
    return found


def _note_bounds(estimate: Estimate) -> None:
    for name, values in _own_values(estimate).items():
        valid = estimate.dynamics.parameter_ranges.get(name)
        is_number = not parameters_of(estimate.dynamics)[name].ndim
        if isinstance(valid, tuple) and is_number and (values == valid[1]).double().mean() > _OFTEN_BOUND:
            warn(
                f"the counts ask for a {name} above {valid[1]:g}, which the model does not allow, so "
                "the estimate is not to be trusted. Raise dynamics.substeps, or take a shorter data.step."
            )
