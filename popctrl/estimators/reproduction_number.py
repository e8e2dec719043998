"""The effective reproduction number of an epidemic, worked out from the model's flows."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Control, Scalar, Square, State
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.rollout.counting import CountingDynamics
from popctrl.rollout.interface import roll_out

_DIFFERENCE_STEP = 1e-7
_INSTANT = 1e-6  # the share of a step of equations within which one flow does not yet feed the next
_NEGLIGIBLE = 1e-4  # a flow's derivative counts as 0 below this share of its largest one


@dataclass(frozen=True)
class ReproductionNumber:
    """The number of others that one newly infected individual would infect, if everything stayed as it is.

    That is the spectral radius of the next-generation matrix F V^-1 (Diekmann, Heesterbeek and Metz, 1990).

    Attributes:
        infecting: marks the flows that grow with a state other than their source.
        infected: marks the states on the way from such a flow to such a state.
    """

    counting: CountingDynamics
    routes: Routes
    infecting: Bool[Tensor, " flows"]
    infected: Bool[Tensor, " d"]

    @classmethod
    @torch.no_grad()
    def of(cls, dynamics: Dynamics) -> "ReproductionNumber | None":
        """Return the reproduction number of the model, or None if the model is no epidemic."""
        routes = Routes.of(dynamics)
        if routes is None:
            return None
        identity = torch.eye(routes.size, dtype=torch.float64)
        counting, leaving = CountingDynamics(dynamics, identity[:, :0], routes), identity[routes.sources]
        jacobian = _flow_jacobian(counting, identity.mean(0), dynamics.control_set.centre(), {}, 1, slice(None))
        drives = (jacobian > _NEGLIGIBLE * jacobian.abs().amax(1, keepdim=True)) & (leaving == 0)
        infecting = drives.any(1)
        reachable = identity + leaving[~infecting].T @ routes.entering[~infecting]
        for _ in range(routes.size.bit_length()):
            reachable = (reachable @ reachable).sign()
        # The susceptible are left out, though waning immunity makes them reachable.
        after_infection = (routes.entering[infecting] @ reachable).any(0) & ~leaving[infecting].any(0)
        infected = after_infection & reachable[:, drives.any(0)].any(1)
        return cls(counting, routes, infecting, infected) if infected.any() else None

    @torch.no_grad()
    def __call__(self, x: State, u: Control, parameters: Mapping[str, Tensor], step: int) -> Scalar:
        """Return the number, which is not finite if no one recovers. `parameters` are for one step of `roll_out`."""
        transmissions, transitions = self._linearised(x, u, parameters, step)
        next_generation, failed = torch.linalg.solve_ex(-transitions, transmissions, left=False)
        radius = torch.linalg.eigvals(next_generation.nan_to_num(0, 0, 0)).abs().amax(-1)
        return radius.where(failed == 0, torch.nan)

    @torch.no_grad()
    def durations(self, x: State, parameters: Mapping[str, Tensor], step: int) -> tuple[Scalar, Scalar]:
        """Return the mean infectious period and the mean generation time, in steps and with no intervention.

        If new infections are spread as the leading eigenvector r of F V^-1, then V^-1 r is the time spent in each
        state, and the generation time is the sum of F V^-2 r over that of F V^-1 r.
        """
        model = self.counting.model
        transmissions, transitions = self._linearised(x, idle_control(model), parameters, step)
        per_step = self.routes.substeps / (_DIFFERENCE_STEP * (_INSTANT if isinstance(model, Equations) else 1))
        stays = torch.linalg.inv_ex(-per_step * transitions).inverse.nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eig((transmissions @ stays).nan_to_num(0, 0, 0))
        leading = vectors.take_along_dim(values.real.argmax(-1)[..., None, None], -1).abs()
        spent = stays @ (leading / leading.sum(-2, keepdim=True))
        infectivity = transmissions.sum(-2).unsqueeze(-1)
        is_infectious = infectivity > _NEGLIGIBLE * infectivity.amax(-2, keepdim=True)
        generation = (infectivity * (stays @ spent)).sum((-2, -1)) / (infectivity * spent).sum((-2, -1))
        return (spent * is_infectious).sum((-2, -1)), generation

    def _linearised(self, x: State, u: Control, parameters: Mapping[str, Tensor], step: int) -> tuple[Square, Square]:
        """Return F and -V, up to a common factor: the new infections, and all other moves of the infected."""
        jacobian = _flow_jacobian(self.counting, x, u, parameters, step, self.infected)
        change = self.routes.change[:, self.infected]
        is_new = self.infecting.unsqueeze(-1) & (change > 0) & (change.sum(1, keepdim=True) > 0)
        return (change * is_new).T @ jacobian, (change * ~is_new).T @ jacobian


def _flow_jacobian(
    counting: CountingDynamics,
    x: State,
    u: Control,
    parameters: Mapping[str, Tensor],
    step: int,
    varied: Tensor | slice,
) -> Float[Tensor, "*batch flows varied"]:
    """Return the derivative of each flow in each `varied` state by forward differences, up to a common factor."""
    model, size = counting.model, x.shape[-1]
    moves = pad(_DIFFERENCE_STEP * torch.eye(size, dtype=x.dtype)[varied], (0, 0, 1, 0))
    moves = moves.reshape(-1, *[1] * (x.ndim - 1), size)
    instant = {"dt": torch.as_tensor(model.dt * _INSTANT)} if isinstance(model, Equations) else {}
    flows = counting.run(roll_out, x + moves, u.unsqueeze(-2), {**parameters, **instant}, step)[2][..., 0, :]
    return (flows[1:] - flows[0]).movedim(0, -1)
