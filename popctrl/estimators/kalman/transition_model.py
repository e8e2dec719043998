"""How all that is hidden moves in one step: the state, the parameters, and the counts that are yet to be reported."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, selector
from popctrl.dynamics.routes import Routes
from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.estimators.kalman.gaussians import Points
from popctrl.estimators.kalman.noise_grid import Sizes
from popctrl.estimators.priors import REPORTING, Priors, scaled
from popctrl.observations.counting import counting
from popctrl.observations.model import ObservationModel
from popctrl.rollout.interface import roll_out

KEPT = 0.95  # the share of a swing that is left a step later
_LASTING = 0.15  # the size of the drift that stays, relative to the one that fades
LARGE_SHARE = 0.05  # doubts grow with a share up to this size, or those of the many would swamp the few
_AT_ONCE = "parallel"  # the method that compiles even a single step


class Hidden(NamedTuple):
    """The parts of the vector z. The logarithm of a factor is its level, plus its swing if it drifts.

    `due` is what the next report of each series should hold, and `late` what a fractional delay keeps for the next.
    """

    levels: Tensor
    swings: Tensor
    state: Tensor
    due: Tensor
    late: Tensor


class TransitionModel:
    def __init__(
        self,
        dynamics: Dynamics,
        observation_model: ObservationModel,
        doubts: Priors,
        coordinates: Coordinates,
        population: float | None,
    ) -> None:
        self.dynamics, self.observation_model, self.doubts, self.coordinates = (
            dynamics,
            observation_model,
            doubts,
            coordinates,
        )
        self._population, self._routes = population, None if population is None else Routes.of(dynamics)
        states, series, drifting = len(dynamics.state_names), len(observation_model.names), len(doubts.drifting)
        flows = 0 if self._routes is None else len(self._routes.sources)
        self._parts = [
            len(doubts.parameters),
            drifting,
            states,
            series,
            series * bool(observation_model.fraction.any()),
        ]
        self._outputs = [states, len(observation_model.new), flows]
        self._noises = [drifting, drifting, states, 0 if population is None else flows or states]
        self.size, self.noises, self.first_due = sum(self._parts), sum(self._noises), sum(self._parts[:3])

    @cached_property
    def _model(self) -> Dynamics:
        return counting(self.dynamics, self.observation_model.new, with_flows=self._routes is not None)

    def __getstate__(self) -> dict[str, Any]:
        """The class of that model is made at run time, and cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def parts(self, z: Points) -> Hidden:
        return Hidden(*z.split(self._parts, -1))

    def first(self, start: State, doubt: Float[Tensor, " d"] | None) -> tuple[Points, Float[Tensor, "*batch n n"]]:
        """The mean and covariance of z before any report."""
        z = start.new_zeros(*start.shape[:-1], self.size)
        z[..., sum(self._parts[:2]) :] = self.coordinates.encode(pad(start, (0, sum(self._parts[3:]))))
        spreads = [] if doubt is None else [*doubt.diag()]
        for name, size in self.doubts.starts.items():
            members = selector(self.dynamics, "unknown", name)
            if not (start * members).any():
                raise SettingError(
                    f"estimator.unknown.{name}", "starts at 0, which no factor changes. Give initial_state your guess."
                )
            spreads = [*(spread * (1 - members) for spread in spreads), size * members]
        covariance = z.new_zeros(*z.shape, self.size)
        places = slice(sum(self._parts[:2]), self.first_due)
        for spread in spreads:
            spread = spread * start if self.coordinates.least is None else spread
            covariance[..., places, places] += spread.unsqueeze(-1) * spread.unsqueeze(-2)
        of_levels = z.new_tensor(list(self.doubts.parameters.values())).square()
        return z, covariance + pad(of_levels, (0, self.size - len(of_levels))).diag()

    def state(self, z: Points) -> State:
        x = self.coordinates.decode(self.parts(z).state)
        return x / x.sum(-1, keepdim=True) if self.dynamics.on_simplex else x

    def factors(self, z: Points, kept: Tensor | float = 1.0) -> Mapping[str, Tensor]:
        """With the share `kept` of each swing."""
        levels, swings, *_ = self.parts(z)
        logs = levels + kept * pad(swings, (0, levels.shape[-1] - swings.shape[-1]))
        return dict(zip(self.doubts.parameters, logs.exp().unbind(-1), strict=True))

    def reporting(self, z: Points) -> Float[Tensor, "... k"]:
        factor = self.factors(z).get(REPORTING)
        return (
            self.observation_model.reporting
            if factor is None
            else (factor.unsqueeze(-1) * self.observation_model.reporting).clamp(max=1)
        )

    def __call__(
        self, z: Points, noise: Tensor, step: int, control: Control, sizes: Sizes, goes_on: Bool[Tensor, " k"]
    ) -> Points:
        """z after the step, under standard normal `noise`. Where a series `goes_on`, what is due stays due."""
        hidden, code, observation_model = self.parts(z), self.coordinates, self.observation_model
        to_levels, to_swings, to_state, luck = noise.split(self._noises, -1)
        drift, _, shocks = sizes.split(1, -1)
        x, entered = self._stepped(z, step, control, luck)
        x = self._shocked(x, shocks * to_state)
        counted = self.reporting(z) * torch.cat([x @ observation_model.of_levels, entered], -1)
        due, late = goes_on * code.decode(hidden.due) + (1 - observation_model.fraction) * counted, hidden.late
        if late.shape[-1]:
            due, late = due + code.decode(late), observation_model.fraction * counted
        levels = hidden.levels + pad(_LASTING * drift * to_levels, (0, self._parts[0] - self._parts[1]))
        swings = KEPT * hidden.swings + drift * to_swings
        return torch.cat([levels, swings, code.encode(torch.cat([x, due, late], -1))], -1)

    def _stepped(self, z: Points, step: int, control: Control, luck: Tensor) -> tuple[State, Tensor]:
        """The next state and the counted arrivals, with the chance that lies in a finite population."""
        x = self.state(z)
        factors = {name: factor.unsqueeze(-1) for name, factor in self.factors(z).items()}
        path = roll_out(
            self._model,
            pad(x, (0, sum(self._outputs[1:]))),
            control[..., None, None, :],
            method=_AT_ONCE,
            parameters=scaled(self.dynamics, factors, step, 1),
            first_step=step,
        )
        after, entered, flows = path[..., 1, :].split(self._outputs, -1)
        if self._population is None:
            return after, entered
        if self._routes is None:
            drawn = (after.clamp(min=0) / self._population).sqrt() * luck
            return after + drawn - after * drawn.sum(-1, keepdim=True), entered
        staying = (1 - flows / x[..., self._routes.sources]).nan_to_num(0, 0, 0)
        moved = (self._routes.substeps * flows * staying / self._population).clamp(min=0).sqrt() * luck
        return after + moved @ self._routes.change, entered + moved @ (
            self._routes.entering @ self.observation_model.of_new
        )

    def _shocked(self, x: State, shock: Tensor) -> State:
        least = self.coordinates.least
        if least is None:
            return x + shock
        size = x.clamp(min=0) + least
        felt = (LARGE_SHARE / size).clamp(max=1) if self.dynamics.on_simplex else 1
        return x + size * (felt * shock).expm1()
