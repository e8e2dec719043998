"""What a planner makes of a model's noise: the means that it plans with, and a test of what the noise can explain."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.noise.formulas import draw_size, noisy_values
from popctrl.dynamics.noise.quadrature import mean_values
from popctrl.dynamics.parameters import parameters_of
from popctrl.dynamics.schedules import Schedules, values_at, values_behind
from popctrl.estimators.noise_draws import sobol_normals, within_ranges
from popctrl.rollout.by_row import by_row

_DRAWS = 256
_FARTHEST = 4.5  # standard deviations; two draws so far out show the rare events that the others miss
_SIGNIFICANCE = 3.5  # standard deviations; the test is repeated at every step, so a lower bar would often be passed
_BIAS = 0.02  # of a score, from ranking among few draws
_ROUNDING = 1e-9


class MeanCache:
    """Computes the means of a model's noisy parameters for a whole run, and does so again after an edit."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._source: object = None
        self._means: Schedules = {}

    def __call__(self, dynamics: Dynamics, first: int, steps: int, own: Schedules) -> Schedules:
        """Return the means at so many steps from `first`. `own` is as for `mean_values`."""
        if not (formulas := metadata(dynamics).noise):
            return {}
        if any(name in own for formula in formulas.values() for name in formula.names):
            return mean_values(dynamics, first, steps, own)
        if (source := [dict(formulas), values_behind(dynamics, parameters_of(dynamics))]) != self._source:
            self._source, self._means = source, mean_values(dynamics, 1, self._horizon)
        return {name: means[first - 1 : first - 1 + steps] for name, means in self._means.items()}


class RankTest(nn.Module):
    """A sequential test, for each state, of whether the model's noise explains the steps so far.

    Each observed state is ranked among those that the model gives under many draws. Under a right model the ranks are
    uniform and independent, whatever the noise's distribution, and however its effect grows with the state. The test
    fails if they lean to one side, if they follow one another, or if two steps were out of the noise's reach.
    """

    count: Tensor
    score: State  # the last rank, scaled to a mean of 0 and a variance of 1
    total: State  # of the scores
    serial: State  # the sum of the products of successive scores
    out_of_reach: State  # the number of such steps

    def __init__(self, x: State, forgetting: float) -> None:
        super().__init__()
        self.forgetting = forgetting
        self.register_buffer("count", x.new_zeros(()))
        for name in ("score", "total", "serial", "out_of_reach"):
            self.register_buffer(name, torch.zeros_like(x))

    def update(
        self,
        dynamics: Dynamics,
        step: int,
        seen: tuple[State, Control, State, Scalar | float],
        counts: Bool[Tensor, "*batch"] | None,
    ) -> None:
        """Take in a step's state, control, next state and gamma, for the replicates in which it `counts`."""
        x, u, observed, gamma = seen
        gamma = torch.as_tensor(gamma).to(x).expand(x.shape[:-1]).unsqueeze(-1) * dynamics.on_simplex
        possible, slack = (1 - gamma) * _possible_states(dynamics, step, x, u), _ROUNDING * observed.abs()
        usual, (least, most) = possible[:_DRAWS], (observed - gamma, observed)  # a shock has brought up to gamma
        ranks = [((usual < end - slack).to(x) + (usual <= end + slack)).mean(0) / 2 for end in (least, most)]
        score = math.sqrt(12) * (torch.full_like(x, 0.5).clamp(*ranks) - 0.5)
        low, high = usual.amin(0), usual.amax(0)
        low, high = (1.5 * low - 0.5 * high).fmin(possible.amin(0)), (1.5 * high - 0.5 * low).fmax(possible.amax(0))
        is_out = (most < low - slack) | (least > high + slack)
        if counts is not None:
            score, is_out = score * counts.unsqueeze(-1), is_out & counts.unsqueeze(-1)
        kept = 1 - self.forgetting
        self.count, self.out_of_reach = kept**2 * self.count + 1, kept * self.out_of_reach + is_out
        self.total, self.serial, self.score = kept * self.total + score, kept * self.serial + score * self.score, score

    def forward(self) -> Bool[Tensor, "*batch d"]:
        """Return the states whose steps hold more than the noise."""
        bar = _SIGNIFICANCE * self.count.sqrt() + _BIAS * self.count
        return (self.total.abs() > bar) | (self.serial.abs() > bar) | (self.out_of_reach > 1)


def _possible_states(dynamics: Dynamics, step: int, x: State, u: Control) -> Float[Tensor, "draws *batch d"]:
    """Return the next states under `_DRAWS` equally likely draws, and then under the two far ones."""
    draws = sobol_normals(_DRAWS, draw_size(dynamics))
    draws = torch.cat([draws, torch.full_like(draws[:1], _FARTHEST), torch.full_like(draws[:1], -_FARTHEST)])
    drawn = within_ranges(dynamics, noisy_values(dynamics, draws.reshape(len(draws), *[1] * x.ndim, -1), step))
    values = values_at(dynamics, step) | {name: value.select(x.ndim, 0) for name, value in drawn.items()}
    return by_row(dynamics, x, u, {name: value.to(x) for name, value in values.items()})
