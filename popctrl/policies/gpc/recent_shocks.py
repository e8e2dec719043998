"""The last H shocks, from which a disturbance-action policy forms its features."""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl import algorithm
from popctrl.algorithm import Features
from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import Dynamics
from popctrl.native.rowwise import rowwise

RecentShocks = Float[Tensor, "*batch H 1+d"]  # each row is (gamma, inflow), and the newest comes first


def no_shocks_yet(x: State, memory: int, on_simplex: bool) -> RecentShocks:
    """Return the shocks before the first step. On the simplex the start counts as one: w_0 = x_1 and gamma_0 = 1."""
    recent = x.new_zeros(*x.shape[:-1], memory, 1 + x.shape[-1])
    if on_simplex:
        recent[..., 0, 0], recent[..., 0, 1:] = 1, x
    return recent


def with_shock(recent: RecentShocks, gamma: Scalar, inflow: State) -> RecentShocks:
    """Return the shocks with a new one in front, and without the oldest."""
    newest = torch.cat([gamma.unsqueeze(-1), inflow], -1).unsqueeze(-2)
    return torch.cat([newest, recent[..., :-1, :]], -2)


def standard_features(
    gamma: Float[Tensor, "*batch H"], inflow: Float[Tensor, "*batch H d"], on_simplex: bool
) -> Features:
    """Return the paper's features on the simplex, and classic GPC's `(w_{t-1}, ..., w_{t-H})` on R^n."""
    return algorithm.features(gamma, inflow) if on_simplex else inflow.flatten(-2)


@rowwise(1, 1, 1, 0, 2)
def record_step(
    dynamics: Dynamics, x: State, u: Control, next_state: State, gamma: Scalar, recent: RecentShocks
) -> tuple[RecentShocks, Features]:
    """Return the recent shocks after this step, and their standard features. The two are compiled as one call."""
    recent = with_shock(recent, *algorithm.shock_between(dynamics(x, u), next_state, gamma, dynamics.on_simplex))
    return recent, standard_features(recent[..., 0], recent[..., 1:], dynamics.on_simplex)
