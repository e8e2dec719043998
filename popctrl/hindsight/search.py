"""The best fixed policy of each class, found in hindsight on a run's own costs and shocks."""

import time
from collections.abc import Iterator, Mapping, Sequence

import torch

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError, under
from popctrl.core.randomness import seeded, stream
from popctrl.hindsight.comparator import Comparator, PolicyClass
from popctrl.hindsight.feedback import BestDisturbanceAction, BestLinear
from popctrl.hindsight.open_loop import BestConstant, BestOpenLoop
from popctrl.simulation.preflight import probe_run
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

    def _family(self, entry: str | PolicyClass) -> PolicyClass:
        if not isinstance(entry, PolicyClass):
            return self._families[validate.choice("comparators", entry, self._families)]
        if entry.scenario is not self.scenario:
            raise SettingError("comparators", f"{entry.name} was made for another scenario.")
        return entry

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

    @torch.no_grad()
    def _search(self, family: PolicyClass) -> Comparator:
        began, scenario = time.perf_counter(), self.scenario
        rng = stream(scenario.seed, f"hindsight {family.name}")
        found = family.search(torch.cat([*family.starts(self), *(family.sample(rng) for _ in range(self.starts))]))
        best = found.of_best(found.point).unsqueeze(0)
        states, controls, final = (part[0] for part in family.play(best))
        outside = ~scenario.dynamics.control_set.contains(controls) & controls.isfinite().all(-1)
        if outside.any():
            shown = tensors.describe(controls[outside][0], scenario.dynamics.control_names)
            raise SettingError("comparators", f"{family.name} gave a control outside the control set ({shown}).")
        costs, seconds = scenario.costs(states, controls), time.perf_counter() - began
        costs[:, -1] += scenario.terminal_and_peak(states, controls, final)
        feasible = torch.ones_like(costs[:, 0], dtype=torch.bool)
        for check in scenario.limits.checks(states, controls, final):
            feasible &= ~check.broken().any(-1)
        trajectory = Trajectory(states, controls, scenario.gamma, costs, seconds)
        return Comparator(trajectory, family.reported(best)[0], found.value, feasible)


def best_in_hindsight(
    scenario: Scenario,
    classes: Sequence[str | PolicyClass] = ("constant", "linear"),
    *,
    starts: int = 3,
    memory: int = 5,
    tau: float | None = None,
) -> dict[str, Comparator]:
    """Return the best policy found in each class, for each replicate.

    Args:
        classes: each is a `PolicyClass`, or one of "constant", "linear", "disturbance_action" and "open_loop".
        starts: the random points at which each search begins, drawn from the scenario's seed. It also begins at
            the optimum of the classes that it contains.
        memory: the past shocks that "disturbance_action" answers to.
        tau: keeps to the linear policies that mix within so many steps.
    """
    best = Hindsight(scenario, classes, starts, memory, tau)
    probe_run(scenario, in_hindsight=bool(best.names))
    return {name: best[name] for name in best.names}
