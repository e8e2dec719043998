"""Decides how much global search a problem gets: none while the local searches agree, and more as it shows gains."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from popctrl.constraints.limits import ON_STATES
from popctrl.core.notes import warn
from popctrl.core.shapes import Rows, Scalar
from popctrl.policies.mpc.global_search.beam import beam_search
from popctrl.policies.mpc.global_search.candidates import Candidates
from popctrl.policies.mpc.global_search.merit import Merit, RatedPlan, best_of, may_play, merit_of
from popctrl.policies.mpc.global_search.neighbours import best_neighbour
from popctrl.policies.mpc.problem import OptimalControlProblem

_CLEAR_GAIN = 1e-3  # a brief search that gains this share of the cost shows that the problem is rugged
_SMALL_SHARE = 1e-3
_NARROW_STEPS, _WIDE_STEPS = 2e5, 3e6  # the steps of the model that a narrow and a wide beam may take for one problem
_NARROWEST, _WIDEST = 32, 2048
_FULL_BATCH = 8  # more problems than this share the steps of so many
_RADII = (0.1, 0.02, 0.005)
_CYCLE_STEPS = 100  # a problem of fewer steps may repeat its search while that gains, as often as fits into so many
_NEIGHBOURS, _FEWEST_NEIGHBOURS, _MOST_STEPS_AT_ONCE = 256, 8, 2_000_000
_SCREENED = 96  # the neighbours that are tried even where all local searches agree
_MOST_ROUNDS, _PATIENCE, _LEAST_GAIN = 60, 5, 1e-6


def is_differentiable(problem: OptimalControlProblem) -> bool:
    """Return whether a gradient can lead to the best plan. It cannot choose a level, or move a stop."""
    return not (problem.limits.is_discrete or problem.terminal_and_peak.can_stop)


def _warn_of_reserve(problem: OptimalControlProblem) -> None:
    """Warn if a plan that stops early must still leave a part of the budget for the steps after its stop."""
    limits = problem.limits
    if problem.terminal_and_peak.can_stop and limits.budget is not None and (least := limits.least_spending()) > 0:
        warn(
            f"every step spends at least {least:g} of limits.budget. The planners and open_loop set that aside for all "
            "steps to the horizon, even in a plan that stops before it, so they may miss the best plan or find none. "
            "Shorten the horizon to just beyond the stop, or leave the controls that cannot be 0 out of limits.effort."
        )


@dataclass(frozen=True)
class GlobalSearch:
    """Searches a problem's plans without a gradient.

    Attributes:
        polish: descends by the gradient from each of some plans. It is called only if `is_differentiable`.
        agreement: local searches whose costs differ by less than this share are taken to have found the optimum.
            Between it and 0.1% the search stays near their best plan.
    """

    problem: OptimalControlProblem
    polish: Callable[[Rows], Rows]
    rng: np.random.Generator
    agreement: float = _CLEAR_GAIN

    def __call__(self, ends: Rows) -> RatedPlan:
        """Return the best plan found. `ends` are those of the local searches, which the first axis counts.

        The first is the best by the caller's own reckoning. It stays unless another gains more than rounding could.
        """
        problem, ends = self.problem, self.allowed(ends)
        merit = merit_of(problem, ends)
        best = best_of(ends, merit)
        if not is_differentiable(problem):
            _warn_of_reserve(problem)
            return self._thoroughly(best)
        first = RatedPlan(ends[0], Merit(*(values[0] for values in merit)))
        best = first.or_better(best, best.merit.beats(first.merit, _LEAST_GAIN))
        least = self._small_cost(best.plan)
        is_doubtful = best.merit.beats(merit, _CLEAR_GAIN, least).any(0) | (best.merit.steps_from_breach > 0)
        is_doubtful |= self._neighbour(best, _SCREENED).merit.beats(best.merit, _CLEAR_GAIN, least)
        is_open = is_doubtful | best.merit.beats(merit, self.agreement, least).any(0)
        if not is_open.any():
            return best
        found = best
        if is_doubtful.any():
            found = best.or_better(self._polished(self._beam(best, _NARROW_STEPS)), is_doubtful)
        found = self._refined(found, _MOST_ROUNDS // 2)
        if (is_rugged := is_open & found.merit.beats(best.merit, _CLEAR_GAIN, least)).any():
            found = found.or_better(self._thoroughly(found), is_rugged)
        return best.or_better(found, is_open & found.merit.beats(best.merit, _LEAST_GAIN))

    def best_of(self, plans: Rows) -> RatedPlan:
        """Return the best of the plans that the first axis counts, after rounding them to the levels."""
        plans = self.allowed(plans)
        return best_of(plans, merit_of(self.problem, plans))

    def briefly(self, best: RatedPlan) -> RatedPlan:
        """Return the better of this plan and that of a narrow beam."""
        return best.or_better(self.best_of(self._beam(best, _NARROW_STEPS)))

    def putting_off_breach(self, best: RatedPlan) -> RatedPlan:
        """Search briefly where the next decision would pass a limit on states that the present state keeps."""
        problem = self.problem
        is_next = best.merit.steps_from_breach >= max(problem.steps - problem.limits.hold, 1)
        for check in problem.limits.checks(problem.x.unsqueeze(-2), best.plan[..., :1, :]):
            is_next &= ~(check.broken().any(-1) & check.limit.startswith(ON_STATES))
        if not is_next.any():
            return best
        found = self.best_of(self._beam(best, _NARROW_STEPS, _RADII[0]))
        return best.or_better(found, is_next & (found.merit.steps_from_breach < best.merit.steps_from_breach))

    def locally(self, best: RatedPlan, rounds: int) -> RatedPlan:
        """Move to the best neighbour, for up to so many rounds, until several in a row have none that is better."""
        idle = torch.zeros_like(best.merit.cost)
        for _ in range(rounds):
            found, is_searching = self._neighbour(best), idle < _PATIENCE
            idle = (idle + 1) * ~(is_searching & found.merit.beats(best.merit, _LEAST_GAIN))
            best = best.or_better(found, is_searching)
            if (idle >= _PATIENCE).all():
                break
        return best

    def _small_cost(self, like: Rows) -> Scalar:
        """Return a cost that is small for this problem, beside that of any constant plan at a corner or the centre."""
        plans = torch.stack([u.expand_as(like) for u in self.problem.limits.control_set.landmarks().to(like)])
        return _SMALL_SHARE * self.problem.outcome(plans).cost().abs().nan_to_num(0, 0).amin(0)

    def _thoroughly(self, best: RatedPlan) -> RatedPlan:
        """Return the best plan of a wide beam, refined by finer beams around it and by its neighbours."""
        is_gaining = torch.tensor(True)
        for _ in range(max(_CYCLE_STEPS // self.problem.steps, 1)):
            found = best.or_better(self._polished(self._beam(best, _WIDE_STEPS)))
            for radius in _RADII:
                found = found.or_better(self.best_of(self._beam(found, _WIDE_STEPS / len(_RADII), radius)))
            found = best.or_better(self._refined(found, _MOST_ROUNDS), is_gaining)
            best, is_gaining = found, found.merit.beats(best.merit, _CLEAR_GAIN)
            if not is_gaining.any():
                break
        return best

    def _refined(self, best: RatedPlan, rounds: int) -> RatedPlan:
        """Return the plan after a local search, and then a polish where that search has moved it."""
        found = self.locally(best, rounds)
        has_moved = found.merit.beats(best.merit, _LEAST_GAIN)
        return found.or_better(self._polished(found.plan[None]), has_moved) if has_moved.any() else found

    def allowed(self, plans: Rows) -> Rows:
        """Return the plans, rounded into the hard limits where no descent has seen to those."""
        problem = self.problem
        is_allowed = is_differentiable(problem) or problem.keeps_hard_limits(plans).all()
        return plans if is_allowed else problem.rounded(plans)

    def _neighbour(self, best: RatedPlan, count: int = _NEIGHBOURS) -> RatedPlan:
        most = _MOST_STEPS_AT_ONCE // (best.merit.cost.numel() * self.problem.steps)
        return best_neighbour(self.problem, best, min(max(most, _FEWEST_NEIGHBOURS), count), self.rng)

    def _beam(self, best: RatedPlan, steps: float, radius: float | None = None) -> Rows:
        """Return the plans of a beam that takes about so many steps of the model for each problem of the batch."""
        problem, candidates = self.problem, Candidates(self.problem.limits, best.plan, self.rng)
        lanes = steps / problem.steps * min(1, _FULL_BATCH / best.merit.cost.numel())
        width = min(max(int(lanes / candidates.count), _NARROWEST), _WIDEST)
        keeps_margin = (best.merit.steps_from_breach == 0) | (radius is None)
        plans = beam_search(problem, best.plan, candidates, width, keeps_margin, radius)
        return plans.where(may_play(problem, plans)[..., None, None], best.plan)

    def _polished(self, plans: Rows) -> RatedPlan:
        """Return the best of the plans, and of where the gradient leads from each."""
        if not is_differentiable(self.problem):
            return self.best_of(plans)
        polished = self.polish(plans)
        if self.problem.limits.change:  # a descent keeps it only as closely as it has converged
            polished = polished.where(may_play(self.problem, polished)[..., None, None], plans)
        return self.best_of(torch.cat([plans, polished]))
