"""The descent on controls that are constant between given switching times."""

from dataclasses import replace

from jaxtyping import Int
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Controls, Rows
from popctrl.hindsight.comparator import PolicyClass
from popctrl.simulation.scenario import Scenario
from popctrl.solvers.lbfgs import Solution


class FixedTimes(PolicyClass):
    """A control for each phase, where each start and replicate has switching times of its own.

    A control that has levels stays at those of its start.
    """

    _compiles_total = _searches_levels = True

    def __init__(self, scenario: Scenario, phases: Tensor, rows: int, evaluations: int) -> None:
        super().__init__(scenario, rows)
        self.phases, self.evaluations = phases, evaluations

    def forward(self, z: Rows) -> Controls:
        limits = self.scenario.limits
        return limits.held(of_phases(self.phases, with_fixed_levels(limits, z)), self.scenario.horizon)

    def search(self, starts: Rows) -> Solution:
        limits = self.scenario.limits
        if not limits.has_levels.all():
            found = super().search(starts)
            return replace(found, point=starts.where(limits.has_levels.to(starts.device), found.point))
        return Solution.without_descent(starts, self.outcome(starts).cost(), SearchStatus.CONVERGED)


def with_fixed_levels(limits: Limits, z: Rows) -> Rows:
    """Return z without a gradient in the controls that have levels, so that a descent leaves them as they are."""
    return z.detach().where(limits.has_levels.to(z.device), z) if limits.choices else z


def of_phases(phases: Int[Tensor, "n replicates decisions"], controls: Rows) -> Rows:
    """Return the control of each decision, from that of each phase."""
    return controls.gather(-2, phases.unsqueeze(-1).expand(len(controls), -1, -1, controls.shape[-1]))
