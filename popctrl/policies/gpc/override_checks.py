"""Checks of what a subclass's own `features`, `loss` and `gradient` return."""

import torch
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shapes import Scalar


def require_shape(method: str, value: object, shape: tuple[int, ...], meaning: str) -> None:
    """Refuse a result of another shape, which broadcasting would otherwise turn into a wrong number."""
    if not isinstance(value, Tensor) or value.shape != shape:
        got = f"the shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise PopctrlError(f"{method} returned {got}. It must return a tensor of the shape {tuple(shape)}: {meaning}.")


def warn_if_replicates_interact(method: str, loss: Scalar, z: Tensor) -> None:
    """Warn if the first replicate's loss depends on the z of another, as after a `sum()` over all axes."""
    if loss.numel() > 1 and loss.requires_grad:
        with recording():
            (gradient,) = torch.autograd.grad(loss.flatten()[0], z, retain_graph=True, materialize_grads=True)
        if gradient.flatten(0, loss.ndim - 1)[1:].nan_to_num(0).any():
            warn(
                f"{method} mixes the replicates, so each learns something else than it would alone. "
                "Reduce over the last axes only, as in z.square().sum((-2, -1))."
            )
