"""A replay without shocks: parameters take the courses under which the model follows the record."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import Severity, note
from popctrl.data.records import Records
from popctrl.disturbances.base import NoDisturbance
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import Schedules, with_inputs
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.priors import Priors, scaled
from popctrl.forecasting.filtering import FirstGuess
from popctrl.forecasting.report_stream import WEEK, ReportStream
from popctrl.observations.counting import counting
from popctrl.observations.reports import Reports, pooled, reported
from popctrl.rollout.interface import roll_out

Knots = Float[Tensor, "*trials knots p"]  # the logarithm of each parameter's factor
_WINDOW, _STRIDE = 12, 6  # in knots
_NOISE, _DRIFT = 0.05, 0.04  # relative standard deviations: of a count, and of a parameter in a step
_NUDGE, _MOST_EVALUATIONS = 1e-6, 40
_POOR = 0.3  # a typical miss of a count, relative, that is warned of


class ObservedDrift(NoDisturbance):
    """No shocks at all. Instead the `drift` parameters of `dynamics` follow courses that explain the `records`.

    A counterfactual then obeys the model's flows. The courses are straight between knots, in the logarithm.
    `observation` says how the counts were reported.

    Attributes:
        dynamics: the model with those courses as its inputs.
        states: its states under the recorded controls.
    """

    states: Float[Tensor, "rows d"]

    @torch.no_grad()
    def __init__(
        self, dynamics: Dynamics, records: Records, drift: Sequence[str], observation: Reports | None = None
    ) -> None:
        super().__init__(dynamics)
        with under("estimator"):
            names = validate.names("drift", Priors.of(dynamics, None, drift).drifting)
            if not set(names) <= set(parameters_of(dynamics)):
                raise SettingError("drift", "a replay lets only the model's own parameters drift.")
        bulletins = ReportStream.of(dynamics, records, observation or Reports())
        guess = FirstGuess.of(dynamics, records, bulletins)
        spacing = WEEK if records.step == "1d" and len(records.times) > _WINDOW * WEEK else bulletins.usual_gap()
        model, bulletins = counting(dynamics, bulletins.observation_model.new), bulletins.without_weekdays(records.step)
        problem = _Problem(model, names, records, bulletins, guess, spacing)
        shift, knots = problem.solved()
        found = problem.courses(knots, len(records.times))
        self.dynamics, self.calendar = with_inputs(dynamics, found), records.calendar
        self.states = roll_out(self.dynamics, problem.start(shift), records.controls[:-1])
        miss = float(problem.misses(shift, knots, len(records.times))[0].abs().median())
        ranges = ", ".join(f"{name} from {course.min():.3g} to {course.max():.3g}" for name, course in found.items())
        note(
            "the curve misses the data. "
            * (miss > _POOR)
            + f"The replay has no shocks: what the model missed is put into {ranges}. "
            f"Under the recorded controls it then misses a typical count by {miss:.1%}.",
            Severity.CRITICAL if miss > _POOR else Severity.INFO,
        )


@dataclass(frozen=True)
class _Problem:
    """Least squares on the logarithms, a window of knots at a time, as a poor course leads far astray by the end."""

    model: Dynamics
    names: Sequence[str]
    records: Records
    bulletins: ReportStream
    guess: FirstGuess
    spacing: int

    def start(self, shift: Float[Tensor, "*trials d"]) -> Float[Tensor, "*trials d"]:
        """The guess, moved by so many of its standard deviations."""
        x = self.guess.state * (shift * self.guess.doubt).exp()
        return x / x.sum(-1, keepdim=True) if self.model.on_simplex else x

    def courses(self, knots: Knots, steps: int) -> Schedules:
        places = torch.arange(steps, dtype=knots.dtype) / self.spacing
        below, above = (knots[..., place.long().clamp(max=knots.shape[-2] - 1), :] for place in (places, places + 1))
        factors = below.lerp(above, places.frac().unsqueeze(-1)).exp()
        return scaled(self.model, dict(zip(self.names, factors.unbind(-1), strict=True)), 1, steps)

    def misses(self, shift: Tensor, knots: Knots, rows: int) -> tuple[Float[Tensor, "*trials cells"], Tensor]:
        """Of each value in the first rows, relatively, and the standard deviation that chance would give it."""
        bulletins, observation_model, size = self.bulletins, self.bulletins.observation_model, len(self.guess.state)
        start, controls = pad(self.start(shift), (0, len(observation_model.new))), self.records.controls[: rows - 1]
        path = roll_out(self.model, start, controls, parameters=self.courses(knots, rows - 1))
        course = torch.cat([path[..., :size] @ observation_model.of_levels, path[..., size:]], -1)
        course = reported(
            course, observation_model.reporting, observation_model.delay + observation_model.fraction
        ).movedim((-2, -1), (0, 1))
        row, series = bulletins.usable[:rows].nonzero().T
        expected = pooled(course, row, series, bulletins.spans[row, series]).movedim(0, -1)
        seen, people = (
            bulletins.values[row, series],
            bulletins.samples[row].nan_to_num(bulletins.population or torch.inf),
        )
        scale = Coordinates.of(
            self.model, self.guess.state, float(people.median()) if people.isfinite().any() else None
        )
        misses = (scale.encode(expected) - scale.encode(seen)) / (scale.unit if scale.least is None else 1)
        chance = (1 / (people * seen + 1)).where(people.isfinite(), 0)
        return misses.nan_to_num(1e3, 1e3, -1e3), (chance + _NOISE**2 + observation_model.reports.dispersion).sqrt()

    def _residuals(self, settled: Knots, shift: Tensor | None, free: Tensor) -> Float[Tensor, "*trials residuals"]:
        """`free` holds the knots after the `settled` ones, and then the start's shift unless that is given."""
        if shift is None:
            free, shift = free.split([free.shape[-1] - len(self.guess.state), len(self.guess.state)], -1)
        trials = free.shape[:-1]
        knots = torch.cat([settled.expand(*trials, -1, -1), free.unflatten(-1, (-1, len(self.names)))], -2)
        rows = min((knots.shape[-2] - 1) * self.spacing + 1, len(self.records.times))
        misses, noise = self.misses(shift, knots, rows)
        moves = knots.diff(dim=-2).flatten(-2) / (_DRIFT * self.spacing**0.5)
        return torch.cat([misses / noise, moves, shift.expand(*trials, -1)], -1)

    def solved(self) -> tuple[Float[Tensor, " d"], Knots]:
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
    """Robust to stray counts. The Jacobian takes one batch of rollouts."""
    from scipy.optimize import least_squares

    def jacobian(point: np.ndarray) -> np.ndarray:
        nudged = residuals(torch.from_numpy(point + _NUDGE * np.eye(len(point) + 1, len(point), -1)))
        return ((nudged[1:] - nudged[0]) / _NUDGE).T.numpy()

    def values(point: np.ndarray) -> np.ndarray:
        return residuals(torch.from_numpy(point)).numpy()

    return torch.from_numpy(
        least_squares(values, start.numpy(), jacobian, loss="soft_l1", max_nfev=_MOST_EVALUATIONS).x
    )
