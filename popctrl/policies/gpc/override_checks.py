"""Checks of what a subclass's own `features`, `loss` and `gradient` return, and of what a user's model gives a GPC."""

import torch
from torch import Tensor

from popctrl.algorithm import is_inflow
from popctrl.core.autograd import recording
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shapes import Scalar, State
from popctrl.dynamics.base import Dynamics


def require_shape(method: str, value: object, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse a result of another shape, which broadcasting would otherwise turn into a wrong number."""
    if not isinstance(value, Tensor) or value.shape != shape:
        got = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise PopctrlError(f"{method} returned {got}. It must return a tensor of the shape {tuple(shape)}: {meaning}.")


def require_kept_mass(model: Dynamics, gamma: Scalar, inflow: State) -> None:
    """Refuse a recovered shock that `counterfactual_loss` would refuse, as compiled code replays it unchecked."""
    if not is_inflow(gamma, inflow).all():
        raise PopctrlError(
            f"its model, {type(model).__name__}, gives shares that do not sum to 1, so no shock explains the step. "
            "Try `popctrl check`."
        )


def check_loss_gradient(method: str, loss: Scalar, z: Tensor, played_z: Tensor) -> None:
    """Warn if a replicate's loss reads another's z, or reads the policy's own z in the place of its argument."""
    for k in {0, loss.numel() - 1} if loss.requires_grad else ():
        with recording():
            in_z, in_played_z = torch.autograd.grad(
                loss.flatten()[k], [z, played_z], retain_graph=True, materialize_grads=True
            )
        if in_played_z.nan_to_num(0).any():
            warn(f"{method} reads self.z, which gives it no gradient. Use the argument z, or else self.z.detach().")
        reads_replicate = in_z.reshape(loss.numel(), -1).nan_to_num(0).any(-1)
        if reads_replicate.sum() > reads_replicate[k]:
            warn(
                f"{method} mixes the replicates, so each learns something else than it would alone. "
                "Index and sum from the last axis, as in z[..., 0].square().sum(-1)."
            )
