"""Classic GPC, from Agarwal, Bullins, Hazan, Kakade and Singh (2019): the method that GPC-Simplex departs from."""

import torch

from popctrl.core.components import accepted
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.shapes import MatrixLike
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.models.linear import LDS, system_matrices
from popctrl.optimizers.gradient_descent import ProjectedGradientDescent
from popctrl.policies.fixed import LQR, LinearPolicy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory, SchedulerFactory


class GPC(DisturbanceAction):
    """The classic gradient perturbation controller: a stabilising gain, plus a learnt response to past shocks.

    `u_t = K x_t + sum_j M_j w_{t-j}`, for a linear system on R^n. K must stabilise it; the default is LQR's.

    The default step size, `0.1 / sqrt T`, suits costs and shocks of order 1. The other arguments
    are those of `GPCSimplex`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        memory: int = 5,
        K: MatrixLike | str | None = None,
        optimizer: OptimizerFactory = ProjectedGradientDescent,
        window: int | None = None,
        rollout: str = "auto",
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        if not isinstance(dynamics, LDS):
            raise PopctrlError("classic GPC needs a linear system on R^n. Use dynamics=lds, or policy=gpc_simplex.")
        gain = (LQR(dynamics) if K is None else LinearPolicy(dynamics, K)).K
        A, B = system_matrices(dynamics)
        radius = float(torch.linalg.eigvals(A + B @ gain.to(B)).abs().max())
        if radius > 1 + 1e-9:
            raise SettingError("K", f"A + B K has the spectral radius {radius:.4g}; give a K that makes it at most 1.")
        if accepted(optimizer, max_strength=1):
            raise SettingError(
                "optimizer", "this one keeps to the simplex. Classic GPC needs optimizer=gradient_descent."
            )
        super().__init__(dynamics, horizon, memory, gain, optimizer, window, rollout, scheduler)
        self._check_optimizer()
