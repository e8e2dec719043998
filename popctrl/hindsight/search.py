"""The best fixed policy of each class, found in hindsight on a run's own costs and shocks."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import torch

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import muted, warn
from popctrl.core.progress_display import shown_as
from popctrl.core.randomness import seeded, stream
from popctrl.core.search_status import SearchStatus
from popctrl.core.shapes import Controls, Rows, States
from popctrl.hindsight.comparator import Comparator, Played, PolicyClass
from popctrl.hindsight.feedback import BestDisturbanceAction, BestLinear
from popctrl.hindsight.open_loop import BestConstant, BestOpenLoop
from popctrl.hindsight.rounded_search import search_rounded
from popctrl.hindsight.sampling import sampled_starts
from popctrl.hindsight.switching import BestSwitching
from popctrl.native.checking import checked, final_answer
from popctrl.policies.base import Policy
from popctrl.rollout.diagnosis import where_not_finite
from popctrl.simulation.checks.preflight import probe_run
from popctrl.simulation.checks.recheck import Recheck
from popctrl.simulation.checks.searches import lacks_gradient
from popctrl.simulation.checks.unbounded import runs_away
from popctrl.simulation.episode import require_possible
from popctrl.simulation.observables import with_observed
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

_OWN_STARTS = 5  # about how many starts a class adds to the random ones


class Hindsight(Mapping[str, Comparator]):
    """The best policy of each class, by name. Settings are checked at once, and a class is searched on first use.

    The built-in classes can be looked up even if they were not asked for, as others begin at their
    optima. While a class is being searched, iteration leaves it out.
    """

    def __init__(
        self, scenario: Scenario, classes: Sequence[str | PolicyClass], starts: int, memory: int, tau: float | None
    ) -> None:
        self.scenario = scenario
        with under("hindsight"):
            self.starts = validate.integer("starts", starts, 0, 1000)
            built_in = [
                BestConstant(scenario),
                BestLinear(scenario, tau),
                BestDisturbanceAction(scenario, memory),
                BestSwitching(scenario),
                BestOpenLoop(scenario),
            ]
        self._families = {family.name: family for family in built_in}
        asked = [self._family(entry) for entry in validate.sequence("comparators", classes)]
        self.names = validate.names("comparators", [family.name for family in asked], 0)
        self._families |= zip(self.names, asked, strict=True)
        needed = max((family.floats_needed(starts + _OWN_STARTS) for family in asked), default=0)
        way_out = "Set comparators=[], or use fewer replicates or a shorter horizon."
        validate.memory("comparators", scenario.replicates * needed, way_out)
        self._found: dict[str, Comparator] = {}
        self._busy: set[str] = set()
        self._played: Played = ()
        self._lacks_gradient: bool | None = None

    def begin_also_from(self, played: Played) -> None:
        """Have each class begin also at those of these runs and policies that lie in it, so that it is never worse."""
        scenario = self.scenario
        shape = scenario.replicates, scenario.horizon, len(scenario.dynamics.control_names)
        for each in validate.sequence("played", played):
            if not (isinstance(each, Policy) or (isinstance(each, Trajectory) and each.controls.shape == shape)):
                raise SettingError("played", "give policies, and trajectories of whole runs on this scenario.")
        self._played = played

    def _family(self, entry: str | PolicyClass) -> PolicyClass:
        if not isinstance(entry, PolicyClass):
            return self._families[validate.choice("comparators", entry, self._families)]
        if entry.scenario is not self.scenario:
            raise SettingError("comparators", f"{entry.name} was made for another scenario.")
        return entry

    @property
    def has_constant(self) -> bool:
        """Whether the built-in class of constant controls is among those that were asked for."""
        return "constant" in self.names and type(self._families["constant"]) is BestConstant

    def restore(self, found: Mapping[str, Comparator]) -> None:
        """Take the comparators that a stopped run had found, so that they are not searched again."""
        self._found |= found

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._families if name in self.names and name not in self._busy)

    def __len__(self) -> int:
        return len(set(self.names) - self._busy)

    def __getitem__(self, name: str) -> Comparator:
        if name in self._busy:
            raise SettingError("comparators", f"{name} and another class each begin at the other's optimum.")
        if name not in self._found:
            self._busy.add(name)
            try:
                with seeded(self.scenario.seed, f"hindsight {name}"):
                    self._found[name] = self._search(self._families[name])
            finally:
                self._busy.remove(name)
        return self._found[name]

    @checked
    @torch.no_grad()
    def _search(self, family: PolicyClass) -> Comparator:
        began, scenario = time.perf_counter(), self.scenario
        recheck = Recheck(scenario, in_hindsight=True)
        starts = self._starts(family)
        found = search_rounded(family, starts) if family._is_rounded else family.search(starts)  # noqa: SLF001
        best = found.of_best(found.point).unsqueeze(0)
        with final_answer():
            states, controls, final = (part[0] for part in family.play(best))
        stop = scenario.terminal_and_peak.stop(states, final)
        visited, controls = (states, controls) if stop is None else (stop.held(states), stop.held(controls))
        outside = ~scenario.dynamics.control_set.contains(controls) & controls.isfinite().all(-1)
        if outside.any():
            shown = tensors.describe(controls[outside][0], scenario.dynamics.control_names)
            raise SettingError("comparators", f"{family.name} gave a control outside the control set ({shown}).")
        scenario.limits.region(states).require_own(controls)
        recheck.finish(visited, controls)
        require_possible(scenario, f"the best {family.name} policy in hindsight", states, controls, final)
        costs, seconds = scenario.costs(states, controls), time.perf_counter() - began
        costs = scenario.terminal_and_peak.added_to(costs, states, controls, final)
        status = self._status(family, found.best().worst_status(), visited, controls, can_stop=stop is not None)
        at = None if stop is None else stop.step
        trajectory = Trajectory(states, controls, scenario.gamma, costs, seconds, status.value, stopping_step=at)
        feasible = family.keeps_limits(states, controls, final)
        return Comparator(trajectory, family.reported(best)[0], found.value, feasible, family._parameter_names)  # noqa: SLF001

    def _status(
        self, family: PolicyClass, status: SearchStatus, visited: States, controls: Controls, can_stop: bool
    ) -> SearchStatus:
        """Return how far the best member can be trusted, given the `status` with which its search ended."""
        scenario = self.scenario
        if runs_away(scenario, controls):
            return SearchStatus.UNBOUNDED
        if status is SearchStatus.NOT_FINITE:
            place = where_not_finite(scenario.dynamics, scenario.costs, visited, controls)
            warn(f"the {family.name} search met a gradient that is not finite, so it may have stopped short. {place}")
            return status
        if isinstance(family, BestOpenLoop) and family.searches_globally:
            with muted():  # its search needs no gradient, but then a descent that has converged shows nothing
                return SearchStatus.SAMPLED if lacks_gradient(scenario, visited) else status
        if family._is_derivative_free:  # noqa: SLF001
            return SearchStatus.SAMPLED
        if self._cost_lacks_gradient(visited):
            return SearchStatus.NO_GRADIENT
        has_tried_all = isinstance(family, BestConstant) and scenario.limits.has_levels.all()
        return SearchStatus.SAMPLED if can_stop and not has_tried_all else status  # a descent converges on any plateau

    def _starts(self, family: PolicyClass) -> Rows:
        """Return the class's own starts, the random ones, and the played members that are not among them.

        Under a stopping condition the best of a sampling come last. Plans and rules have searches of their own.
        """
        rng = stream(self.scenario.seed, f"hindsight {family.name}")
        starts = torch.cat([*family.starts(self), *(family.sample(rng) for _ in range(self.starts))])
        for member in family.played_members(self._played):
            if member.shape[1:] == starts.shape[1:] and not (starts == member).flatten(1).all(1).any():
                starts = torch.cat([starts, member.to(starts)])
        samples_itself = isinstance(family, BestOpenLoop) or family._is_derivative_free  # noqa: SLF001
        if self.scenario.terminal_and_peak.can_stop and not samples_itself:
            starts = torch.cat([starts, sampled_starts(family, starts)])
        return starts

    def _cost_lacks_gradient(self, visited: States) -> bool:
        if self._lacks_gradient is None:
            self._lacks_gradient = lacks_gradient(self.scenario, visited)
        return self._lacks_gradient


@shown_as("best_in_hindsight")
def best_in_hindsight(
    scenario: Scenario,
    classes: Sequence[str | PolicyClass] = ("constant", "linear"),
    *,
    starts: int = 3,
    memory: int = 5,
    tau: float | None = None,
    played: Sequence[Trajectory | Policy] = (),
) -> dict[str, Comparator]:
    """Return the best policy found in each class, for each replicate.

    Args:
        classes: each is a `PolicyClass`, or one of "constant", "linear", "disturbance_action", "switching" and
            "open_loop".
        starts: the random points at which each search begins, drawn from the scenario's seed. It also begins at
            the optimum of the classes that it contains.
        memory: the past shocks that "disturbance_action" answers to.
        tau: keeps to the linear policies that mix within so many steps.
        played: runs on this scenario, and policies. Each class also begins at those that lie in it.
    """
    best = Hindsight(scenario, classes, starts, memory, tau)
    probe_run(scenario, in_hindsight=bool(best.names))
    best.begin_also_from(played)
    runs = {
        name: with_observed(scenario.dynamics, best[name].trajectory, f"the best {name} policy") for name in best.names
    }
    return {name: replace(best[name], trajectory=run) for name, run in runs.items()}
