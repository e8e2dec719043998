"""Compares the replicates that passed a ceiling or a floor with `limits.risk`."""

from dataclasses import dataclass

import torch

from popctrl.constraints.limits import Limits
from popctrl.core.notes import warn
from popctrl.simulation.trajectory import Trajectory

_SIGNIFICANCE = 0.01


@dataclass(frozen=True)
class Breaches:
    """So many (`count`) of a run's replicates passed any ceiling or floor, where the chance `risk` was accepted."""

    count: int
    replicates: int
    risk: float

    @property
    def are_within_risk(self) -> bool:
        return self.count / self.replicates <= self.risk

    @property
    def are_too_many(self) -> bool:
        """Whether the one-sided exact binomial test rejects that the risk is kept."""
        if self.are_within_risk:
            return False
        from scipy.special import bdtrc

        return bool(bdtrc(self.count - 1, self.replicates, self.risk) < _SIGNIFICANCE)


def breaches_of(run: Trajectory, limits: Limits) -> Breaches | None:
    """Return the run's breaches, or None unless it has several replicates and a risk for its ceilings or floors."""
    if limits.risk is None or not limits.state_bounds or len(run.states) < 2 or not run.steps:
        return None
    broken = torch.stack([check.broken().any(-1) for check in limits.state_bounds.checks(run.counted_states)])
    return Breaches(int(broken.any(0).sum()), len(run.states), limits.risk)


def warn_of_missed_risk(name: str, run: Trajectory, limits: Limits) -> None:
    """Warn if clearly more of the replicates passed a ceiling or a floor than `limits.risk` accepts."""
    if (found := breaches_of(run, limits)) is not None and found.are_too_many:
        events = " or ".join(bound.breach for bound in limits.state_bounds.levels)
        warn(
            f"{name} misses limits.risk={found.risk:g}: it {events} in {found.count} of {found.replicates} replicates "
            f"({found.count / found.replicates:.1%}), which is too many to be chance. The policy may not allow for all "
            "that is uncertain, or no policy may be able to keep this risk."
        )
