"""Builds the estimator of some records, and feeds it their reports row by row."""

from collections.abc import Callable, Iterator
from itertools import compress

from jaxtyping import Float
from torch import Tensor

from popctrl.core.components import accepted
from popctrl.core.errors import under
from popctrl.core.notes import note, warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.estimators.base import Estimator, require_memory
from popctrl.estimators.kalman.filter import KalmanFilter
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.observations.model import ObservationModel
from popctrl.probes.components import Use, probe_model

EstimatorFactory = Callable[..., Estimator]  # it may ask for `dynamics`, `observation` and `population`
_USUALLY_DRIFTS = "beta"


def usual_drift(dynamics: Dynamics) -> list[str]:
    """Return the parameters that are taken to drift in a table when the user names none, and note them."""
    if _USUALLY_DRIFTS in parameters_of(dynamics) and parameters_of(dynamics)[_USUALLY_DRIFTS].any():
        note(f"{_USUALLY_DRIFTS} is taken to drift. To choose, set estimator.drift; [] holds every parameter.")
        return [_USUALLY_DRIFTS]
    note("No parameter is taken to drift. If one may, name it in estimator.drift.")
    return []


def start_estimator(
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


def update_by_row(estimator: Estimator, records: Records, stream: ReportStream) -> Iterator[int]:
    """Update the estimator on each row after the first, and yield the row's index."""
    for row in range(1, len(records.times)):
        with under("estimator"):
            estimator.update(records.controls[row - 1 : row], stream.report(row))
        yield row
