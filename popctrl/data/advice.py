"""The next control, given the history so far."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.shapes import State
from popctrl.costs.base import Cost
from popctrl.costs.closing import Closing
from popctrl.data.observed import ObservedDisturbance
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import Reports
from popctrl.optimizers.limits import Limits
from popctrl.policies.base import Policy
from popctrl.policies.fixed import ConstantPolicy, ReplayPolicy
from popctrl.policies.planner import Planner
from popctrl.simulation.loop import Observer, simulate
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


@dataclass(frozen=True)
class Advice:
    """A model's projection, with no further shocks. Both courses begin at the last row of the record."""

    history: Trajectory
    projection: Trajectory
    doing_nothing: Trajectory
    final_state: State | None = None  # after the last step of each course
    final_state_doing_nothing: State | None = None

    @property
    def control(self) -> Float[Tensor, " m"]:
        """The control to apply now."""
        return self.projection.controls[0, 0]


def advise(
    dynamics: Dynamics,
    records: Records,
    cost: Cost,
    horizon: int,
    *,
    policy: Callable[[int], Policy] | None = None,
    limits: Limits | None = None,
    growing: bool = False,
    seed: int = 0,
    observers: Sequence[Observer] = (),
    observation: Reports | None = None,
) -> Advice:
    """Let a policy watch the record, with the controls that were really applied, then run on for `horizon` steps.

    `policy` makes the policy from the length of the whole run, history included; the default is the
    planner, told the cost and under `limits`. A budget counts the effort in the record too. Held
    periods begin now, and a peak cost counts from now.
    """
    past = len(records.times) - 1
    steps = past + validate.integer("horizon", horizon)
    shocks = ObservedDisturbance(dynamics, records, growing, observation)
    scenario = Scenario(
        dynamics, cost, steps, initial_state=shocks.states[0], disturbance=shocks, seed=seed, limits=limits
    )
    adviser = Planner(dynamics, steps, nominal_cost=cost, limits=limits) if policy is None else policy(steps)
    advised = simulate(scenario, ReplayPolicy(records.controls[:past], adviser), observers)
    idle = simulate(scenario, ReplayPolicy(records.controls[:past], ConstantPolicy(dynamics, "idle")))
    (projection, final), (doing_nothing, idle_final) = (_from_now(scenario, run, past) for run in (advised, idle))
    return Advice(advised[:past], projection, doing_nothing, final, idle_final)


@torch.no_grad()
def _from_now(scenario: Scenario, run: Trajectory, past: int) -> tuple[Trajectory, State]:
    """The steps after the record, without a peak that lies in it, and the state after them."""
    ahead, final = run[past:], scenario.state_after(run)
    closing = Closing(scenario.endings, scenario.dynamics, past + 1, ahead.steps)
    costs = ahead.costs.clone()
    costs[:, -1] += closing(ahead.states, ahead.controls, final) - scenario.closing(run.states, run.controls, final)
    return replace(ahead, costs=costs), final
