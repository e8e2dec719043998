"""A replay without shocks, in which drifting parameters take the schedules under which the model follows the record."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import Severity, note
from popctrl.data.completeness.of_records import with_completeness
from popctrl.data.records import Records
from popctrl.disturbances.base import NoDisturbance
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import Schedules, with_inputs
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.priors import Priors, scaled
from popctrl.fitting.right_truncation import warn_of_truncation
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.report_stream import WEEK, ReportStream
from popctrl.observations import noise
from popctrl.observations.reports import Reports
from popctrl.probes.components import Use, probe_model
from popctrl.rollout.counting import CountingDynamics
from popctrl.rollout.interface import roll_out

Knots = Float[Tensor, "*trials knots p"]  # the logarithm of each parameter's factor
_WINDOW, _STRIDE = 12, 6  # in knots
_NOISE, _DRIFT = 0.05, 0.04  # relative standard deviations: of a count, and of a parameter in a step
_DIFFERENCE_STEP, _MOST_EVALUATIONS = 1e-6, 40
_LEAST_SIGNAL = 1e-30
_POOR = 0.3  # a median relative error above this gets a warning


class ObservedDrift(NoDisturbance):
    """A replay with no shocks, in which the `drift` parameters of `dynamics` follow schedules that fit the `records`.

    A counterfactual then obeys the model's flows. The logarithm of each schedule is linear between knots.
    `observation` says how the counts were reported.

    Attributes:
        dynamics: the model with those schedules as its inputs.
        states: its states under the recorded controls.
    """

    states: Float[Tensor, "rows d"]
    is_replay = True  # so a scenario draws no noise on top of it

    @torch.no_grad()
    def __init__(
        self, dynamics: Dynamics, records: Records, drift: Sequence[str], observation: Reports | None = None
    ) -> None:
        super().__init__(dynamics)
        probe_model(dynamics, Use.SEARCH)
        with under("estimator"):
            names = validate.names("drift", Priors.of(dynamics, None, drift).drifting)
            if not set(names) <= set(parameters_of(dynamics)):
                raise SettingError("drift", "a replay lets only the model's own parameters drift.")
        records, reports = with_completeness(dynamics, records, observation or Reports())
        smoother = _Smoother(dynamics, names, records, reports)
        shift, knots = smoother.solved()
        found = smoother.schedules(knots, len(records.times))
        self.dynamics, self.calendar = with_inputs(dynamics, found), records.calendar
        self.states = roll_out(self.dynamics, smoother.start(shift), records.controls[:-1])
        warn_of_truncation(dynamics, records, reports, self.states[-1])
        error = float(smoother.errors(shift, knots, len(records.times))[0].abs().median())
        ranges = ", ".join(f"{name} from {values.min():.3g} to {values.max():.3g}" for name, values in found.items())
        note(
            "the curve misses the data. "
            * (error > _POOR)
            + f"The replay has no shocks: what the model missed is put into {ranges}. "
            f"Under the recorded controls it then misses a typical count by {error:.1%}.",
            Severity.CRITICAL if error > _POOR else Severity.INFO,
        )


class _Smoother:
    """Finds the start and the knots by penalised least squares on the logarithms of the reports.

    It solves for one window of knots at a time, since a poor schedule leads far astray by the end of the record.
    """

    def __init__(self, dynamics: Dynamics, names: Sequence[str], records: Records, reports: Reports) -> None:
        stream = ReportStream.of(dynamics, records, reports)
        self.dynamics, self.names, self.records = dynamics, names, records
        self.guess = FirstGuess.of(dynamics, records, stream)
        self.spacing = WEEK if records.step == "1d" and len(records.times) > _WINDOW * WEEK else stream.usual_gap()
        self.stream = stream.without_weekdays(records.step)
        self.counting = CountingDynamics(dynamics, stream.observation_model.of_new)

    def start(self, shift: Float[Tensor, "*trials d"]) -> Float[Tensor, "*trials d"]:
        """Return the guess of the start, moved by `shift` standard deviations."""
        x = self.guess.state * (shift * self.guess.sd).exp()
        return x / x.sum(-1, keepdim=True) if self.dynamics.on_simplex else x

    def schedules(self, knots: Knots, steps: int) -> Schedules:
        places = torch.arange(steps, dtype=knots.dtype) / self.spacing
        below, above = (knots[..., place.long().clamp(max=knots.shape[-2] - 1), :] for place in (places, places + 1))
        factors = below.lerp(above, places.frac().unsqueeze(-1)).exp()
        return scaled(self.dynamics, dict(zip(self.names, factors.unbind(-1), strict=True)), 1, steps)

    def errors(self, shift: Tensor, knots: Knots, rows: int) -> tuple[Float[Tensor, "*trials reports"], Tensor]:
        """Return the relative error of each report in the first rows, and its standard deviation under the noise."""
        stream, model, controls = self.stream, self.stream.observation_model, self.records.controls[: rows - 1]
        states, incidence, _ = self.counting.run(roll_out, self.start(shift), controls, self.schedules(knots, rows - 1))
        row, series = stream.usable[:rows].nonzero().T
        expected = model.expected(states, incidence, stream.spans[:rows])[..., row, series]
        seen, is_count = stream.values[row, series], model.is_count[series]
        people = stream.samples[row].nan_to_num(stream.population or torch.inf)
        population = float(people.median()) if people.isfinite().any() else None
        scale = Coordinates.of(self.dynamics, self.guess.state, population)
        errors = (scale.encode(expected) - scale.encode(seen)) / (scale.unit if scale.offset is None else 1)
        # An observable may be negative, so its error is taken relative to its mean size.
        size, added = stream.values.abs().nanmean(0)[series], model.reports.error
        if added:  # such noise swamps a small level, and may make it negative, so no logarithm is taken
            size = seen.abs().where(is_count, size).clamp(min=added)
        errors = errors.where(is_count & (not added), (expected - seen) / size)
        for k in model.is_scaled.nonzero().flatten().tolist():
            errors = errors.where(series != k, self._signal_errors(k, expected, seen, series == k))
        counted = people * seen.clamp(min=0) * stream.completeness[row, series]
        sampling = (1 / (counted + 1)).where(people.isfinite() & is_count, 0)
        sampling = sampling + stream.log_sd[row, series].nan_to_num(0).square()
        sampling = sampling + (added / size) ** 2 * ~model.is_scaled[series] if added else sampling
        variance = noise.variance(torch.ones_like(seen), model.reports.dispersion, sampling + _NOISE**2)
        return errors.nan_to_num(1e3, 1e3, -1e3), variance.sqrt()

    def _signal_errors(self, series: int, expected: Tensor, seen: Tensor, is_own: Tensor) -> Tensor:
        """Return the errors of a signal's logarithm. Unless its scale is given, that is the one that centres them."""
        model = self.stream.observation_model
        errors = (model.scale[series] * expected.clamp(min=_LEAST_SIGNAL) / seen).log().where(is_own, 0)
        is_given = model.reports.value_of("scale", model.names[series]) is not None
        return errors if is_given else errors - errors.sum(-1, keepdim=True) / is_own.sum().clamp(min=1)

    def _residuals(self, fixed: Knots, shift: Tensor | None, free: Tensor) -> Float[Tensor, "*trials residuals"]:
        """`free` holds the knots after the `fixed` ones, and then the start's shift unless that is given."""
        if shift is None:
            free, shift = free.split([free.shape[-1] - len(self.guess.state), len(self.guess.state)], -1)
        trials = free.shape[:-1]
        knots = torch.cat([fixed.expand(*trials, -1, -1), free.unflatten(-1, (-1, len(self.names)))], -2)
        errors, sd = self.errors(shift, knots, min((knots.shape[-2] - 1) * self.spacing + 1, len(self.records.times)))
        increments = knots.diff(dim=-2).flatten(-2) / (_DRIFT * self.spacing**0.5)
        return torch.cat([errors / sd, increments, shift.expand(*trials, -1)], -1)

    def solved(self) -> tuple[Float[Tensor, " d"], Knots]:
        """Return the start's shift and all knots."""
        count, size = -(-(len(self.records.times) - 1) // self.spacing) + 1, len(self.guess.state)
        knots, shift = torch.zeros(1, len(self.names), dtype=torch.float64), None
        for first in range(0, max(count - _WINDOW + _STRIDE, 1), _STRIDE):
            window = knots[torch.arange(first, min(first + _WINDOW, count)).clamp(max=len(knots) - 1)]
            free = pad(window.flatten(), (0, size if shift is None else 0))
            free = _least_squares(partial(self._residuals, knots[:first], shift), free)
            shift = free[-size:] if shift is None else shift
            knots = torch.cat([knots[:first], free[: window.numel()].view_as(window)])
        assert shift is not None
        return shift, knots


def _least_squares(residuals: partial[Tensor], start: Float[Tensor, " n"]) -> Float[Tensor, " n"]:
    """Minimise a loss that is robust to outliers. The Jacobian is by forward differences, in one batch of rollouts."""
    from scipy.optimize import least_squares

    def values(points: np.ndarray) -> np.ndarray:
        return residuals(torch.from_numpy(points)).numpy()

    def jacobian(point: np.ndarray) -> np.ndarray:
        moved = values(point + _DIFFERENCE_STEP * np.eye(len(point) + 1, len(point), -1))
        return np.asarray((moved[1:] - moved[0]) / _DIFFERENCE_STEP).T

    result = least_squares(values, start.numpy(), jacobian, loss="soft_l1", max_nfev=_MOST_EVALUATIONS)
    return torch.from_numpy(result.x)
