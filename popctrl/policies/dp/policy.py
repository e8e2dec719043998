"""The policy that plays the solution of dynamic programming."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.clock import DecisionClock
from popctrl.constraints.limits import Limits
from popctrl.core import validate
from popctrl.core.components import class_of, within
from popctrl.core.copying import copy_of
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import note, warn
from popctrl.core.report_section import ReportSection
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import CostLike, Ending, as_cost
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.disturbances.base import Disturbance, NoDisturbance, ShockLaw, law_of, may_have_law
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy
from popctrl.policies.dp import requirements
from popctrl.policies.dp.coordinates import States
from popctrl.policies.dp.prediction import Prediction, predicted
from popctrl.policies.dp.refinement import Ranges
from popctrl.policies.dp.report import section
from popctrl.policies.dp.specification import Specification


class DynamicProgramming(Policy):
    """The policy of least expected cost, by backward induction on a grid of up to three free states.

    It solves at its first decision, and finds the grid's ranges itself. A simplex of d shares has d - 1 free states.
    A budget and a peak cost count as one more each. It takes the mean over the model's noise, over independent shocks
    and over a small population. It is told their laws and the cost's expectation, and never a run's draws.

    Args:
        horizon: the steps of the run. It refuses to act beyond them.
        nominal_cost: the cost, which it is told in advance.
        limits: it keeps bounds, levels, holds and a budget. It keeps limits on states if nothing is random.
        disturbance: the source of the shocks. Only its `shock_law` is read. One that has none gets a warning.
        population: the number of individuals. One that is too large to list is taken as infinite, with a warning.
        resolution: multiplies the nodes on each axis of the grids of states and controls.
        ranges: `[low, high]` for named states off the simplex, in the place of the ranges that it finds.

    Examples:
        >>> from popctrl import Equations, FormulaCost, Scenario, simulate
        >>> model = Equations({"x": 1}, controls={"u": [-1, 1]}, next={"x": "x + u"}, on_simplex=False)
        >>> cost = FormulaCost(model, "x^2 + u^2")
        >>> policy = DynamicProgramming(model, 2, cost, resolution=0.2)
        >>> round(simulate(Scenario(model, cost, 2), policy).total_cost, 3), round(policy.predicted_cost, 3)
        (1.5, 1.5)
    """

    control: Control  # of the last decision
    memory: Float[Tensor, "*batch more"]  # the budget left, if there is one, and the greatest value of each peak cost
    solved_from: Float[Tensor, "starts state"]  # the distinct states of the first decision, with their memory
    first_decision: Tensor  # its step, or 0 before it
    path: Float[Tensor, "decisions state"]  # of the first replicate, for the report
    played: Float[Tensor, "decisions m"]  # its controls
    going: Tensor  # the replicates that have not stopped
    counts: Tensor  # of the decisions in all replicates, and of those beyond the grid
    _live_settings = ("dynamics", "resolution")

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        nominal_cost: CostLike,
        limits: Limits | None = None,
        disturbance: Disturbance | Mapping[str, Any] | None = None,
        population: int | None = None,
        resolution: float = 1.0,
        ranges: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics, self.horizon = dynamics, validate.integer("horizon", horizon)
        self.nominal_cost = as_cost("nominal_cost", nominal_cost, dynamics, horizon)
        self.limits = limits or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self.shocks = _law(disturbance, dynamics, horizon)
        self.is_told_of_shocks = disturbance is not None
        self.population = None if population is None else validate.population(population)
        if self.population is not None and not dynamics.on_simplex:
            raise SettingError("population", "is for a model of shares. This one's states are on R^n; leave it null.")
        self.resolution = validate.number("resolution", resolution, 0.01, 100)
        self.ranges = _checked_ranges(dynamics, ranges)
        self._endings = tuple(self.nominal_cost.endings())
        self._prediction: Prediction | None = None
        requirements.require_fair(self.nominal_cost)
        self._specification().require_solvable()

    def _specification(self) -> Specification:
        ranges: Ranges = {self.dynamics.state_names.index(name): ends for name, ends in self.ranges.items()}
        dynamics, cost, endings = self.dynamics, self.nominal_cost, self._endings
        if (x := self.first_state) is not None and not (x.dtype == torch.float64 and x.is_cpu):  # it solves in NumPy
            dynamics, cost = copy_of(dynamics).to("cpu", torch.float64), copy_of(cost).to("cpu", torch.float64)
            endings = tuple(cost.endings()) if endings == tuple(self.nominal_cost.endings()) else endings
        given = dynamics, self.horizon, cost, endings, self.limits, self.shocks
        return Specification(*given, self.population, self.resolution, ranges)

    @property
    def predicted_cost(self) -> float:
        """The expected cost from the first decision on, by the policy's own model."""
        return self._solved().cost

    @property
    def grid_error(self) -> float:
        """How far `predicted_cost` lies from that of a grid with half as many nodes on each axis and of the noise."""
        return self._solved().error

    @property
    def simulated_cost(self) -> tuple[float, float] | None:
        """The mean cost of runs on its own model and draws, and half the width of its 95% interval, under chance."""
        runs = self._solved().simulated
        return None if runs is None or not math.isfinite(runs.mean) else (runs.mean, runs.half_width)

    def _solved(self) -> Prediction:
        """Return the solution. A checkpoint holds only where it began, as solving again gives the same."""
        if self.first_state is None or not self.first_decision:
            raise PopctrlError("Dynamic programming solves at its first decision. Call act(x), or simulate, first.")
        if self._prediction is None:
            self._prediction = predicted(self._specification(), int(self.first_decision), _array(self.solved_from))
        return self._prediction

    def announce(self, endings: Sequence[Ending]) -> None:
        self._endings = tuple(endings or self.nominal_cost.endings())

    def plans_for_endings(self) -> bool:
        return True

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        return [] if limits is self.limits else super().unmet_limits(limits, horizon)

    def inform(self, estimate: Estimate) -> None:
        if not self.clock.steps_seen:
            note(
                "Dynamic programming takes the estimated state for the true one, and keeps its model's own parameters. "
                "Its predicted cost is that of a policy which sees the state."
            )

    def reset(self, x: State) -> None:
        super().reset(x)
        peaks = [-math.inf for ending in self._endings if ending.peak is not None]
        memory = x.new_tensor(([] if self.limits.budget is None else [self.limits.budget]) + peaks, dtype=torch.float64)
        no_states = memory.new_empty(0, x.shape[-1] + len(memory))
        self.register_buffer("memory", memory.repeat(*x.shape[:-1], 1))
        self.register_buffer("control", x.new_zeros(*x.shape[:-1], len(self.dynamics.control_names)))
        self.register_buffer("solved_from", no_states)
        self.register_buffer("first_decision", torch.tensor(0))
        self.register_buffer("path", no_states.clone())
        self.register_buffer("played", x.new_empty(0, len(self.dynamics.control_names)))
        self.register_buffer("going", torch.ones_like(x[..., 0], dtype=torch.bool))
        self.register_buffer("counts", torch.zeros(2, dtype=torch.long))
        self.clock, self._prediction = DecisionClock(self.limits.hold), None

    def forward(self, x: State) -> Control:
        step = self.clock.steps_seen + 1
        if step > self.horizon:
            raise PopctrlError(f"The horizon of dynamic programming, {self.horizon} steps, is over. Give a longer one.")
        if not self.clock.is_holding:
            exact = self._in_this_run("x", x).double()
            if self.dynamics.on_simplex and x.dtype != torch.float64:  # they sum to 1 only in their own precision
                exact = exact / exact.sum(-1, keepdim=True)
            states = torch.cat([exact, self.memory.double()], -1)
            states = states.reshape(-1, states.shape[-1])
            if not self.first_decision:
                self.solved_from, self.first_decision = states.unique(dim=0), torch.tensor(step)
            decision = (step - int(self.first_decision)) // self.limits.hold
            going = self.going.flatten()
            controls, beyond = self._solved().decide(decision, _array(states[going]))
            self.control = self.control.clone()
            self.control.view(len(states), -1)[going] = torch.from_numpy(controls).to(self.control)
            self.counts = self.counts + torch.tensor([len(controls), beyond])
            self.path = torch.cat([self.path[:decision], states[:1][going[:1]]])
            self.played = torch.cat([self.played[:decision], self.control.view(len(states), -1)[:1][going[:1]]])
        self.clock.decide()
        return self.control.clone()

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step, number = self._checked_step(step), self.clock.steps_seen + 1
        if self.memory.shape[-1]:
            self.memory = self._remembered(number, step)
        if step.stopped is not None:
            self.going = ~step.stopped
        self.clock.tick()

    def _remembered(self, number: int, step: Step) -> Float[Tensor, "*batch more"]:
        """Return the memory after this step. The steps of a record spend from the budget, but make no peak."""
        budget, peaks = self.memory.tensor_split([int(self.limits.budget is not None)], -1)
        budget = (budget - self.limits.spending(step.control).unsqueeze(-1)).clamp(min=0)
        if peaks.shape[-1] and not step.replayed:
            costs = TerminalAndPeakCosts(self._endings, self.dynamics, number, 1)
            peaks = peaks.maximum(costs.peaks_at(step.state.unsqueeze(-2), step.control.unsqueeze(-2)).squeeze(-2))
        return torch.cat([budget, peaks], -1)

    def report_sections(self) -> Sequence[ReportSection]:
        if self.first_state is None or not self.first_decision:
            return ()
        decisions, beyond = self.counts.tolist()
        if len(self.solved_from) == 1:
            self._solved().check_against(_array(self.path), _array(self.played))
        return [section(self._solved(), _array(self.path), beyond / decisions)]

    def __getstate__(self) -> dict[str, Any]:
        """Leave the solution out of a pickle or a copy, as it is large and holds this very model."""
        return super().__getstate__() | {"_prediction": None}


