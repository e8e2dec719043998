"""Linear systems: on the simplex, and on R^n."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError
from popctrl.core.mixing import mixing_time
from popctrl.core.notes import note, warn
from popctrl.core.overrides import is_overridden
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, Gain, MatrixLike, Scalar, Square, State
from popctrl.dynamics.base import Dynamics, numbered
from popctrl.native.checking import once
from popctrl.tables.matrices import load_matrix

_DIFFERENCE_STEP = 2.0**-17  # a power of two, so that the central differences of a linear map are exact


class LinearDynamics(Dynamics):
    """The base of the linear systems: f(x, u) = retained(u) A x + B u. See `is_linear` before relying on that."""

    A: Float[Tensor, "d d"]
    B: Float[Tensor, "d m"]
    _live_settings = ("A", "B")

    def __init__(self, A: Tensor, B: Tensor, names: Sequence[str] | None) -> None:
        super().__init__()
        if A.shape[0] != A.shape[1]:
            raise SettingError("A", f"is {A.shape[0]} x {A.shape[1]}; give a square matrix.")
        if len(B) != len(A):
            raise SettingError("B", f"has {len(B)} rows; give one for each of A's {len(A)} states.")
        self.register_buffer("A", A)
        self.register_buffer("B", B)
        self.state_names = validate.names("names", numbered("s", len(A)) if names is None else names)
        if len(self.state_names) != len(A):
            raise SettingError("names", f"has {len(self.state_names)} names for A's {len(A)} states.")
        self.control_names = numbered("u", B.shape[1])

    def retained(self, u: Control) -> Scalar:
        """Return the share of the population that the control leaves to A: 1 - |u| on the simplex, and else 1."""
        return 1 - u.sum(-1) if self.on_simplex else torch.ones_like(u[..., 0])

    def forward(self, x: State, u: Control) -> State:
        return self.retained(u).unsqueeze(-1) * (x @ self.A.T) + u @ self.B.T


class SimplexLDS(LinearDynamics):
    """The linear dynamical system on the simplex, which is the model that the paper's theorem covers.

    `f(x, u) = (1 - |u|) A x + B u`, with column-stochastic A and B and `|u|` in `[min_strength, max_strength]`.

    Each matrix is a list of rows, the path of a table, or "random": then it has `size` states,
    and its columns are uniform on the simplex, drawn from `seed`. `names` are those of the states.
    """

    def __init__(
        self,
        A: MatrixLike | str | Path,
        B: MatrixLike | str | Path,
        min_strength: float = 0.0,
        max_strength: float = 1.0,
        size: int = 3,
        seed: int = 0,
        names: Sequence[str] | None = None,
    ) -> None:
        size = validate.integer("size", size, 2, validate.MAX_DIMENSION)
        validate.integer("seed", seed, 0)
        is_random = [isinstance(source, str) and source == "random" for source in (A, B)]
        if size != 3 and not is_random[0]:
            warn("dynamics.size has no effect, as A is given and has a size of its own. Set dynamics.A=random.")
        if seed != 0 and not any(is_random):
            warn("dynamics.seed has no effect, as neither A nor B is `random`.")
        matrices = []
        for key, source, is_drawn in zip("AB", (A, B), is_random, strict=True):
            if is_drawn:
                source = torch.from_numpy(stream(seed, key).dirichlet(np.ones(size), size).T.copy())
            matrices.append(tensors.column_stochastic(key, load_matrix(key, source)))
            size = len(matrices[0])
        super().__init__(matrices[0], matrices[1], names)
        validate.number("max_strength", max_strength, 0, 1)
        self.control_set = ControlSet(len(self.control_names), min_strength, max_strength)
        if min_strength == max_strength:
            self.idle_control = self.control_set.centre()
        self.parameter_ranges = {"A": "stochastic", "B": "stochastic"}

    def arrivals(self, x: State, u: Control) -> State:
        """Return what enters each state in the step: its next share, less those who stay where they are."""
        return self.forward(x, u) - self.retained(u).unsqueeze(-1) * x * self.A.diagonal()

    def closed_loop(self, K: Gain | MatrixLike) -> Square:
        """Return `(1 - |K|) A + B K`, the Markov chain that the state follows under `u = K x`."""
        gain = K if isinstance(K, Tensor) else tensors.array("K", K, self.B.T.shape).to(self.A)
        strength = gain.sum(-2, keepdim=True)
        if (strength - strength[..., :1]).abs().max() > tensors.tolerance(gain):
            raise SettingError("K", "its columns have different sums; each must sum to the same strength.")
        return self.transition_matrix(gain)

    def transition_matrix(self, K: Gain) -> Square:
        """Return the matrix whose column j is the next state from corner j under `u = K x`, by the model's own map."""
        corners = torch.eye(len(self.A)).to(K).expand(*K.shape[:-2], -1, -1)
        chain = self(corners, K.mT).mT
        if not is_linear(self) and not torch.allclose(self(corners.mean(-2), K.mean(-1)), chain.mean(-1)):
            warn(f"{type(self).__name__} is not linear, so its mixing is judged by its steps from the corners alone.")
        return chain

    def tau_mixes(self, K: MatrixLike, tau: float) -> bool:
        """Return whether the closed loop of K has a mixing time of at most `tau`."""
        return mixing_time(self.closed_loop(K)) <= validate.positive("tau", tau)


class LDS(LinearDynamics):
    """The linear dynamical system `f(x, u) = A x + B u` on R^n, with any control.

    Each matrix is a list of rows or the path of a table. `names` are those of the states.
    """

    on_simplex = False

    def __init__(
        self, A: MatrixLike | str | Path, B: MatrixLike | str | Path, names: Sequence[str] | None = None
    ) -> None:
        super().__init__(load_matrix("A", A), load_matrix("B", B), names)


def is_linear(dynamics: Dynamics) -> bool:
    """Return whether a call of the model is known to compute `LinearDynamics`'s formula from its A and B."""
    if any(is_overridden(dynamics, name, LinearDynamics) for name in ("forward", "retained")):
        return False
    return once((is_linear, dynamics), partial(_gives_its_formula, dynamics))


@torch.no_grad()
def _gives_its_formula(system: Any) -> bool:
    """Return whether a plain call gives the formula. Code that was swapped in place overrides nothing, and may not."""
    points = torch.arange(1.0, 1 + 4 * sum(system.B.shape), dtype=torch.float64).sin().square().reshape(4, -1)
    x, u = (part.to(system.A) / part.shape[-1] for part in points.split(list(system.B.shape), -1))
    retained = 1 - u.sum(-1, keepdim=True) if system.on_simplex else 1
    return torch.allclose(system(x, u), retained * (x @ system.A.T) + u @ system.B.T, 1e-12, 0, equal_nan=True)


def system_matrices(system: LDS) -> tuple[Square, Float[Tensor, "d m"]]:
    """Return A and B. If the map has been changed, return those of its linearisation at the origin."""
    if is_linear(system):
        return system.A, system.B
    note(f"{type(system).__name__} changes the linear map, so A and B are taken to be its Jacobians at the origin.")
    sizes = list(system.B.shape)
    x, u = (_DIFFERENCE_STEP * torch.eye(sum(sizes)).to(system.A)).split(sizes, -1)
    return (system(x, u) - system(-x, -u)).detach().T.div(2 * _DIFFERENCE_STEP).split(sizes, -1)
