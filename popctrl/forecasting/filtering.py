"""Filtering: an estimator reads a record row by row, from a guess of its first state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.components import accepted
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note, taking_notes, warn
from popctrl.core.shapes import State
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.fitted import likely_start
from popctrl.dynamics.parameters import parameters_of
from popctrl.estimators.base import Estimator, require_memory
from popctrl.estimators.kalman.filter import KalmanFilter
from popctrl.estimators.priors import LARGE_SHARE
from popctrl.fitting.initial_state import needed_seed
from popctrl.fitting.multistart import TooFewObservations
from popctrl.fitting.signals import is_without_scale, warn_of_signals_alone
from popctrl.forecasting.replay_shocks import first_state
from popctrl.forecasting.report_stream import ReportStream
from popctrl.observations.model import ObservationModel
from popctrl.probes.components import Use, probe_model

EstimatorFactory = Callable[..., Estimator]  # it may ask for `dynamics`, `observation` and `population`
_USUALLY_DRIFTS = "beta"
_FIRST_REPORTS = 3  # the number of rows with a report from which the start is guessed, if they are enough
_SD_OF_GUESSED, _SD_OF_COUNTED = 1.0, 0.1
_FEW_ILL = 1e-4  # the share that is taken to start an outbreak, if nothing tells of its size


def usual_drift(dynamics: Dynamics) -> list[str]:
    """Return the parameters that are taken to drift in a table when the user names none, and note them."""
    if _USUALLY_DRIFTS in parameters_of(dynamics) and parameters_of(dynamics)[_USUALLY_DRIFTS].any():
        note(f"{_USUALLY_DRIFTS} is taken to drift. To choose, set estimator.drift; [] holds every parameter.")
        return [_USUALLY_DRIFTS]
    note("No parameter is taken to drift. If one may, name it in estimator.drift.")
    return []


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


def started(
    dynamics: Dynamics,
    stream: ReportStream,
    guess: FirstGuess,
    factory: EstimatorFactory | None,
    controls: Float[Tensor, "steps m"] | None = None,
    doubted: bool = False,
) -> Estimator:
    """Build the estimator, by default a Kalman filter, and reset it to the guess with a batch of one replicate.

    `controls` and `doubted` are for `KalmanFilter.expect_controls`.
    """
    probe_model(dynamics, Use.ENSEMBLE, guess.state)
    context = {"dynamics": dynamics, "observation": stream.observation_model.reports, "population": stream.population}
    with under("estimator"):
        if factory is None:
            estimator: Estimator = KalmanFilter(**context, drift=usual_drift(dynamics))  # type: ignore[arg-type]
        else:
            estimator = factory(**accepted(factory, **context))
    if controls is not None and isinstance(estimator, KalmanFilter):
        estimator.expect_controls(controls, doubted)
    require_memory(estimator, 1)
    _warn_of_unknown_error(stream.observation_model)
    with under("estimator"):
        estimator.reset(guess.state.unsqueeze(0), guess.sd)
    return estimator


def _warn_of_unknown_error(model: ObservationModel) -> None:
    """Warn of observables whose measurement noise is not given. An estimator learns noise as a count would have it."""
    names = list(compress(model.names, ~model.is_count & ~model.is_scaled))
    if names and not (model.reports.error or model.reports.dispersion):
        warn(
            f"the measurement noise of {', '.join(names)} is not given, and is hard to learn for an observable that is "
            "no count, so the bands may be too narrow. Set observation.error to its standard deviation."
        )


def follow(estimator: Estimator, records: Records, stream: ReportStream) -> Iterator[int]:
    """Update the estimator on each row after the first, and yield the row's index."""
    for row in range(1, len(records.times)):
        with under("estimator"):
            estimator.update(records.controls[row - 1 : row], stream.report(row))
        yield row
