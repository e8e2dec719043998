"""The closed-loop runs of a rule under many values of its parameters, all on the same draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.constraints.stopping import checks_until
from popctrl.core.copying import copy_of
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import muted
from popctrl.core.randomness import seeded
from popctrl.core.shapes import State
from popctrl.estimators.base import Estimator
from popctrl.policies.base import Policy
from popctrl.policies.estimated import Estimated
from popctrl.policies.rule.policy import Rule
from popctrl.policies.rule.words import in_words
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.tuning.failures import FAILURES_IN_A_ROW, results_or_errors
from popctrl.simulation.tuning.scenario import TuningScenario

Candidate = tuple[float, ...]  # a value for each tuned parameter
Play = Callable[[Scenario, Policy], Trajectory]  # the online loop
_FLOATS_AT_ONCE = 2**23


@dataclass(frozen=True)
class Outcome:
    """What became of one candidate in each draw.

    Attributes:
        excess: how far the run went beyond its worst limit on states, less the margin, relative to that limit's size.
            It is negative where the run kept clear of them all, and minus infinity without such limits.
        breaks: whether the run broke such a limit itself.
    """

    costs: Float[Tensor, " draws"]
    excess: Float[Tensor, " draws"]
    breaks: Bool[Tensor, " draws"]

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    def excess_beyond(self, allowed: float) -> float:
        """Return the greatest excess that is left when the worst draws, this share of them, are set aside."""
        return float(self.excess.sort(descending=True).values[int(allowed * len(self.excess) + 1e-9)])


class Trials:
    """Plays candidates on the first `draws` replicates of the `scenario`, and remembers their outcomes.

    Args:
        estimator: the one that stands in front of the rule, if the rule reads its estimates.

    Attributes:
        failures: the message of each candidate whose run has ended in an error. Its cost and excess are infinite.
    """

    def __init__(
        self, scenario: TuningScenario, draws: int, rule: Rule, estimator: Estimator | None, play: Play
    ) -> None:
        self.draws, self.outcomes = draws, dict[Candidate, Outcome]()
        self.failures: dict[Candidate, str] = {}
        self._scenario, self._names, self._play = scenario, list(rule.ranges), play
        self._rule = rule.for_trials()
        self._policy = self._rule if estimator is None else Estimated(self._rule, copy_of(estimator))
        per_run = scenario.floats_needed() // scenario.replicates + self._policy.floats_needed(scenario.horizon)
        self._at_once = max(_FLOATS_AT_ONCE // (draws * per_run), 1)

    def __call__(self, candidates: Sequence[Candidate]) -> list[Outcome]:
        new = [each for each in dict.fromkeys(candidates) if each not in self.outcomes]
        for first in range(0, len(new), self._at_once):
            for part, result in results_or_errors(self._played, new[first : first + self._at_once]):
                if isinstance(result, PopctrlError):
                    self._record_failure(part[0], result)
                else:
                    self.outcomes.update(zip(part, result, strict=True))
        return [self.outcomes[each] for each in candidates]

    def _played(self, candidates: Sequence[Candidate]) -> list[Outcome]:
        trial = self._scenario.tiled(self.draws, len(candidates))
        values = torch.tensor(candidates, dtype=torch.float64).repeat_interleave(self.draws, 0)
        self._rule.try_values(dict(zip(self._names, values.unbind(-1), strict=True)))
        with muted(), seeded(trial.seed, "tuning"):
            run = self._play(trial, self._policy)
            final = trial.state_after(run) if trial.limits.final else None
        parts = run.costs.sum(-1), _excess(trial.limits, run, final), _breaks(trial.limits, run, final)
        return [Outcome(*each) for each in zip(*(part.split(self.draws) for part in parts), strict=True)]

    def _record_failure(self, candidate: Candidate, error: PopctrlError) -> None:
        """Rank a candidate whose run ends in an error below all others. Give up if all the first ones do."""
        shown = in_words(dict(zip(self._names, candidate, strict=True)))
        self.failures[candidate] = f"With {shown}: {error}"
        worst = torch.full((self.draws,), torch.inf, dtype=torch.float64)
        self.outcomes[candidate] = Outcome(worst, worst, worst > 0)
        if len(self.failures) == len(self.outcomes) == FAILURES_IN_A_ROW:
            raise self.refusal(next(iter(self.failures)))

    def refusal(self, candidate: Candidate) -> SettingError:
        return SettingError("policy.tune", f"found no values under which the runs succeed. {self.failures[candidate]}")


def _excess(limits: Limits, run: Trajectory, final: State | None) -> Float[Tensor, " runs"]:
    found = [torch.full_like(run.costs[:, 0], -torch.inf)]
    if limits.state_bounds:
        found += (limits.state_bounds.relative_excess(run.counted_states).amax(-2) + limits.margin).unbind(-1)
    for check in limits.checks(run.states[:, :1], run.controls[:, :1], final) if final is not None else ():
        if check.limit.startswith("final."):
            beyond = check.sign * (check.values[:, 0] - check.bound) - check.slack
            found.append(beyond / limits.unit(check.limit.removeprefix("final."), check.bound))
    return torch.stack(found).nan_to_num(torch.inf, torch.inf, -torch.inf).amax(0)


def _breaks(limits: Limits, run: Trajectory, final: State | None) -> Bool[Tensor, " runs"]:
    broken = torch.zeros_like(run.costs[:, 0], dtype=torch.bool)
    for check in checks_until(run.stop, limits, run.states, run.controls, final):
        if check.limit.startswith(ON_STATES):
            broken |= check.broken().any(-1)
    return broken
