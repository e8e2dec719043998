"""What a run learns of the gradient searches within a policy: how they ended, and whether the cost suits them."""

from popctrl.core.notes import warn
from popctrl.core.overrides import is_overridden
from popctrl.core.search_status import SearchStatus, worst
from popctrl.core.shapes import States
from popctrl.costs.base import Cost
from popctrl.costs.jumps import gradient_gap
from popctrl.policies.base import Policy
from popctrl.policies.best_response import BestResponse
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.mpc.planner import Planner
from popctrl.simulation.checks.unbounded import runs_away
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


class Searches:
    """The planners, best responses and GPCs within a policy, behind any wrappers and guards."""

    def __init__(self, policy: Policy) -> None:
        parts = list(policy.modules())
        self._solving = [part for part in parts if isinstance(part, Planner | BestResponse)]
        self._is_learning = any(map(_descends_the_cost, parts))

    def status(self, before: str | None) -> str | None:
        """Return the worst way in which a search has ended so far. `before` is that of a run that was resumed."""
        found = worst([before, *(part.search_status for part in self._solving)])
        return found and found.value  # a checkpoint holds only plain data

    def final_status(self, before: str | None, scenario: Scenario, run: Trajectory) -> str | None:
        """Return `status`, after tests of whether the costs that were searched have a minimum and a gradient."""
        if (self._solving or self._is_learning) and runs_away(scenario, run.controls):
            return SearchStatus.UNBOUNDED.value
        # A plan that the global search found did not need the gradient.
        descending = [part for part in self._solving if worst([before, part.search_status]) is not SearchStatus.SAMPLED]
        told = [getattr(part, "nominal_cost", None) for part in descending] + [None] * self._is_learning
        lacking = [lacks_gradient(scenario, run.counted_states, cost) for cost in dict.fromkeys(told)]
        return self.status(worst([before, SearchStatus.NO_GRADIENT]) if any(lacking) else before)


def _descends_the_cost(part: object) -> bool:
    """Return whether this is a GPC that follows the cost's own gradient, as a variant with its own need not."""
    if not isinstance(part, DisturbanceAction):
        return False
    return not any(is_overridden(part, name, DisturbanceAction) for name in ("loss", "gradient"))


def lacks_gradient(scenario: Scenario, visited: States, nominal: Cost | None = None) -> bool:
    """Return whether the gradient misses part of the scenario's cost, or of a planner's `nominal` one. If so, warn."""
    cost = scenario.cost if nominal is None else nominal
    weights = scenario.cost_weights[0] if nominal is None else nominal.weights(scenario.horizon, None)
    gap = gradient_gap(cost, weights, scenario.dynamics, scenario.limits.control_set, visited)
    if gap is not None:
        warn(
            f"{gap}. A search or a GPC here followed the gradient, and may have ended where it began. Smooth a "
            "threshold, as sigmoid(100 * (I - 0.3)) does I > 0.3, or make it a limits.ceiling; keep a cost in torch."
        )
    return gap is not None
