"""The features of a disturbance-action policy: u_t = phi_t z, where phi_t does not depend on z."""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Scalar, State

Recent = Float[Tensor, "*batch H 1+d"]  # the last H shocks as rows (gamma, inflow), the newest first
Phi = Float[Tensor, "*batch rows"]


def no_shocks_yet(x: State, memory: int, on_simplex: bool) -> Recent:
    """On the simplex the start counts as a shock: w_0 = x_1 and gamma_0 = 1."""
    recent = x.new_zeros(*x.shape[:-1], memory, 1 + x.shape[-1])
    if on_simplex:
        recent[..., 0, 0], recent[..., 0, 1:] = 1, x
    return recent


def with_shock(recent: Recent, gamma: Scalar, inflow: State) -> Recent:
    newest = torch.cat([gamma.unsqueeze(-1), inflow], -1).unsqueeze(-2)
    return torch.cat([newest, recent[..., :-1, :]], -2)


def features(recent: Recent, on_simplex: bool) -> Phi:
    """(lambda_0, lambda_1 w_{t-1}, ..., lambda_H w_{t-H}) on the simplex; (w_{t-1}, ..., w_{t-H}) on R^n."""
    inflow = recent[..., 1:]
    if not on_simplex:
        return inflow.flatten(-2)
    surviving = (1 - recent[..., :1]).cumprod(-2)
    older = (inflow[..., 1:, :] * surviving[..., :-1, :]).flatten(-2)
    return torch.cat([surviving[..., -1, :], inflow[..., 0, :], older], -1)
