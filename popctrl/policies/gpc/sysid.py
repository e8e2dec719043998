"""GPC-Simplex for unknown A and B. This file uses only public names, so a copy of it is a plugin."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.optim import Optimizer

from popctrl import AdaptiveMirrorDescent, DisturbanceResponse, Dynamics, PopctrlError, SettingError, SimplexLDS, Step

RIDGE = 1e-3  # decides the estimate in the directions that the steps so far leave open


class GPCSysId(DisturbanceResponse):
    """GPC-Simplex on a simplex LDS whose A and B it estimates as it plays, by least squares.

    It is given a model only for the sizes and the control set, and keeps nothing else of it. At step t it mixes a
    random corner of the control set into its control, with the weight `exploration t^(-1/4)`, or 1 if that is less.
    The other arguments are those of `GPCSimplex`.
    """

    corners: Float[Tensor, "corners m"]
    draws: Int[Tensor, "*batch horizon"]  # the corner of each step
    steps_seen: Int[Tensor, ""]
    gram: Float[Tensor, "*batch d+m+1 d+m+1"]
    moments: Float[Tensor, "*batch d+m+1 d"]

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        memory: int = 5,
        exploration: float = 1.5,
        optimizer: Callable[..., Optimizer] = AdaptiveMirrorDescent,
    ) -> None:
        if not isinstance(dynamics, SimplexLDS):
            raise PopctrlError("gpc_sysid identifies a simplex LDS. Use dynamics=simplex_lds, or policy=gpc_simplex.")
        if type(exploration) not in (int, float) or not 0 < exploration < math.inf:
            raise SettingError("exploration", f"got {exploration!r}; give a number above 0.")
        d, m, allowed = len(dynamics.state_names), len(dynamics.control_names), dynamics.control_set
        strengths = allowed.min_strength, allowed.max_strength
        blank = SimplexLDS([[1 / d] * d] * d, [[1 / d] * m] * d, *strengths, names=dynamics.state_names)
        super().__init__(blank, horizon, memory, optimizer)
        self.horizon, self.exploration = horizon, exploration
        self.register_buffer("corners", allowed.corners(), persistent=False)

    def reset(self, x: Float[Tensor, "*batch d"]) -> None:
        super().reset(x)
        *batch, d = x.shape
        regressors = d + self.corners.shape[-1] + 1
        self.register_buffer("draws", torch.randint(len(self.corners), (*batch, self.horizon)))
        self.register_buffer("steps_seen", torch.tensor(0))
        self.register_buffer("gram", RIDGE * torch.eye(regressors).to(x).repeat(*batch, 1, 1))
        self.register_buffer("moments", x.new_zeros(*batch, regressors, d))

    def forward(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch m"]:
        t = int(self.steps_seen)
        corner = self.corners[self.draws[..., t % self.horizon]]
        return super().forward(x).lerp(corner, min(1.0, self.exploration * (t + 1) ** -0.25))

    def jacobians(self, step: Step) -> tuple[Float[Tensor, "*batch d d"], Float[Tensor, "*batch d m"]]:
        """Add the step to the regression `x' = (1 - gamma)((1 - |u|) A x + B u) + gamma mean(w)`, and solve that."""
        x, u = step.state, step.control
        gamma, retained = (step.gamma + 0 * x[..., 0]).unsqueeze(-1), 1 - u.sum(-1, keepdim=True)
        row = torch.cat([(1 - gamma) * retained * x, (1 - gamma) * u, gamma], -1).unsqueeze(-1)
        self.gram += row * row.mT
        self.moments += row * step.next_state.unsqueeze(-2)
        self.steps_seen += 1
        estimate = torch.linalg.solve(self.gram, self.moments).mT
        # Only differences of distributions pass through the Jacobians, and those sum to 0.
        A, B, _ = (estimate - estimate.mean(-2, keepdim=True)).split([x.shape[-1], u.shape[-1], 1], -1)
        # No stochastic matrix stretches such a difference. An early estimate may, and is then scaled down.
        stretch = torch.cdist(A.mT, A.mT, p=1).amax((-2, -1), keepdim=True) / 2
        return retained.unsqueeze(-1) * A / stretch.clamp(min=1), B - A @ x.unsqueeze(-1)
