"""`data.gamma`: the strength of the shock that leads from each row to the next, where the user knows it."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.data.alignment.aligned_series import align_levels
from popctrl.data.alignment.time_grid import TimeGrid
from popctrl.data.columns.series import Series
from popctrl.data.columns.specs import GAMMA, ColumnSpec
from popctrl.dynamics.base import Dynamics


def gamma_specs(dynamics: Dynamics, gamma: float | str | None) -> list[ColumnSpec]:
    """Check `data.gamma`, and return the spec of its column, if it names one."""
    if gamma is not None and not dynamics.on_simplex:
        raise SettingError(
            GAMMA, "off the simplex a shock is added and replaces nothing, so it is not needed. Drop it."
        )
    if isinstance(gamma, str):
        return [ColumnSpec(GAMMA, GAMMA, (gamma,))]
    if gamma is not None:
        validate.number(GAMMA, gamma, 0, 1)
    return []


def shock_strengths(
    gamma: float | str | None, columns: Sequence[Series], grid: TimeGrid
) -> Float[Tensor, " rows"] | None:
    """Return gamma for each row, with NaN where its column has none. `columns` holds that column, if there is one."""
    if not isinstance(gamma, str):
        return None if gamma is None else torch.full((grid.rows,), gamma, dtype=torch.float64)
    (series,) = columns
    series.reject((series.values < 0) | (series.values > 1), "gamma must be between 0 and 1")
    return torch.from_numpy(align_levels(series, grid).values)
