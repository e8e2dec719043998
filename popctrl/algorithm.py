"""GPC-Simplex, Algorithm 1 of Golowich, Hazan, Lu, Rohatgi and Sun (2024), as pure functions of tensors.

The population follows  x_{t+1} = (1 - gamma_t) f(x_t, u_t) + gamma_t w_t.  At each step t the method

    1. forms the features phi_t from the last H shocks            `features`
    2. plays u_t = phi_t z_t, and is shown the cost c_t           `control`
    3. sees x_{t+1} and gamma_t, and works out w_t                `recover_shock`
    4. defines the loss l_t(z) = c_t(x_t(z), u_t(z))              `counterfactual_loss`
    5. takes a step of lazy mirror descent on l_t                 `update`, `mirror_map`

The parameter z stacks the paper's p and the columns of M_1, ..., M_H as rows, so each row is a control. A shock is
passed around as gamma and the inflow gamma w, because dividing by a tiny gamma would amplify rounding. On R^n, where
classic GPC uses the same functions, gamma is 0 and the inflow is the additive disturbance.

`DisturbanceAction`, in `policies/gpc`, calls these steps, and adds the history, dials, windows, holds and schedulers.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Controls, CostFunction, Gain, Rows, Scalar, Series, State, States
from popctrl.core.step import explains
from popctrl.dynamics.base import Dynamics, is_state
from popctrl.dynamics.schedules import has_inputs, predict
from popctrl.rollout.interface import closed_loop_controls, roll_out

Features = Float[Tensor, "*batch rows"]  # phi_t, with one entry for each row of z
FeatureSeries = Float[Tensor, "*batch n rows"]


def features(gamma: Float[Tensor, "*batch H"], inflow: Float[Tensor, "*batch H d"]) -> Features:
    """Step 1: return the features of the last H shocks, which are given with the newest first.

        phi_t = (lambda_{t,0}, lambda_{t,1} w_{t-1}, ..., lambda_{t,H} w_{t-H})

    Here lambda_{t,j} = gamma_{t-j} prod_{i<j} (1 - gamma_{t-i}) is the share of today's population that came with the
    shock j steps ago, and lambda_{t,0} is the rest. The start counts as a shock, with gamma_0 = 1 and w_0 = x_1.
    """
    surviving = (1 - gamma).cumprod(-1).unsqueeze(-1)
    older = inflow[..., 1:, :] * surviving[..., :-1, :]
    return torch.cat([surviving[..., -1, :], inflow[..., 0, :], older.flatten(-2)], -1)


def control(phi: FeatureSeries, z: Rows) -> Controls:
    """Step 2: return the control of each step whose features are given.

    u_t = lambda_{t,0} p + sum_j lambda_{t,j} M_j w_{t-j} = phi_t z
    """
    return phi @ z


def recover_shock(
    dynamics: Dynamics, x: State, u: Control, next_state: State, gamma: Scalar | float = 0.0, *, step: int | None = None
) -> tuple[Scalar, State]:
    """Step 3: return the shock `(gamma, inflow)` that took the model from `x`, under `u`, to `next_state`.

        inflow = gamma_t w_t = x_{t+1} - (1 - gamma_t) f(x_t, u_t)

    Where the given `gamma` cannot explain the step, as when it was not observed, the smallest one that can is
    returned in its place. Off the simplex gamma is 0. A model with inputs needs the `step` t, which counts from 1.

    Examples:
        >>> from popctrl import SIR
        >>> sir, x, u = SIR(), torch.tensor([0.9, 0.1, 0.0]), torch.tensor([0.5, 0.5])
        >>> gamma, inflow = recover_shock(sir, x, u, 0.8 * sir(x, u) + 0.2 * torch.tensor([0.0, 1.0, 0.0]))
        >>> [round(share, 4) for share in (inflow / gamma).tolist()], round(float(gamma), 4)
        ([0.0, 1.0, 0.0], 0.2)
    """
    if step is None and has_inputs(dynamics):
        raise SettingError("step", "is needed, as this model has inputs or reads the time. It counts from 1.")
    if not is_state(dynamics, next_state).all():
        raise SettingError("next_state", "must be finite, and on the simplex, shares that sum to 1.")
    return shock_between(predict(dynamics, step or 1, x, u), next_state, gamma, dynamics.on_simplex)


def shock_between(
    predicted: State, observed: State, gamma: Scalar | float, on_simplex: bool = True
) -> tuple[Scalar, State]:
    """Return the shock that turns the prediction f into the observed state x'.

    A gamma explains the step if it leaves no entry of w negative. The smallest that does is max_i (1 - x'_i / f_i).
    """
    if not on_simplex:
        return torch.zeros_like(predicted[..., 0]), observed - predicted
    gamma = gamma + torch.zeros_like(predicted[..., 0])
    smallest = torch.where(predicted > 0, 1 - observed / predicted, 0).amax(-1).clamp(0, 1)
    gamma = torch.where(explains(gamma, predicted, observed), gamma, smallest)
    inflow = (observed - (1 - gamma).unsqueeze(-1) * predicted).clamp(min=0)
    return gamma, inflow * (gamma > 0).unsqueeze(-1)


def is_inflow(gamma: Tensor, inflow: Tensor) -> Tensor:
    """Return, for each shock on the simplex, whether `inflow` may be the product gamma w."""
    return (inflow.sum(-1) - gamma).abs() <= 1e-3 + 1e-5 * gamma


def counterfactual_loss(
    dynamics: Dynamics,
    cost: CostFunction,
    z: Rows,
    start: State,
    phi: Float[Tensor, "*batch n+1 rows"],
    gamma: Series,
    inflow: States,
    *,
    gain: Gain | None = None,
    first_step: int = 1,
    method: str = "auto",
) -> Scalar:
    """Step 4: return what step t would cost, had `z` been played from the `start` under the same shocks.

        l_t(z) = c_t(x_t(z), u_t(z)),  where  u_s(z) = phi_s z
        and  x_{s+1}(z) = (1 - gamma_s) f(x_s(z), u_s(z)) + gamma_s w_s

    The result is differentiable in `z`, and has one number for each replicate.

    Args:
        phi: the features of the steps 1 to t.
        gamma: the strengths of the shocks of the steps 1 to t - 1.
        inflow: the products `gamma w` of those shocks.
        gain: the K of a feedback `K x_s` that is added to each control, as in classic GPC.
        first_step: the step of `start` in its run, which matters to a model that has inputs.
        method: the method of `popctrl.roll_out`.
    """
    if dynamics.on_simplex and not is_inflow(gamma, inflow).all():
        raise SettingError("inflow", "must be the product gamma w, so each row must sum to its gamma.")
    controls = control(phi, z)
    past, now = controls[..., :-1, :], controls[..., -1:, :]
    x = roll_out(dynamics, start, past, gamma, inflow, gain=gain, method=method, first_step=first_step)[..., -1:, :]
    u = closed_loop_controls(now, gain, x)  # this adds K x, if there is a gain
    return cost(x.squeeze(-2), u.squeeze(-2))


def update(scores: Rows, gradient: Rows, step_size: Tensor | float) -> Rows:
    """Step 5: return the scores G after one more gradient. Lazy mirror descent keeps G, and not z.

    G_{t+1} = G_t - eta grad l_t(z_t),  and then  z_{t+1} = mirror_map(G_{t+1})
    """
    return scores - step_size * gradient


def mirror_map(scores: Rows, min_strength: float, max_strength: float, row_weights: Tensor | float = 1.0) -> Rows:
    """Return the z that minimises `-<G, z> + R(z)`, where the regulariser R is the paper's negative entropy.

        z_row = a softmax(G_row),  with the strength  a = clip(sigmoid(mean over rows of logsumexp(G_row)))

    At a fixed strength this is exponential weights. The paper has no `row_weights`; with them the mean over rows is
    a weighted one, for the optimizer whose step size differs by row.
    """
    shares = scores.softmax(-1)
    if min_strength == max_strength:
        return shares if max_strength == 1 else max_strength * shares
    level = (scores.logsumexp(-1, keepdim=True) * row_weights).mean(-2, keepdim=True)
    return level.sigmoid().clamp(min_strength, max_strength) * shares
