"""Policies that do not learn."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.shapes import Control, MatrixLike, State, VectorLike
from popctrl.dynamics.base import Dynamics, checked_control, idle_control
from popctrl.dynamics.idle import note_guessed_idle
from popctrl.dynamics.models.linear import LDS, system_matrices
from popctrl.policies.base import Policy
from popctrl.tables.matrices import load_matrix


class ConstantPolicy(Policy):
    """The same control at every step: a vector, "uniform", or "idle" for no intervention."""

    control: Float[Tensor, " m"]
    reads_state, runs_in_blocks = False, True
    _live_settings = ("control",)

    def __init__(self, dynamics: Dynamics, control: VectorLike | str = "uniform") -> None:
        super().__init__(dynamics)
        if isinstance(control, str):
            idle = validate.choice("control", control, ("uniform", "idle")) == "idle"
            control = idle_control(dynamics) if idle else dynamics.control_set.centre()
            if idle:
                note_guessed_idle(dynamics)
        self.register_buffer("control", checked_control(dynamics, "control", control))

    def forward(self, x: State) -> Control:
        return self.control.expand(*x.shape[:-1], -1)

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return limits.broken_by(self.control.expand(1, horizon, -1))


class LinearPolicy(Policy):
    """Linear feedback, `u = K x`. On the simplex, column j of K is the control for a population wholly in state j.

    K is a list of rows or the path of a table. By default every column is the uniform control.
    """

    K: Float[Tensor, "m d"]
    runs_in_blocks = True
    _live_settings = ("K",)

    def __init__(self, dynamics: Dynamics, K: MatrixLike | str | None = None) -> None:
        super().__init__(dynamics)
        shape = (len(dynamics.control_names), len(dynamics.state_names))
        gain = dynamics.control_set.centre().unsqueeze(1).expand(shape) if K is None else load_matrix("K", K)
        self.register_buffer("K", tensors.array("K", gain, shape))
        self.on_simplex, self.control_names = dynamics.on_simplex, tuple(dynamics.control_names)
        allowed = dynamics.control_set.contains(self.K.T)
        if self.on_simplex and not allowed.all():
            column = int(allowed.int().argmin())
            by_rows = shape[0] == shape[1] and dynamics.control_set.contains(self.K).all()
            raise SettingError(
                "K",
                f"column {column + 1} is {self.K[:, column].tolist()}; each must be a control, with "
                f"{dynamics.control_set}.{' Its rows are: transpose it.' if by_rows else ''}",
            )

    def forward(self, x: State) -> Control:
        return x @ self.K.T

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        if not self.on_simplex:
            return super().unmet_limits(limits, horizon)
        # Its controls are mixtures of the columns, so none moves further than from one column to another.
        moves_far = self.K.amax(1) - self.K.amin(1) > limits.greatest_change.to(self.K)
        changes = [f"change.{name}" for name, far in zip(self.control_names, moves_far, strict=True) if far]
        return limits.broken_by(self.K.T.unsqueeze(1).expand(-1, horizon, -1)) + changes


class LQR(LinearPolicy):
    """The infinite-horizon regulator of a linear system on R^n, for the cost `x.Qx + u.Ru`. Q and R default to I."""

    def __init__(self, dynamics: Dynamics, Q: MatrixLike | None = None, R: MatrixLike | None = None) -> None:
        from scipy.linalg import solve_discrete_are

        if not isinstance(dynamics, LDS):
            raise PopctrlError("LQR and classic GPC need a linear system on R^n: use dynamics=lds, or another policy.")
        A, B = (matrix.cpu().double().numpy() for matrix in system_matrices(dynamics))
        weights = []
        for key, given, size in (("Q", Q, len(A)), ("R", R, B.shape[1])):
            weight = np.eye(size) if given is None else tensors.array(key, given, [size, size]).numpy()
            if not np.allclose(weight, weight.T) or np.linalg.eigvalsh(weight).min() < -1e-12:
                raise SettingError(key, f"got {weight.tolist()}; give a symmetric, positive semidefinite matrix.")
            weights.append(weight)
        try:
            P = solve_discrete_are(A, B, *weights)
            gain = -np.linalg.solve(weights[1] + B.T @ P @ B, B.T @ P @ A)
        except (np.linalg.LinAlgError, ValueError):
            raise PopctrlError("no gain stabilises this system. Check dynamics.A and dynamics.B.") from None
        super().__init__(dynamics, torch.from_numpy(gain))
