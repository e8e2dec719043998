"""Which members of an ensemble may pass a ceiling under a plan that no report will revise.

The measure is the safest plan that was found. A member that passes even under that plan is *lost*. Two counts are
bounded, of which the second matters only where the risk cannot be kept:

1. The members that pass though they are not lost. They get what the lost ones leave of the risk. If those leave
   nothing, they get a small share of it, as the last few members would cost the most to save.
2. The members, lost or not, that pass a ceiling by clearly more than under the safest plan. They get the risk. So a
   breach that is certain is still kept small and short.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.estimators.base import Futures
from popctrl.policies.mpc.problem import OptimalControlProblem

Excess = Float[Tensor, "*batch members n ceilings"]  # relative to each ceiling; it is positive where one is passed
_BEYOND_THE_LEAST = 0.2  # of the risk
_CLEARLY_MORE = 0.05  # of a ceiling
_AMPLE_ROOM, _LEAST_UNIT = 0.5, 0.002
_FAR = 1e3  # an excess that stands for NaN, which keeps no ceiling
_WIDTH = 3.0  # of the average over ranks, to each side, in standard errors of a count
_BEND = 0.05  # an excess counts by its logarithm from here on, so that a few extreme members do not lead the average
_CAUTION = 0.5  # the standard errors by which a search aims under a count


def until_stop(problem: OptimalControlProblem, futures: Futures) -> Futures:
    """Return the states that count. In each future, the last of them stands from its stop on."""
    by_member = futures[..., :-1, :].movedim(-3, 0)
    stop = problem.terminal_and_peak.stop(by_member)
    return (by_member if stop is None else stop.held(by_member)).movedim(0, -3)


def excess_of(problem: OptimalControlProblem, futures: Futures) -> Excess:
    """Return how far each member is over each ceiling, at each step that counts."""
    return problem.limits.state_bounds.relative_excess(until_stop(problem, futures)).nan_to_num(_FAR, _FAR, -_FAR)


def chance_of(excess: Excess) -> Float[Tensor, "*batch"]:
    """Return the share of the members that pass any ceiling at any step."""
    return (~(excess.amax((-2, -1)) <= 0)).to(excess).mean(-1)  # NaN keeps no ceiling


@dataclass(frozen=True)
class AcceptedBreaches:
    """The two bounds of this module's docstring.

    Attributes:
        safest: the excess under the safest plan.
        counts: the most members that each count may have.
    """

    is_lost: Bool[Tensor, "*batch members"]
    safest: Excess
    counts: Float[Tensor, "*batch 2"]

    @classmethod
    def of(cls, risk: float, safest: Excess) -> "AcceptedBreaches":
        """Return the bounds for this risk, given the excess under the safest plan, which keeps them."""
        is_lost = safest.amax((-2, -1)) > 0
        accepted, lost = risk * is_lost.shape[-1], is_lost.sum(-1).to(safest)
        spare = (accepted - lost).where(lost <= accepted, _BEYOND_THE_LEAST * accepted)
        counts = torch.stack([spare, torch.full_like(spare, accepted)], -1)
        return cls(is_lost, safest, counts)

    @cached_property
    def _excused(self) -> Excess:
        """The excess that the second count lets pass."""
        return (self.safest + _CLEARLY_MORE).clamp(min=0)

    @cached_property
    def _room(self) -> Excess:
        """The unit of an excess. A member that lies just under a ceiling whatever is done must not seem in danger."""
        return (-self.safest / _AMPLE_ROOM).clamp(_LEAST_UNIT, 1)

    def are_kept(self, excess: Excess) -> Bool[Tensor, "*batch"]:
        """Return whether both counts are kept. A lost member that the plan saves makes room for another."""
        passing = (excess.amax((-2, -1)) > 0).sum(-1) - self.is_lost.sum(-1)
        worse = ((excess - self._excused).amax((-2, -1)) > 0).sum(-1)
        return (torch.stack([passing, worse], -1) <= self.counts).all(-1)

    def smooth_excess(self, excess: Excess) -> Float[Tensor, "*batch 2"]:
        """Return for each count a smooth quantile of the members' peaks, which a search holds below 0.

        It is an average over nearby ranks, so that a plan cannot be fitted to single members. It aims under the count,
        as the ensemble is only a sample.
        """
        of_saved = (excess / self._room).amax((-2, -1)).masked_fill(self.is_lost, -1)
        peaks = torch.stack([of_saved, (excess - self._excused).amax((-2, -1))], -2)
        worst_first = _BEND * (peaks / _BEND).asinh().sort(descending=True).values
        aim = (self.counts - _CAUTION * self.counts.sqrt()).maximum(self.counts / 2).unsqueeze(-1)
        width = (_WIDTH * aim.sqrt()).minimum(aim).clamp(min=1)
        ranks = torch.arange(worst_first.shape[-1]).to(aim) + 0.5
        weights = (1 - ((ranks - aim) / width).square()).clamp(min=0).square()
        return (weights * worst_first).sum(-1) / weights.sum(-1)
