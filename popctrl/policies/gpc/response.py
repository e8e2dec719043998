"""The base of the GPCs that cannot recover the shocks, and so work with the state's response to the controls."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.algorithm import Features
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import CostFunction, Scalar, State
from popctrl.core.step import Step
from popctrl.dynamics.base import Dynamics
from popctrl.optimizers.mirror_descent import AdaptiveMirrorDescent
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory
from popctrl.policies.gpc.simplex import GPCSimplex

Jacobians = tuple[Float[Tensor, "*batch d d"], Float[Tensor, "*batch d m"]]


class DisturbanceResponse(GPCSimplex):
    """GPC-Simplex without a replay. A subclass writes `jacobians`, and may write `seen_state` and `signal`.

    The state under other controls is the real state, plus the response to the difference of the controls. That is exact
    where the state is affine in the controls. The *reference state* is the one that the uniform control would have led
    to, so it depends on no choice of the policy. The features are the `signal` of the last `memory` reference states,
    each with half the weight of the next newer one. The arguments are those of `GPCSimplex`.
    """

    centre: Float[Tensor, " m"]
    weights: Float[Tensor, " H"]
    reference: State
    sensitivity: Float[Tensor, "*batch d rows*m"]  # the derivative of the state in z
    response: State  # the real state less the reference state
    signals: Float[Tensor, "*batch H k"]  # the newest first

    def __init__(
        self, dynamics: Dynamics, horizon: int, memory: int = 5, optimizer: OptimizerFactory = AdaptiveMirrorDescent
    ) -> None:
        super().__init__(dynamics, horizon, memory, optimizer, window=1)
        if not (dynamics.on_simplex and dynamics.control_set.is_simplex):
            raise PopctrlError(f"{type(self).__name__} needs states and controls on the simplex.")
        weights = 0.5 ** torch.arange(memory, dtype=torch.float64)
        self.register_buffer("centre", dynamics.control_set.centre(), persistent=False)
        self.register_buffer("weights", weights / weights.sum(), persistent=False)

    def jacobians(self, step: Step) -> Jacobians:
        """Return the derivatives of this step's f(x, u) in x and in u. It is called once for each step, in order."""
        raise NotImplementedError(f"{type(self).__name__} must define jacobians(step).")

    def seen_state(self, step: Step) -> State:
        """Return the state after this step, or else one that has the same cost and signal."""
        return step.next_state

    def signal(self, x: State) -> Float[Tensor, "*batch k"]:
        """Return the distribution that the control answers to. By default it is the one nearest to the state."""
        return ControlSet(x.shape[-1]).project(x)

    def reset(self, x: State) -> None:
        self.register_buffer("signals", self.signal(x).unsqueeze(-2).repeat_interleave(self.memory, -2))
        super().reset(x)
        self.register_buffer("reference", x.clone())
        self.register_buffer("response", torch.zeros_like(x))
        self.register_buffer("sensitivity", x.new_zeros(*x.shape, self.z.shape[-2:].numel()))

    def features(self, gamma: Float[Tensor, "*batch H"], inflow: Float[Tensor, "*batch H d"], step: int) -> Features:
        return (self.weights.unsqueeze(-1) * self.signals).flatten(-2)

    def loss(self, z: Tensor, cost: CostFunction) -> Scalar:
        """Return what this step would cost had z been played all along."""
        moved = _applied(self.sensitivity, (z - self.centre).flatten(-2))
        return cost(self.reference + moved, self.control_of(z))

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        kept = (1 - torch.as_tensor(step.gamma))[..., None, None]
        A, B = (kept * jacobian for jacobian in self._checked_jacobians(step))
        phi = self.phis.last().unsqueeze(-1)
        sensitivity = A @ self.sensitivity + (phi * B.unsqueeze(-2)).flatten(-2)
        response = _applied(A, self.response) + _applied(B, step.control - self.centre)
        reference = self.seen_state(step) - response
        self.signals = torch.cat([self.signal(reference).unsqueeze(-2), self.signals[..., :-1, :]], -2)
        super().observe(step)  # this takes the gradient of this step's loss, and then forms the next features
        self.sensitivity, self.response, self.reference = sensitivity, response, reference

    def _checked_jacobians(self, step: Step) -> Sequence[Tensor]:
        found, (d, m) = self.jacobians(step), (step.state.shape[-1], step.control.shape[-1])
        if [each.shape[-2:] for each in found] != [(d, d), (d, m)]:
            raise PopctrlError(f"{type(self).__name__}.jacobians must return matrices of {d} x {d} and of {d} x {m}.")
        return found

    def floats_needed(self, horizon: int) -> int:
        d, m = len(self.dynamics.state_names), len(self.dynamics.control_names)
        return super().floats_needed(horizon) + 8 * self.memory * d * d * m


def _applied(matrix: Float[Tensor, "*batch a b"], vector: Float[Tensor, "*batch b"]) -> Float[Tensor, "*batch a"]:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)
