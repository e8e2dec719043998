"""The plugin of the stored sweeps beside this folder, one of which holds a digest of it."""

from pathlib import Path

import torch

import popctrl

SCALE = float(Path("mine/scale.txt").read_text())


class Leaky(popctrl.Dynamics):
    state_names, control_names = ("here", "there"), ("push", "rest")
    initial_state = (1.0, 0.0)

    def forward(self, x, u):
        moved = 0.1 * SCALE * x[..., 0] * (1 + u[..., 0])
        return torch.stack([x[..., 0] - moved, x[..., 1] + moved], -1)


class Halfway(popctrl.Policy):
    def forward(self, x):
        push = (x[..., 0] > 0.5).to(x)
        return torch.stack([push, 1 - push], -1)
