"""The reproduction number of an epidemic, read off the model's flows."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Control, Scalar, State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.observations.counting import counting
from popctrl.rollout.interface import roll_out

_NUDGE = 1e-7
_INSTANT = 1e-6  # of a step of equations, within which one flow does not yet feed the next
_NEGLIGIBLE = 1e-4  # beside a flow's greatest slope


@dataclass(frozen=True)
class ReproductionNumber:
    """How many others one newly infected would infect, if everything stayed as it is.

    That is the spectral radius of the next-generation matrix F V^-1 (Diekmann, Heesterbeek and Metz, 1990).

    Attributes:
        infecting: the flows that grow with another state than their source.
        infected: the states on the way from such a flow to such a state.
    """

    model: Dynamics
    routes: Routes
    infecting: Bool[Tensor, " flows"]
    infected: Bool[Tensor, " d"]

    @classmethod
    @torch.no_grad()
    def of(cls, dynamics: Dynamics) -> "ReproductionNumber | None":
        """None for a model that is no epidemic."""
        routes = Routes.of(dynamics)
        if routes is None:
            return None
        model, each = counting(dynamics, [], with_flows=True), torch.eye(routes.size, dtype=torch.float64)
        slopes = _slopes(model, routes, each.mean(0), dynamics.control_set.centre(), {}, 1)
        drives = (slopes > _NEGLIGIBLE * slopes.abs().amax(1, keepdim=True)) & (each[routes.sources] == 0)
        infecting = drives.any(1)
        leads = each + each[routes.sources][~infecting].T @ routes.entering[~infecting]
        for _ in range(routes.size.bit_length()):
            leads = (leads @ leads).sign()
        # The way ends before it comes round to the susceptible again.
        is_susceptible = each[routes.sources][infecting].any(0)
        entered = (routes.entering[infecting] @ leads).any(0)
        infected = entered & leads[:, drives.any(0)].any(1) & ~is_susceptible
        return cls(model, routes, infecting, infected) if infected.any() else None

    @torch.no_grad()
    def __call__(self, x: State, u: Control, parameters: Mapping[str, Tensor], step: int) -> Scalar:
        """`parameters` are for one step, as `roll_out` takes them. Where no one recovers, it is not finite."""
        slopes = _slopes(self.model, self.routes, x, u, parameters, step)[..., self.infected]
        change = self.routes.change[:, self.infected]
        is_new = self.infecting.unsqueeze(-1) & (change > 0) & (change.sum(1, keepdim=True) > 0)
        births, moves = ((change * kind).T @ slopes for kind in (is_new, ~is_new))
        generation, failed = torch.linalg.solve_ex(-moves, births, left=False)
        radius = torch.linalg.eigvals(generation.nan_to_num(0, 0, 0)).abs().amax(-1)
        return radius.where(failed == 0, torch.nan)


def _slopes(
    model: Dynamics, routes: Routes, x: State, u: Control, parameters: Mapping[str, Tensor], step: int
) -> Float[Tensor, "*batch flows d"]:
    """Of each flow in each state, up to a common factor."""
    nudges = pad(_NUDGE * torch.eye(routes.size, dtype=x.dtype), (0, 0, 1, 0))
    points = pad(x + nudges.reshape(-1, *[1] * (x.ndim - 1), routes.size), (0, len(routes.sources)))
    instant = {"dt": torch.as_tensor(model.dt * _INSTANT)} if isinstance(model, Equations) else {}
    path = roll_out(model, points, u.unsqueeze(-2), parameters={**parameters, **instant}, first_step=step)
    flows = path[..., 1, routes.size :]
    return (flows[1:] - flows[0]).movedim(0, -1)
