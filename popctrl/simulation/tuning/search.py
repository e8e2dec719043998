"""The search for a rule's parameters: an evolution strategy on some draws, and a validation on others.

The best of many candidates keeps the limits more often on the draws that chose it than on others. So it counts as
keeping them only if it does so on the validation draws too. If those disagree, the search goes on with its limits moved
by as much as the two sets of draws differed. Between a candidate that passes and a cheaper one that fails, it
interpolates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.randomness import sobol_points, stream
from popctrl.policies.rule.ranges import Range
from popctrl.simulation.tuning.scenario import SEARCH_SEED
from popctrl.simulation.tuning.trials import Candidate, Trials
from popctrl.solvers.evolution import PARENTS, evolved

Places = Float[Tensor, "candidates p"]  # in the unit cube
CONFIDENCE = 0.95  # with which the validation must show that the risk is kept
_ROUNDS, _MOST_ROUNDS = 3, 6  # of validation. The later ones are played only while no candidate has passed
_TIGHTENING = 0.02  # of a limit's size, for each validation that has failed
_INTERPOLATIONS, _SHORT_OF_THE_LIMIT = 2, 0.9
NEAR, _POLLS = 0.02, 6  # the last moves of a phase, as a share of a range, and how often they are tried
_COST_ROUNDING = 1e-12


@dataclass(frozen=True)
class Effort:
    """The size of one phase of the search. The numbers of scanned points and of generations are for each parameter."""

    scanned: int
    generations: int
    offspring: int
    smallest_move: float


_WITHOUT_CHANCE, _COARSE, _FINE = Effort(256, 8, 96, 1e-3), Effort(32, 4, 16, 0.03), Effort(0, 4, 12, 0.03)
_AFTER_VALIDATION = Effort(0, 1, 12, 0.03)
_MOST_SCANNED, _MOST_GENERATIONS = 512, 48


def allowed_share(risk: float, draws: int) -> float:
    """Return the greatest share of so many draws that may break a limit, if they are to show that `risk` is kept.

    That is the exact binomial test, as in the bound of Clopper and Pearson.

    >>> allowed_share(0.05, 1000)
    0.038
    """
    from scipy.special import bdtr

    return max(int((bdtr(range(draws + 1), draws, risk) <= 1 - CONFIDENCE).sum()) - 1, 0) / draws


class Search:
    """Finds the candidate of the least mean cost among those that break the limits in at most the `allowed` share."""

    def __init__(self, ranges: Mapping[str, Range], given: Mapping[str, float], allowed: float) -> None:
        self._ranges, self._allowed = list(ranges.values()), allowed
        self._start = [each.place(given[name]) if name in given else 0.5 for name, each in ranges.items()]
        self._rng, self._tightening = stream(SEARCH_SEED, "search"), 0.0
        self._scan = sobol_points(_MOST_SCANNED, len(ranges))

    def without_chance(self, trials: Trials) -> Candidate:
        """Return the best candidate of a problem in which nothing is random."""
        return self._best(trials, [], _WITHOUT_CHANCE)

    def under_chance(self, coarse: Trials, fine: Trials, validation: Trials) -> Candidate:
        """Search on the few draws of `coarse`, go on with those of `fine`, and return the best that is validated."""
        self._best(coarse, [], _COARSE)
        best = self._best(fine, self._ranked(coarse, list(coarse.outcomes))[:PARENTS], _FINE)
        for attempt in range(1, _MOST_ROUNDS + 1):
            (searched,), (validated,) = fine([best]), validation([best])
            excess, (passed, failed) = validated.excess_beyond(self._allowed), self._verdicts(validation)
            if not abs(excess) < torch.inf or (passed and (failed or attempt >= _ROUNDS)) or attempt == _MOST_ROUNDS:
                break
            self._tightening = excess - searched.excess_beyond(self._allowed) + _TIGHTENING * len(failed)
            starts = self._ranked(coarse, list(coarse.outcomes))[: PARENTS // 2]
            if (best := self._best(fine, starts, _AFTER_VALIDATION)) in passed:
                break
        self._tightening = 0.0
        for _ in range(_INTERPOLATIONS):
            validation(self._between_verdicts(validation))
        return self._ranked(validation, list(validation.outcomes))[0]

    def _verdicts(self, validation: Trials) -> tuple[list[Candidate], list[Candidate]]:
        """Return the candidates that have passed the validation, and those that have failed. The best comes first."""
        ranked = self._ranked(validation, list(validation.outcomes))
        passed = [each for each in ranked if validation.outcomes[each].excess_beyond(self._allowed) <= 0]
        return passed, ranked[len(passed) :]

    def _between_verdicts(self, validation: Trials) -> list[Candidate]:
        """Return the candidate that should just pass, on the line from the best that did to a cheaper one that failed.

        That is a step of regula falsi. The list is empty without such a pair.
        """
        (passed, failed), outcomes = self._verdicts(validation), validation.outcomes
        cheaper = [each for each in failed if passed and outcomes[each].cost < outcomes[passed[0]].cost]
        if not cheaper:
            return []
        slack, excess = (outcomes[each].excess_beyond(self._allowed) for each in (passed[0], cheaper[0]))
        safe, unsafe = self._places([passed[0], cheaper[0]])
        return self._candidates(safe.lerp(unsafe, _SHORT_OF_THE_LIMIT * slack / (slack - excess)).unsqueeze(0))

    def _best(self, trials: Trials, starts: Sequence[Candidate], effort: Effort) -> Candidate:
        """Return the best candidate after a phase. It begins from the `starts`, and all that `trials` has played."""
        size = len(self._ranges)
        scanned = [self._scan.new_tensor([self._start]), self._scan[: effort.scanned * size]] if effort.scanned else []
        first = torch.cat([*scanned, self._places([*starts, *trials.outcomes])])
        generations = min(effort.generations * size, _MOST_GENERATIONS)
        best_of = partial(self._best_of, trials)
        best = evolved(best_of, first, self._scan, self._rng, generations, effort.offspring, effort.smallest_move)[:1]
        moves = NEAR * torch.eye(size, dtype=best.dtype)
        for _ in range(_POLLS):  # a compass search, as random moves often miss a step along one axis
            if (polled := best_of(torch.cat([best, best + moves, best - moves]))[:1]).equal(best):
                break
            best = polled
        return self._amid_its_equals(trials)

    def _amid_its_equals(self, trials: Trials) -> Candidate:
        """Return the best candidate. Among equally good ones that is the most central, which has most room to spare."""
        ranked = self._ranked(trials, list(trials.outcomes))
        breach, cost = self._score(trials, ranked[0])
        limit = breach, cost + _COST_ROUNDING * abs(cost)
        equals = [candidate for candidate in ranked if self._score(trials, candidate) <= limit]
        places = self._places(equals)
        return equals[int((places - places.median(0).values).norm(dim=-1).argmin())]

    def _best_of(self, trials: Trials, places: Places) -> Places:
        return self._places(self._ranked(trials, self._candidates(places))[:PARENTS])

    def _candidates(self, places: Places) -> list[Candidate]:
        return list(dict.fromkeys(tuple(map(Range.value, self._ranges, row)) for row in places.tolist()))

    def _ranked(self, trials: Trials, candidates: Sequence[Candidate]) -> list[Candidate]:
        trials(candidates)
        return sorted(candidates, key=partial(self._score, trials))

    def _score(self, trials: Trials, candidate: Candidate) -> tuple[float, float]:
        """Return by how much a candidate that has been played breaks the limits, or 0, and then its mean cost."""
        outcome = trials.outcomes[candidate]
        return max(outcome.excess_beyond(self._allowed) + self._tightening, 0), outcome.cost

    def _places(self, candidates: Sequence[Candidate]) -> Places:
        places = [list(map(Range.place, self._ranges, candidate)) for candidate in candidates]
        return self._scan.new_tensor(places).reshape(-1, len(self._ranges))
