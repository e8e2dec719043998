"""The series that are reported of one model."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from popctrl.core.errors import under
from popctrl.core.shapes import State
from popctrl.dynamics.base import Dynamics, selector
from popctrl.observations.counting import require_arrivals
from popctrl.observations.reports import DELAY_ROUNDING, Reports


class ObservationModel:
    """The levels come first, and then the counts of arrivals. If the reports name neither, every level is reported.

    Attributes:
        delay: the whole steps by which each series is late. The share `fraction` of it is one step later still.
        of_levels, of_new: for each series, a column that marks the states that it counts.
    """

    reporting: Float[Tensor, " k"]
    delay: Int[Tensor, " k"]
    fraction: Float[Tensor, " k"]

    def __init__(self, dynamics: Dynamics, reports: Reports) -> None:
        self.reports, self.new = reports, tuple(reports.new or ())
        self.levels = tuple(reports.levels or (() if self.new else dynamics.state_names))
        self.names = (*self.levels, *self.new)
        with under("observation"):
            kinds = ["levels"] * len(self.levels) + ["new"] * len(self.new)
            members = torch.stack([selector(dynamics, *pair) for pair in zip(kinds, self.names, strict=True)], 1)
        self.of_levels, self.of_new = members.split([len(self.levels), len(self.new)], 1)
        for name in self.new:
            require_arrivals(dynamics, "observation.new", name)
        reports.require_names(self.names)
        self.reporting, late = reports.of_each("reporting", self.names), reports.of_each("delay", self.names)
        self.delay = (late + DELAY_ROUNDING).long()
        self.fraction = (late - self.delay).where(late - self.delay > DELAY_ROUNDING, 0)

    @property
    def titles(self) -> list[str]:
        return [*self.levels, *(f"new {name}" for name in self.new)]

    @property
    def memory(self) -> int:
        """Of how many steps, the last among them, a report may tell."""
        return int(self.delay.max()) + 2

    def truth(self, x: State, entered: State | None) -> Float[Tensor, "*batch k"]:
        """What the series count, from a state and what entered each state on the way to it."""
        levels = x @ self.of_levels.to(x)
        return levels if entered is None else torch.cat([levels, entered @ self.of_new.to(x)], -1)
