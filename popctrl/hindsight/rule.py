"""The comparator whose members are one rule under all values of its parameters."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import PopctrlError, SettingError, so_many
from popctrl.core.notes import muted, note
from popctrl.core.randomness import sobol_points, stream
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Controls, Scalar, State, States
from popctrl.formulas.formula import Source
from popctrl.hindsight.comparator import Comparator, Played, PolicyClass
from popctrl.hindsight.ranking import breach_and_cost, leading, members_at_once
from popctrl.policies.rule.policy import Rule
from popctrl.simulation.copies import tiled
from popctrl.simulation.loop import online_loop
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.simulation.tuning.failures import FAILURES_IN_A_ROW, results_or_errors
from popctrl.solvers.evolution import PARENTS, evolved
from popctrl.solvers.lbfgs import Solution

Places = Float[Tensor, "starts replicates 1 p"]  # of the parameters within their ranges, from 0 to 1
_SCANNED = 128  # for each parameter, as is the number of generations
_GENERATIONS, _MOST_GENERATIONS = 6, 48
_OFFSPRING, _SMALLEST_MOVE = 48, 1e-3


class BestRule(PolicyClass):
    """A `Rule`, with those values of its parameters that were best in each replicate.

    The arguments are those of `Rule`, and `tune` gives the ranges that are searched. The online loop plays each member,
    in an infinite population. Like every comparator, a member sees the true state. One that reads reports sees only
    those. The result's `parameters` are the values, in the order of `tune`.

    Examples:
        >>> import popctrl
        >>> sir = popctrl.SIR()
        >>> scenario = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 20)
        >>> rules = BestRule(scenario, {"prevention": "where(I > high, 1, 0)"}, tune={"high": [0, 1]})
        >>> popctrl.best_in_hindsight(scenario, [rules])["rule"].parameter_names
        ('high',)
    """

    _searches_levels = _is_derivative_free = True

    def __init__(
        self,
        scenario: Scenario,
        controls: Mapping[str, Source] | None = None,
        parameters: Mapping[str, Source] | None = None,
        tune: Mapping[str, Sequence[Source]] | None = None,
    ) -> None:
        super().__init__(scenario, 1)
        reports = None if scenario.observation_model is None else scenario.observation_model.reports
        rule = Rule(scenario.nominal_dynamics, controls, parameters, scenario.horizon, scenario.limits, reports, tune)
        if not rule.ranges:
            raise SettingError(
                "tune", "is missing. A class of rules needs the range of a parameter, as in tune={high:[0,1]}."
            )
        if reports is not None and rule.formulas.reports and rule.reads_state:
            raise SettingError("controls", "read both states and reports, and a comparator is shown only one of them.")
        self.rule, self._parameter_names = rule.for_trials(), tuple(rule.ranges)
        self._exact: dict[tuple[str, float], float] = {}  # the values at the places of played rules, with all digits
        self._failures: list[str] = []
        self._last_play: tuple[Places, tuple[States, Controls, State]] | None = None

    def starts(self, best: Mapping[str, Comparator]) -> list[Places]:
        """Return the corners at which all parameters are least or greatest, and the values that the rule was given."""
        corners = self._same_in_all(self.like.new_tensor([[0.0], [1.0]]).expand(-1, len(self._parameter_names)))
        return [corners, *self._member(self.rule.given)]

    def sample(self, rng: np.random.Generator) -> Places:
        return self._same_in_all(self.like.new_tensor(rng.random((1, len(self._parameter_names)))))

    def played_members(self, played: Played) -> list[Places]:
        """Return the values of each rule that was played, if it has these parameters within these ranges."""
        sections = [section for run in played if isinstance(run, Trajectory) for section in run.sections]
        return [member for section in sections for member in self._member(section.parameters)]

    def _member(self, values: Mapping[str, float | None]) -> list[Places]:
        places = []
        for name, span in self.rule.ranges.items():
            if (value := values.get(name)) is None or not span.low <= value <= span.high:
                return []
            places.append(span.place(value))
            self._exact[name, places[-1]] = value
        return [self._same_in_all(self.like.new_tensor([places]))]

    def _same_in_all(self, places: Float[Tensor, "starts p"]) -> Places:
        return places[:, None, None].expand(-1, self.scenario.replicates, -1, -1)

    def reported(self, z: Places) -> Float[Tensor, "starts replicates p"]:
        columns = [
            [self._value(name, place) for place in places.flatten().tolist()]
            for name, places in zip(self._parameter_names, z.unbind(-1), strict=True)
        ]
        return z.new_tensor(columns).T.reshape(*z.shape[:2], -1)

    def _value(self, name: str, place: float) -> float:
        """Return a parameter's value at this place. A place within the range is not rounded to one of its ends."""
        inner = min(max(place, _SMALLEST_MOVE), 1 - _SMALLEST_MOVE) if 0 < place < 1 else place
        return self._exact.get((name, place), self.rule.ranges[name].value(inner))

    def play(self, z: Places) -> tuple[States, Controls, State]:
        if self._last_play is None or self._last_play[0] is not z:  # a ranking asks twice under limits
            trial = tiled(self.scenario, self.scenario.replicates, len(z))
            vars(trial).update(individuals=None, population=None, feedback="full")
            if not self.rule.formulas.reports:
                vars(trial).update(observation_model=None)
            values = self.reported(z).flatten(0, 1).unbind(-1)
            self.rule.try_values(dict(zip(self._parameter_names, values, strict=True)))
            with muted():
                run = online_loop(trial, self.rule)
            states, controls, final = (
                part.unflatten(0, z.shape[:2]) for part in (run.states, run.controls, trial.state_after(run))
            )
            self._last_play = z, (states, controls, final)
        return self._last_play[1]

    def search(self, starts: Places) -> Solution:
        """Scan the ranges, and refine the best members by an evolution strategy. All replicates share its moves."""
        size, self._failures, self._last_play = len(self._parameter_names), [], None
        points = sobol_points(_SCANNED * size, size, starts.dtype)
        scan, rng = self._same_in_all(points.to(starts)), stream(self.scenario.seed, f"sampling {self.name}")
        generations = min(_GENERATIONS * size, _MOST_GENERATIONS)
        best = evolved(self._best_of, torch.cat([starts, scan]), scan, rng, generations, _OFFSPRING, _SMALLEST_MOVE)[:1]
        cost = self._scores(best)[1]
        if self._failures:
            left_out = f"left out {so_many(len(self._failures), 'candidate')} that ended in an error"
            note(f"The search for the best {self.name} {left_out}. In the first, {self._failures[0]}")
        self._last_play = None
        return Solution.without_descent(best, cost, SearchStatus.SAMPLED)

    def _best_of(self, z: Places) -> Places:
        """Return the best members. A move beyond a range is reflected, as a rule often fails right on the edge."""
        z = z.where((z >= 0) & (z <= 1), 1 - (z % 2 - 1).abs())
        breach, cost = map(torch.cat, zip(*map(self._scores, z.split(members_at_once(self))), strict=True))
        return leading(z, breach, cost, PARENTS)

    def _scores(self, z: Places) -> tuple[Scalar, Scalar]:
        """Return each member's breach of the limits and its cost. Both are infinite if its run ends in an error."""
        scores = []
        for part, result in results_or_errors(partial(breach_and_cost, self), z):
            if isinstance(result, PopctrlError):
                self._record_failure(result)
                result = (worst := torch.full_like(part[..., 0, 0], torch.inf)), worst
            scores.append(result)
        breach, cost = map(torch.cat, zip(*scores, strict=True))
        return breach, cost

    def _record_failure(self, error: PopctrlError) -> None:
        """Keep the message of a member whose run has ended in an error. Give up if all the first ones do."""
        self._failures.append(str(error))
        if self._last_play is None and len(self._failures) == FAILURES_IN_A_ROW:
            problem = f"no run of the class {self.name} succeeds. In the first, {self._failures[0]}"
            raise SettingError("comparators", problem)

    def floats_needed(self, starts: int) -> int:
        return starts * self.scenario.floats_needed() // self.scenario.replicates
