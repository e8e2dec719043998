"""A rollout that also gives each step's incidence and flows, compiled and differentiable like the states."""

from collections.abc import Callable, Mapping

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core.shapes import Control, Controls, State
from popctrl.dynamics.base import Dynamics, arrivals
from popctrl.dynamics.routes import Routes, amounts
from popctrl.dynamics.schedules import schedules


class CountingDynamics(Dynamics):
    """A wrapper whose state is the model's, then the incidence of the last step, then the flows of its first substep.

    It calls the model itself and changes nothing in it, so a subclass's methods and a module's hooks all count.

    Args:
        of_new: for each incidence, a column that marks the states whose arrivals it adds up. It may have none.
        routes: the model's routes, if their flows are wanted.

    Examples:
        >>> from popctrl import SIR, roll_out
        >>> counting = CountingDynamics(SIR(), of_new=torch.tensor([[0.0], [1.0], [0.0]]))
        >>> states, incidence, flows = counting.run(roll_out, torch.tensor([0.9, 0.1, 0]), torch.tensor([[0.0, 1.0]]))
        >>> round(incidence.item(), 4)
        0.045
    """

    def __init__(self, model: Dynamics, of_new: Float[Tensor, "d new"], routes: Routes | None = None) -> None:
        super().__init__()
        self.model, self.of_new = model, of_new
        self.sizes = (*of_new.shape, 0 if routes is None else len(routes.sources))

    def forward(self, x: State, u: Control) -> State:
        size, new, flows = self.sizes
        x = x[..., :size]
        incidence = [arrivals(self.model, x, u) @ self.of_new] if new else []
        return torch.cat([self.model(x, u), *incidence, *([amounts(self.model, x, u)] if flows else [])], -1)

    def run(
        self,
        roll_out: Callable[..., Tensor],
        start: State,
        controls: Controls,
        parameters: Mapping[str, Tensor] | None = None,
        first_step: int = 1,
    ) -> tuple[Float[Tensor, "*batch n+1 d"], Float[Tensor, "*batch n new"], Float[Tensor, "*batch n flows"]]:
        """Return the states, the incidence and the flows, by `popctrl.roll_out` or a function that is called like it.

        `start` and `parameters` are those of the model within, whose schedules are followed from `first_step`.
        """
        extra = sum(self.sizes[1:])
        # With nothing to count, the model is rolled out itself, and keeps its own fast paths.
        dynamics, prefix = (self, "model.") if extra else (self.model, "")
        values = {**schedules(self.model, first_step, controls.shape[-2]), **(parameters or {})}
        path = roll_out(dynamics, pad(start, (0, extra)), controls, parameters={prefix + k: values[k] for k in values})
        states, incidence, flows = path.split(self.sizes, -1)
        return states, incidence[..., 1:, :], flows[..., 1:, :]
