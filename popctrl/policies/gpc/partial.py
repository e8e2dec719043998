"""GPC-Simplex for a state that is seen in part. This file uses only public names, so a copy of it is a plugin."""

import warnings
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor
from torch.optim import Optimizer

import popctrl
from popctrl import AdaptiveMirrorDescent, DisturbanceResponse, Dynamics, PopctrlError, Reports, SimplexLDS, Step


class GPCPartial(DisturbanceResponse):
    """GPC-Simplex on a simplex LDS of fixed strength, of which it sees only `y = C x` and gamma.

    It estimates neither the state nor the shocks. Its loss is exact if the cost reads the state only through y.
    The setting is that of Lu, Sun and Zhang (2025); the method is not theirs.

    Args:
        observation: names the series in y, which must be linear in the state and come without delay.
            The other arguments are those of `GPCSimplex`.
    """

    reads_state = False
    C: Float[Tensor, "k+1 d"]  # its last row is of ones, as the shares are known to sum to 1
    inverse: Float[Tensor, "d k+1"]
    dynamics: SimplexLDS

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        observation: Reports,
        memory: int = 5,
        optimizer: Callable[..., Optimizer] = AdaptiveMirrorDescent,
    ) -> None:
        allowed, corners = dynamics.control_set, torch.eye(len(dynamics.state_names), dtype=torch.float64)
        if not isinstance(dynamics, SimplexLDS) or allowed.min_strength != allowed.max_strength:
            raise PopctrlError("gpc_partial needs dynamics=simplex_lds, with min_strength equal to max_strength.")
        super().__init__(dynamics, horizon, memory, optimizer)
        self.observation, C = observation, popctrl.expected_report(dynamics, observation, corners).T
        controls = allowed.corners()[torch.arange(horizon) % allowed.size]
        x = popctrl.roll_out(dynamics, corners[0], controls)
        if not torch.allclose(x[1:], (1 - allowed.max_strength) * x[:-1] @ dynamics.A.T + controls @ dynamics.B.T):
            raise PopctrlError("gpc_partial needs a linear model whose A and B do not change with time.")
        x = torch.cat([x, corners.mean(0, keepdim=True)])
        if not torch.allclose(popctrl.expected_report(dynamics, observation, x), x @ C.T):
            raise PopctrlError("gpc_partial needs reports that are linear in the state, such as s2 + s3.")
        if observation.error or observation.dispersion:
            _warn("gpc_partial takes noisy reports at face value, so its loss is not exact.")
        self.register_buffer("C", torch.cat([C, torch.ones_like(C[:1])]), persistent=False)
        self.register_buffer("inverse", torch.linalg.pinv(self.C, rtol=1e-9), persistent=False)

    def jacobians(self, step: Step) -> tuple[Float[Tensor, "d d"], Float[Tensor, "d m"]]:
        return (1 - self.dynamics.control_set.max_strength) * self.dynamics.A, self.dynamics.B

    def seen_state(self, step: Step) -> Float[Tensor, "*batch d"]:
        """Return the shortest vector that gives the report. It stands in for the state."""
        if step.report is None:
            return step.next_state @ (self.inverse @ self.C).T
        if not self.observation.gamma:
            _warn("gpc_partial takes gamma to be 0, so its loss is wrong after a shock. Set observation.gamma=true.")
        return torch.nn.functional.pad(step.report.values, (0, 1), value=1) @ self.inverse.T

    def signal(self, x: Float[Tensor, "*batch d"]) -> Float[Tensor, "*batch 2*k"]:
        """Return, for each series, how near it is to each end of its range. Noise beyond the range is cut off."""
        C = self.C[:-1]
        low, high = C.aminmax(dim=-1)
        share = ((x @ C.T - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
        return torch.cat([share, 1 - share], -1) / len(C)

    def observe(self, step: Step) -> None:
        super().observe(step)
        x, u = self.reference, self.control_of(self.z.detach())
        ramp = torch.arange(1, 1 + x.shape[-1]).to(x).sqrt() / 100
        if not torch.allclose(step.cost(x, u), step.cost(x + ramp - self.inverse @ self.C @ ramp, u)):
            _warn("the cost reads states that the reports leave open, so gpc_partial minimises a guess of it.")


def _warn(text: str) -> None:
    warnings.warn(popctrl.PopctrlWarning(text, "warning"), stacklevel=2)
