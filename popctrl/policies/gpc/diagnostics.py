"""What TensorBoard shows of a GPC's learning."""

from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.dynamics.base import Dynamics


def learning_curves(
    z: Float[Tensor, "steps rows m"],
    gradient_norm: Float[Tensor, " steps"],
    dynamics: Dynamics,
    ignores_shocks: bool,
    has_own_features: bool,
) -> list[Mapping[str, float]]:
    """Return for each step the gradient's norm, p, and the mean column of the first few M, by their tags.

    Under other features than the paper's, the first rows of z take the place of p and M.
    """
    names, has_p = dynamics.control_names[:12], dynamics.on_simplex or ignores_shocks
    if has_own_features:
        rows = {f"row{k}": row for k, row in enumerate(z[:, :6].unbind(1), 1)}
    else:
        columns = z[:, int(has_p) :].unflatten(1, (-1, len(dynamics.state_names)))[:, :5].mean(2)
        rows = ({"p": z[:, 0]} if has_p else {}) | {f"M{lag}": M for lag, M in enumerate(columns.unbind(1), 1)}
    tags = ["learning/gradient_norm", *(f"parameters/{key}/{name}" for key in rows for name in names)]
    values = torch.cat([gradient_norm.unsqueeze(1), *(row[:, : len(names)] for row in rows.values())], 1)
    return [dict(zip(tags, each, strict=True)) for each in values.tolist()]
