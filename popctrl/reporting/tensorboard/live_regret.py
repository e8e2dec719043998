"""The curve that TensorBoard shows of each policy's regret on the steps so far, while it plays."""

from collections.abc import Mapping
from dataclasses import dataclass

from popctrl.constraints.limits import Limits
from popctrl.constraints.stopping import violations_until
from popctrl.core.notes import note
from popctrl.hindsight.prefixes import best_constant_costs, prefix_lengths
from popctrl.reporting.tensorboard.event_files import EventWriter
from popctrl.simulation.observers import BlockObserver, NewSteps
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.storage.results.run import Results

TAG = "regret_so_far/constant"


class LiveRegret:
    """Logs the regret of the first t steps, against the best constant control on those steps, for each policy.

    The scenario is drawn before any policy plays, so the optima are found once, beforehand. No policy sees them.
    """

    def __init__(self, board: EventWriter, scenario: Scenario) -> None:
        self._board, self._scenario = board, scenario
        self._best: dict[int, float] = {}
        self._gap: str | None = None  # why some points are missing

    def prepare(self) -> None:
        """Find the optima. A failure costs only the curve, so that watching a run never stops it."""
        try:
            self._best = best_constant_costs(self._scenario)
        except Exception as error:  # a user's model or cost may raise anything at a control that no policy plays
            self._gap = f"the search failed with {type(error).__name__}: {error}"
            return
        if missing := [t for t in prefix_lengths(self._scenario.horizon) if t not in self._best]:
            self._gap = f"no constant control was found that keeps the limits at a finite cost up to step {missing[0]}."

    def observer(self, name: str) -> BlockObserver:
        return _Curve(self._board, name, self._best, self._scenario.limits)

    def conclude(self, results: Results) -> None:
        """Add each curve's last point, which is the regret that the tables show."""
        for name, totals in results.policies.items():
            if (regret := totals.fair_regret["constant"]) is not None:
                self._board.scalars(name, results.horizon, {TAG: regret})
        if self._gap and "constant" in results.feasible_comparators:
            note(f"TensorBoard's {TAG} lacks points, as {self._gap}")


@dataclass(frozen=True)
class _Curve(BlockObserver):
    """This observer logs one policy's regret. As in the tables, a policy has none once it has broken a limit."""

    board: EventWriter
    name: str
    best: Mapping[int, float]
    limits: Limits

    def after_steps(self, so_far: Trajectory, new: NewSteps) -> None:
        # Once every replicate has stopped, the trajectory is whole, though its later steps were not taken.
        for step in filter(range(new.steps[0], so_far.steps + 1).__contains__, self.best):
            prefix = so_far[:step]
            if not violations_until(prefix.stop, self.limits, prefix.states, prefix.controls):
                self.board.scalars(self.name, step, {TAG: prefix.total_cost - self.best[step]})
