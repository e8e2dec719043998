"""What TensorBoard shows of a GPC's parameter."""

from popctrl.core.shapes import Rows
from popctrl.dynamics.base import Dynamics


def parameter_curves(z: Rows, dynamics: Dynamics, has_p: bool, has_own_features: bool) -> dict[str, float]:
    """Return p and the mean column of the first few M, or the first rows under other features, by their tags."""
    z, names = z.reshape(-1, *z.shape[-2:]).mean(0), dynamics.control_names[:12]
    if has_own_features:
        rows = {f"row{k}": row for k, row in enumerate(z[:6], 1)}
    else:
        matrices = z[int(has_p) :].unflatten(0, (-1, len(dynamics.state_names)))[:5]
        rows = ({"p": z[0]} if has_p else {}) | {f"M{lag}": M.mean(0) for lag, M in enumerate(matrices, 1)}
    return {f"parameters/{key}/{name}": float(row[k]) for key, row in rows.items() for k, name in enumerate(names)}
