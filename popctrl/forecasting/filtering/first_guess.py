"""The initial state of a filter or a replay, as it is guessed from the first rows of the records."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import Severity, note, taking_notes
from popctrl.core.shapes import State
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.fitted import likely_start
from popctrl.estimators.priors import LARGE_SHARE
from popctrl.fitting.fit import fit, usual_likelihood
from popctrl.fitting.initial_state import needed_seed
from popctrl.fitting.multistart import TooFewObservations
from popctrl.fitting.signals import is_without_scale, warn_of_signals_alone
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.observations.reports import Reports

_FIRST_REPORTS = 3  # the number of rows with a report from which the start is guessed, if they are enough
_SD_OF_GUESSED, _SD_OF_COUNTED = 1.0, 0.1
_FEWEST_ROWS = 3  # with no more rows than this, a first row is used as the start even if it has no infected
_FEW_ILL = 1e-4  # the share that is taken to start an outbreak, if nothing tells of its size


@dataclass(frozen=True)
class FirstGuess:
    """The prior of the first state, from the rows up to `last_row`. `sd` is that of each share's logarithm."""

    state: Float[Tensor, " d"]
    sd: Float[Tensor, " d"]
    last_row: int

    @classmethod
    def of(cls, dynamics: Dynamics, records: Records, stream: ReportStream) -> "FirstGuess":
        if not stream.usable.any():
            raise SettingError("data.path", "no count tells of a step after the start. Add rows, or lower the delay.")
        if is_without_scale(records, stream.observation_model.reports):
            early, levels, state = records.head(1), records, _assumed_start(dynamics, records, stream)
        else:
            early, levels, state = _first_rows(dynamics, records, stream)
        last_row = len(early.times) - 1
        is_counted = levels.values[0].isfinite()
        sd = torch.full_like(state, _SD_OF_GUESSED).masked_fill(is_counted, _SD_OF_COUNTED)
        if not dynamics.on_simplex:
            return cls(state, sd, last_row)
        if records.are_counts and (total := float(early.totals.nanmedian())) > 0:
            sd = (sd.square() + is_counted / (state * total + 1)).sqrt()
            if dynamics.zeros_stay:  # a variant that was not found may still be there
                state = state.clamp(min=0.5 / total) / state.clamp(min=0.5 / total).sum()
        return cls(state, sd * (LARGE_SHARE / state).clamp(max=1), last_row)


def _assumed_start(dynamics: Dynamics, records: Records, stream: ReportStream) -> State:
    """Return the start for signals that tell no size: a fitted one, or else a small outbreak, or the model's own."""
    reports = stream.observation_model.reports
    seed = None if metadata(dynamics).fitted_start else needed_seed(dynamics, records, reports, None)
    state = likely_start(dynamics) if seed is None else seed.base + _FEW_ILL * seed.direction
    warn_of_signals_alone(records, reports)
    note(f"Unless estimator.start is set, the start is guessed to be {tensors.describe(state, dynamics.state_names)}.")
    return state


def _first_rows(dynamics: Dynamics, records: Records, stream: ReportStream) -> tuple[Records, Records, State]:
    """Return the first rows, the same as estimates of the states, and the start that they give.

    They hold a few reports, or twice as many again and again, until those outnumber what is unknown of the start.
    """
    model, count = stream.observation_model, _FIRST_REPORTS
    reported, reports = stream.usable.any(1).nonzero(), model.reports
    if records.signals and (of_counts := stream.usable[:, ~model.is_scaled].any(1)).any():
        blanks = {name: torch.full_like(records.totals, torch.nan) for name in records.signals}
        records, reported = replace(records, observables={**records.observables, **blanks}), of_counts.nonzero()
    while True:
        early = records.head(int(reported[:count].max()) + 1)
        try:
            with taking_notes([]):
                levels = early.as_states(dynamics, reports)
                return early, levels, first_state(dynamics, early, levels, reports)
        except TooFewObservations:
            if count >= len(reported):
                raise
            count *= 2


def first_state(dynamics: Dynamics, records: Records, levels: Records, reports: Reports) -> Float[Tensor, " d"]:
    """Return the initial state of a replay or a filter. `levels` is `records.as_states(dynamics, reports)`.

    The state is the first row of `levels`. It is estimated by a fit if that row is empty, or if it has nobody to start
    an outbreak and no later row brings any in.
    """
    if not dynamics.on_simplex:
        return levels.shares(0, likely_start(dynamics))
    if levels.values[0].isfinite().any():
        first = levels.start(dynamics)
        seed = needed_seed(dynamics, records, reports, first)
        if seed is None or levels.values[:, seed.direction > 0].isfinite().any() or len(records.times) <= _FEWEST_ROWS:
            return first
    likelihood = usual_likelihood(dynamics, records, reports)
    try:
        with taking_notes([]):
            found = fit(dynamics, records, [], likelihood=likelihood, observation=reports)
    except TooFewObservations:
        raise TooFewObservations(
            "data.path",
            f"its first row gives no start, and none can be estimated from {so_many(len(records.times), 'row')}. Add "
            "rows, or see whether data.start, data.end, data.step or observation.delay leaves some out.",
        ) from None
    except SettingError as error:
        problem = f"its first row gives no start, and none can be estimated: {error.problem}"
        raise SettingError("data.path", problem) from None
    start = tensors.describe(found.states[0], dynamics.state_names)
    note(f"The first row does not give the start, so that is estimated from all rows: {start}.")
    if found.misfit and levels.values.isnan().all():
        note(f"the curve misses the data, so the present state is not to be trusted. {found.misfit}", Severity.CRITICAL)
    return found.states[0]