def _array(states: Tensor) -> States:
    return states.detach().to("cpu", torch.float64).numpy()


def _law(disturbance: Disturbance | Mapping[str, Any] | None, dynamics: Dynamics, horizon: int) -> ShockLaw | None:
    """Return the law of the shocks, or None if there are none to expect. A config is built only if it may have one."""
    if disturbance is None:
        return None
    with under("disturbance"):
        kind = class_of(disturbance, Disturbance) if isinstance(disturbance, Mapping) else type(disturbance)
    if not issubclass(kind, Disturbance):
        raise SettingError("disturbance", f"got {disturbance!r}; give a popctrl.Disturbance.")
    law = None
    if may_have_law(kind):
        law = law_of(within("disturbance", disturbance, Disturbance, dynamics=dynamics, horizon=horizon), dynamics)
    if law is None and kind is not NoDisturbance:
        warn(
            f"dynamic programming plans as if there were no shocks, as those of {kind.__name__} do not follow one law "
            "at every step. It reacts to each once it has come, and its predicted cost leaves them out."
        )
    return None if law is None or not (law.gamma * law.chances).any() else law


def _checked_ranges(dynamics: Dynamics, ranges: Mapping[str, Sequence[float]] | None) -> dict[str, tuple[float, float]]:
    found = {}
    for name, ends in validate.mapping("ranges", ranges).items():
        key = f"ranges.{validate.choice('ranges', name, dynamics.state_names)}"
        if dynamics.on_simplex:
            raise SettingError("ranges", "is for states off the simplex. A grid of shares covers the whole simplex.")
        if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
            raise SettingError(key, f"got {ends!r}; give [low,high].")
        low = validate.number(key, ends[0])
        found[name] = low, validate.number(key, ends[1], low, open_low=True)
    return found
