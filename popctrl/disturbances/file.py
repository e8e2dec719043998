"""Shocks from a user's table."""

from pathlib import Path

import numpy as np
import torch

from popctrl.core.errors import SettingError, under
from popctrl.core.tensors import MASS_TOLERANCE
from popctrl.disturbances.base import Disturbance, Shocks
from popctrl.dynamics.base import Dynamics
from popctrl.tables.layout import Layout
from popctrl.tables.reader import read_steps


class FileDisturbance(Disturbance):
    """Row t of the table at `path` holds `gamma_t`, in a column `gamma`, and `w_t`, in a column for each state."""

    def __init__(self, dynamics: Dynamics, path: str | Path) -> None:
        super().__init__()
        columns = ["gamma", *dynamics.state_names]
        with under("path"):
            table = read_steps(Layout(path), columns)
            values = table.numbers(columns)
            gamma, w = values[:, 0], values[:, 1:]
            table.reject((gamma < 0) | (gamma > 1), "gamma", "gamma must be between 0 and 1")
            if dynamics.on_simplex:
                for name, shares in zip(dynamics.state_names, w.T, strict=True):
                    table.reject(shares < 0, name, "a share cannot be negative")
                off = (gamma > 0) & (abs(w.sum(1) - 1) > MASS_TOLERANCE)
                table.reject(off, columns[1], f"the shares of this row must sum to 1, within {MASS_TOLERANCE:g}")
        self.path = path
        self.gamma, self.w = torch.from_numpy(gamma), torch.from_numpy(w)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        rows = len(self.gamma)
        if rows < horizon:
            raise SettingError(
                "path", f"{self.path} has {rows} rows for {horizon} steps. Set horizon={rows}, or add rows."
            )
        return self.gamma[:horizon], self.w[:horizon]
