"""Variants that compete by growing at different rates."""

from collections.abc import Mapping, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, State, VectorLike
from popctrl.dynamics.base import Dynamics, numbered


class Selection(Dynamics):
    """A model of competing variants, whose fitness the controls can shift.

    Each share grows by `exp(fitness + sum_k u_k shifts[k])`, and the shares are then rescaled.

    `names` are those of the variants. `fitness` is a list, or a mapping from those names; by default 0 for each.
    `shifts` maps each control's name to its change of fitness; a last control, `idle`, changes
    nothing. By default there is one control against each variant, which takes 0.1 off its fitness.
    Only differences of fitness matter, so `fit` holds the first variant's. A zero share stays zero.
    """

    zeros_stay = True
    fitness: Float[Tensor, " d"]
    shifts: Float[Tensor, "m-1 d"]
    _live_settings = ("fitness", "shifts")

    def __init__(
        self,
        names: Sequence[str] | None = None,
        fitness: VectorLike | None = None,
        shifts: Mapping[str, VectorLike] | None = None,
    ) -> None:
        super().__init__()
        if names is None and isinstance(fitness, Mapping):
            names = list(fitness)
        elif names is None:
            names = numbered("s", 3 if fitness is None else len(tensors.array("fitness", fitness, [None])))
        self.state_names = validate.names("names", names, 2)
        effects = validate.mapping("shifts", shifts) or {f"against_{name}": {name: -0.1} for name in names}
        self.control_names = validate.names("shifts", [*effects, "idle"])
        self.register_buffer("fitness", tensors.vector("fitness", {} if fitness is None else fitness, names))
        self.register_buffer(
            "shifts", torch.stack([tensors.vector(f"shifts.{k}", v, names) for k, v in effects.items()])
        )
        for key, values in (("fitness", self.fitness), ("shifts", self.shifts)):
            if values.abs().max() > 100:
                raise SettingError(key, f"has {values.abs().max():g}; it is a log growth, so at most 100 in size.")
        free = torch.arange(len(names)) > 0
        low, high = (torch.where(free, bound, self.fitness) for bound in (-100.0, 100.0))
        self.parameter_ranges = {"fitness": (low, high), "shifts": (-100.0, 100.0)}

    def forward(self, x: State, u: Control) -> State:
        grown = x * torch.exp(self.fitness + u[..., :-1] @ self.shifts)
        return grown / grown.sum(-1, keepdim=True)
