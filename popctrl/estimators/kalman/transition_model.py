"""The transition model: how the filter's hidden vector z moves in one step, under process noise."""

from collections.abc import Mapping
from functools import cached_property, partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import Draws, draw_size
from popctrl.dynamics.non_negative import held_at_zero
from popctrl.dynamics.observables import selector
from popctrl.dynamics.routes import Routes
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.filter_bank import Points
from popctrl.estimators.kalman.noise_grid import NoiseLevels
from popctrl.estimators.kalman.parameter_noise import at_sigma_points
from popctrl.estimators.noise_draws import values_of_members
from popctrl.estimators.priors import LARGE_SHARE, REPORTING, Priors, scaled
from popctrl.observations.model import Incidence, ObservationModel
from popctrl.rollout.counting import CountingDynamics
from popctrl.rollout.interface import roll_out

PERSISTENCE = 0.95  # the share of a parameter's transient drift that is left a step later
_LASTING = 0.15  # the standard deviation of the drift that stays, relative to that of the transient drift
LARGE_MODEL = 32  # from so many states on, the filter bank takes `shared_predict` and `deferred_bank`
_roll_out_compiled = partial(roll_out, method="parallel")  # the method that compiles even a single step


class TransitionModel:
    """Moves the state, the uncertain parameters, and the signals that are yet to be reported. The parts of z are:

    1. the lasting part of the logarithm of each parameter's factor, a random walk if the parameter drifts;
    2. the transient part, for the parameters that drift, which is autoregressive;
    3. the state;
    4. the signals that are due: the mean of each series' report on this step;
    5. the signals that are held back for each of the next steps, if any series' delay is no whole number.

    The last three are in the `coordinates`, except for observables, which may be negative and stay as they are. Where a
    signal of unknown scale is due, the logarithm of that scale is added. So z is linear in it, however vague its prior.

    Attributes:
        size, noise_size: the number of entries of z, and of the process noise.
        noise_parts: how many entries of the noise are drift, how many are shocks, and how many have a size that is
            known: the demographic noise, and that of the model's noisy parameters.
        first_due: the index in z of the first series' signal that is due.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        observation: ObservationModel,
        priors: Priors,
        coordinates: Coordinates,
        population: float | None,
    ) -> None:
        self.dynamics, self.observation, self.priors = dynamics, observation, priors
        self.coordinates, self.population = coordinates, population
        self._routes = None if population is None else Routes.of(dynamics)
        self._counting = CountingDynamics(dynamics, observation.of_new, self._routes)
        (states, _, flows), series, drifting = self._counting.sizes, len(observation.names), len(priors.drifting)
        late = series * int(observation.spread.max())
        self._parts = [len(priors.parameters), drifting, states, series, late]
        self._noise_parts = [
            drifting,
            drifting,
            states,
            0 if population is None else flows or states,
            draw_size(dynamics),
        ]
        self.size, self.noise_size, self.first_due = sum(self._parts), sum(self._noise_parts), sum(self._parts[:3])
        self.noise_parts, self.is_large = (2 * drifting, states, sum(self._noise_parts[3:])), states >= LARGE_MODEL
        self._is_positive = observation.is_count | observation.is_scaled
        self._is_encoded = pad(self._is_positive.repeat(1 + late // series), (states, 0), value=True)
        if observation.signal_names and coordinates.offset is None:
            problem = "a signal of unknown scale needs states that stay positive. Declare dynamics.non_negative."
            raise SettingError("dynamics", problem)
        marks = [[name == each for each in observation.names] for name in priors.parameters]
        self._of_scales = torch.tensor(marks, dtype=torch.bool).reshape(-1, series) & observation.is_scaled

    def prior(self, start: State, start_sd: Float[Tensor, " d"] | None) -> tuple[Points, Float[Tensor, "*batch n n"]]:
        """Return the prior mean and covariance of z. `start_sd` is the standard deviation of each share's logarithm."""
        first_state = sum(self._parts[:2])
        mean = pad(self._encoded(pad(start, (0, self.size - self.first_due))), (first_state, 0))
        directions = [] if start_sd is None else [*start_sd.diag()]  # each is one independent standard deviation
        for name, sd in self.priors.starts.items():
            members = selector(self.dynamics, "unknown", name)
            if not (start * members).any():
                raise SettingError(
                    f"estimator.unknown.{name}", "starts at 0, which no factor changes. Give initial_state your guess."
                )
            directions = [*(direction * (1 - members) for direction in directions), sd * members]
        covariance, states = mean.new_zeros(*mean.shape, self.size), slice(first_state, self.first_due)
        for direction in directions:
            direction = direction * start if self.coordinates.offset is None else direction
            covariance[..., states, states] += direction.unsqueeze(-1) * direction.unsqueeze(-2)
        variances = mean.new_tensor(list(self.priors.parameters.values())).square()
        return mean, covariance + pad(variances, (0, self.size - len(variances))).diag()

    def state(self, z: Points) -> State:
        x = self.coordinates.decode(z.split(self._parts, -1)[2])
        return x / x.sum(-1, keepdim=True) if self.dynamics.on_simplex else held_at_zero(self.dynamics, x)

    def factors(self, z: Points, remaining: Tensor | float = 1.0) -> Mapping[str, Tensor]:
        """Return the factor on each uncertain parameter, when the share `remaining` of its transient drift is left."""
        lasting, transient, *_ = z.split(self._parts, -1)
        logs = _log_factors(lasting, transient, remaining)
        return dict(zip(self.priors.parameters, logs.exp().unbind(-1), strict=True))

    def observation_at(self, z: Points) -> ObservationModel:
        """Return the observation model, with the share reported that z holds if that share is uncertain."""
        if REPORTING not in self.priors.parameters:
            return self.observation
        reporting = self.factors(z)[REPORTING].unsqueeze(-1) * self.observation.reporting
        return self.observation.with_estimates(reporting.clamp(max=1).masked_fill(self.observation.is_scaled, 1))

    def entries_read(self, goes_on: Bool[Tensor, " k"]) -> Int[Tensor, " read"]:
        """Return the entries of z on which the next z depends: all but the signals that were due and do not go on."""
        return pad(goes_on, (self.first_due, self._parts[4]), value=True).nonzero().flatten()

    def __call__(
        self,
        z: Points,
        noise: Tensor,
        step: int,
        control: Control,
        levels: NoiseLevels,
        goes_on: Bool[Tensor, " k"],
        is_drawn: bool = False,
    ) -> Points:
        """Return z after the step, under standard Gaussian process `noise` that is scaled by the `levels`.

        Where a series `goes_on`, its report pools several steps, so what was due is added to this step's signal.
        The noise and the levels broadcast against z. The noise is at sigma points, unless it `is_drawn` at random.
        """
        lasting, transient, _, due, late = z.split(self._parts, -1)
        _, _, to_state, demographic, draws = noise.split(self._noise_parts, -1)
        shocks = levels[..., 2:]
        x, incidence = self._stepped(z, step, control, demographic, draws, is_drawn)
        x = self._shocked(x, shocks * to_state)
        incidence = incidence.expand(*x.shape[:-1], -1)
        on_time, *held_back = self.observation_at(z).split(self.observation.signals(x, incidence))
        has_scales = bool(self.observation.signal_names)
        due = goes_on * self._decoded(due - self._log_scales(lasting, transient) if has_scales else due) + on_time
        if late.shape[-1]:
            waiting = self._decoded(late.unflatten(-1, (len(held_back), -1)))
            due = due + waiting[..., 0, :]
            late = (torch.stack(held_back, -2) + pad(waiting[..., 1:, :], (0, 0, 0, 1))).flatten(-2)
        lasting, transient = self._drifted(lasting, transient, noise, levels)
        lasting, transient, late = (part.expand(*x.shape[:-1], -1) for part in (lasting, transient, late))
        after = torch.cat([lasting, transient, self._encoded(torch.cat([x, due, late], -1))], -1)
        if has_scales:
            after[..., self.first_due : self.first_due + due.shape[-1]] += self._log_scales(lasting, transient)
        return after

    def _drifted(self, lasting: Tensor, transient: Tensor, noise: Tensor, levels: NoiseLevels) -> tuple[Tensor, Tensor]:
        """Return the two parts of the factors' logarithms one step later."""
        (to_lasting, to_transient, *_), drift = noise.split(self._noise_parts, -1), levels[..., :1]
        lasting = lasting + pad(_LASTING * drift * to_lasting, (0, self._parts[0] - self._parts[1]))
        return lasting, PERSISTENCE * transient + drift * to_transient

    def parameter_paths(
        self, z: Points, noise: Float[Tensor, "members steps size"], levels: NoiseLevels
    ) -> tuple[Mapping[str, Float[Tensor, "*batch members steps"]], Draws | None]:
        """Return the factors of each coming step, and the draws of any noisy parameters. No control changes these."""
        (lasting, transient, *_), logs = z.split(self._parts, -1), []
        for of_step in noise.unbind(-2):
            logs.append(_log_factors(lasting, transient))
            lasting, transient = self._drifted(lasting, transient, of_step, levels)
        factors = dict(zip(self.priors.parameters, torch.stack(logs, -1).exp().unbind(-2), strict=True))
        return factors, noise.split(self._noise_parts, -1)[-1] if self._noise_parts[-1] else None

    def _log_scales(self, lasting: Tensor, transient: Tensor) -> Float[Tensor, "... k"]:
        """Return the logarithm of each series' scale, which is 0 unless it is a signal of unknown scale."""
        return self.observation.scale.log() + _log_factors(lasting, transient) @ self._of_scales.to(lasting)

    def _encoded(self, state_and_signals: Tensor) -> Tensor:
        return self.coordinates.encode(state_and_signals).where(self._is_encoded, state_and_signals)

    def _decoded(self, signals: Tensor) -> Tensor:
        return self.coordinates.decode(signals).where(self._is_positive, signals)

    def _stepped(
        self, z: Points, step: int, control: Control, noise: Tensor, draws: Tensor, is_drawn: bool
    ) -> tuple[State, Incidence]:
        """Return the next state and the incidence, under the parameters' `draws` and the demographic `noise`."""
        x, factors = self.state(z), {name: factor.unsqueeze(-1) for name, factor in self.factors(z).items()}
        parameters = scaled(self.dynamics, factors, step, 1)
        if draws.shape[-1] and is_drawn:
            parameters = values_of_members(self.dynamics, draws.unsqueeze(-2), step, parameters)
        elif draws.shape[-1]:
            parameters = at_sigma_points(self.dynamics, draws, step, parameters)
        control, strengths = control[..., None, None, :], self.priors.strengths
        acting = control if strengths is None else strengths.acting(control, factors)
        path = self._counting.run(_roll_out_compiled, x, acting, parameters, step)
        after, incidence, flows = (part[..., -1, :] for part in path)
        if self.population is None:
            return after, incidence
        if self._routes is None:  # the Gaussian approximation of a multinomial draw
            drawn = (after.clamp(min=0) / self.population).sqrt() * noise
            return after + drawn - after * drawn.sum(-1, keepdim=True), incidence
        staying = (1 - flows / x[..., self._routes.sources]).nan_to_num(0, 0, 0)  # each flow is binomial
        moved = (self._routes.substeps * flows * staying / self.population).clamp(min=0).sqrt() * noise
        change, counted = self._effects_of_flows
        return after + moved @ change, incidence + moved @ counted

    @cached_property
    def _effects_of_flows(self) -> tuple[Float[Tensor, "flows d"], Float[Tensor, "flows new"]]:
        """What each flow adds to the state, and to the incidence."""
        assert self._routes is not None
        return self._routes.change, self._routes.entering @ self.observation.of_new

    def _shocked(self, x: State, shock: Tensor) -> State:
        """Return the state under process noise, which is relative where states stay positive, and else additive."""
        if self.coordinates.offset is None:
            return x + shock
        size = x.clamp(min=0) + self.coordinates.offset
        damping = (LARGE_SHARE / size).clamp(max=1) if self.dynamics.on_simplex else 1
        return x + size * (damping * shock).expm1()


def _log_factors(lasting: Tensor, transient: Tensor, remaining: Tensor | float = 1.0) -> Tensor:
    return lasting + remaining * pad(transient, (0, lasting.shape[-1] - transient.shape[-1]))
