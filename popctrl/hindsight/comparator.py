"""A class of fixed policies that a run is compared with, and the best member that was found in it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.inequalities import Constraints
from popctrl.constraints.stopping import checks_until
from popctrl.core import validate
from popctrl.core.components import Component
from popctrl.core.errors import PopctrlError
from popctrl.core.overrides import is_overridden
from popctrl.core.progress import Stage, during
from popctrl.core.shapes import Controls, Gain, Rows, Scalar, State, States
from popctrl.hindsight.compiled_total import CompiledTotal, Law
from popctrl.hindsight.rounded_play import rounded_controls
from popctrl.policies.base import Policy
from popctrl.rollout.feedback import Actuated
from popctrl.rollout.interface import closed_loop_controls
from popctrl.simulation.rollouts import path_under
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory
from popctrl.solvers.augmented_lagrangian import Multipliers, Outcome, minimize_constrained, violation
from popctrl.solvers.curvature import PAIRS
from popctrl.solvers.lbfgs import Solution, minimize

_ROUNDS, _ROUND_EVALUATIONS = 30, 100
Played = Sequence[Trajectory | Policy]  # whole runs on the scenario, and the policies that made them


@dataclass(frozen=True)
class Comparator:
    """The best policy found in a class. A better one may exist, so regret against it is a lower bound.

    Attributes:
        trajectory: that policy's run on the scenario. Its `search` says how the search ended, in the worst replicate.
        parameters: the control, K, the rows z, or the control sequence, for each replicate.
        start_totals: the total cost at which the search ended, from each of its starts.
        feasible: in which replicates it keeps all the limits. Where it does not, none was found that does, and
            regret means nothing.
        parameter_names: for a rule, the name of each of its `parameters`.
    """

    trajectory: Trajectory
    parameters: Float[Tensor, "replicates ..."]
    start_totals: Float[Tensor, "starts replicates"]
    feasible: Bool[Tensor, " replicates"] | None = None
    parameter_names: tuple[str, ...] = ()

    @property
    def spread(self) -> float:
        """How far the worst start ended above the best, as a mean over replicates."""
        best = self.start_totals.amin(0)
        return float((self.start_totals.where(self.start_totals.isfinite(), best).amax(0) - best).mean())

    def regret(self, trajectory: Trajectory) -> Float[Tensor, "replicates steps"]:
        """Return the cumulative cost of `trajectory`, less this policy's."""
        return (trajectory.costs - self.trajectory.costs).cumsum(1)


def constant_controls(played: Played) -> list[Float[Tensor, "1 replicates m"]]:
    """Return the first control of each run that keeps it to the end, in some replicate at least."""
    runs = (run.controls for run in played if isinstance(run, Trajectory))
    return [controls[None, :, 0] for controls in runs if (controls == controls[:, :1]).flatten(1).all(1).any()]


class PolicyClass(Component):
    """Fixed policies, each given by `rows` controls. A subclass writes `forward`, which spreads them over the run.

    The members z have the shape (starts, replicates, rows, m). Each row keeps the bounds of the
    scenario's limits, and the search keeps the others. If the constructor has an argument named
    `scenario`, `dynamics` or `horizon`, the command line fills it in. Under discrete limits the search descends on the
    controls as they are, and its results are then judged as the online loop would round them.

    Attributes:
        name: what results call it. By default, the class's name in lower case.
        evaluations: the most gradients that the search takes; under further limits or a peak cost, in each round.
    """

    evaluations = 150
    _compiles_total = False  # a search over many rows seldom converges, so other rounding would change its result
    _searches_levels = False  # whether its own search keeps the discrete limits, so that no member is rounded
    _is_derivative_free = False  # whether its own search samples the whole class, and follows no gradient
    _parameter_names: tuple[str, ...] = ()  # of the last axis of `reported`, if the results are to show it
    _is_relaxed = False  # whether members are played without rounding for now, so that they have a gradient

    def __init__(self, scenario: Scenario, rows: int) -> None:
        super().__init__()
        self.scenario, self.rows = scenario, validate.integer("rows", rows)
        self.name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower().removeprefix("best_")
        self.like = scenario.initial_state
        self.region = scenario.limits.region(self.like)
        self._actuated = Actuated(scenario.dynamics)

    def forward(self, z: Rows) -> Controls:
        """Return the control of every step, shaped (starts, replicates, horizon, m)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(z).")

    def gain(self, z: Rows) -> Gain | None:
        """Return K, if the policy adds the feedback `K x_t` to the controls of `forward`."""
        return None

    def starts(self, best: Mapping[str, Comparator]) -> list[Rows]:
        """Return where the search begins, besides random points. Looking up another class in `best` searches it."""
        return [self.constant(best["constant"].parameters.unsqueeze(0))]

    def played_members(self, played: Played) -> list[Rows]:
        """Return those of the played policies that lie in the class, as further starts."""
        return []

    def constant(self, u: Float[Tensor, "starts replicates m"]) -> Rows:
        """Return the members whose rows all equal these controls."""
        return self.encode(u.unsqueeze(-2).expand(-1, -1, self.rows, -1))

    def landmarks(self) -> Rows:
        """Return the constant members at the centre and the corners of the allowed controls."""
        points = self.scenario.limits.control_set.landmarks().to(self.like)
        return self.constant(points.unsqueeze(1).expand(-1, self.scenario.replicates, -1))

    def sample(self, rng: np.random.Generator) -> Rows:
        """Return one random member, the same for all replicates."""
        rows = self.scenario.limits.control_set.sample([self.rows], rng).to(self.like)
        return self.encode(rows.expand(1, len(self.like), -1, -1))

    def encode(self, rows: Rows) -> Rows:
        """Return the member whose rows are these controls."""
        return rows

    def reported(self, z: Rows) -> Float[Tensor, "starts replicates ..."]:
        """Return a member as `Comparator.parameters` shows it."""
        return z

    def search(self, starts: Rows) -> Solution:
        """Search from each start. A value is infinite where another start came nearer to keeping the limits."""
        return self._improved(self.outcome, starts, self.evaluations)

    def _improved(self, outcome_of: Callable[[Rows], Outcome], starts: Rows, evaluations: int) -> Solution:
        margins = self._constraints().margins()
        is_free = not (margins or self.scenario.terminal_and_peak.peak_count)
        wording = "evaluation {done}" + " of at most {total}" * is_free
        with during(Stage("searching", evaluations if is_free else None, wording)) as stage:

            def counted(z: Rows) -> Outcome:
                stage.count()
                return outcome_of(z)

            if not is_free:
                return self._within_limits(counted, starts, evaluations)
            descend = partial(minimize, lambda z: counted(z).total, starts, self.region, evaluations, tolerance=1e-8)
            is_compiled = self._compiles_total and outcome_of == self.outcome
            if is_compiled and (found := self._by_compiled_code(descend, stage)):
                return found
            stage.advance("searching", 0, evaluations)
            return descend()

    def _by_compiled_code(self, descend: Callable[..., Solution], stage: Stage) -> Solution | None:
        """Descend on `CompiledTotal`. Return None if that is not this class's `outcome`, or turns out to differ."""
        scenario = self.scenario
        is_own = any(is_overridden(self, name, PolicyClass) for name in ("outcome", "play"))
        if is_own or scenario.terminal_and_peak or scenario.limits.hold > 1 or self._actuated.allowed is not None:
            return None
        total = CompiledTotal(scenario, self._law)

        def compiled(z: Rows) -> tuple[Scalar, Rows] | None:
            if (evaluated := total(z)) is not None:
                stage.count()
            return evaluated

        found = descend(compiled=compiled)
        if not total.was_used:
            return found
        states, controls, _ = self.play(found.point)
        is_right = total.confirms(found.point, found.value, scenario.costs(states, controls).sum(-1), states)
        return found if is_right else None

    def _within_limits(self, outcome_of: Callable[[Rows], Outcome], starts: Rows, evaluations: int) -> Solution:
        margins = self._constraints().margins()
        starts = self.region.project(starts)
        at_first = outcome_of(starts)
        found = minimize_constrained(
            outcome_of,
            margins,
            starts,
            self.region,
            Multipliers.initial(at_first),
            _ROUNDS,
            min(evaluations, _ROUND_EVALUATIONS),
        )
        # A played policy may sit right on a limit, where the search itself aims a little inside.
        is_feasible = (violation(at_first, margins) == 0) | self.keeps_limits(*self.play(starts))
        return found.or_start(starts, at_first.cost(), is_feasible).ranked()

    def keeps_limits(self, states: States, controls: Controls, final: State) -> Bool[Tensor, "*batch"]:
        """Return which of these trajectories keep all limits, by the test that judges a policy's run."""
        kept = torch.ones_like(final[..., 0], dtype=torch.bool)
        stop = self.scenario.terminal_and_peak.stop(states)
        for check in checks_until(stop, self.scenario.limits, states, controls, final):
            kept &= ~check.broken().any(-1)
        return kept

    def _contains(self, z: Rows) -> Bool[Tensor, "starts replicates"]:
        """Return which of these rows, all within the search's region, are members of the class."""
        return torch.ones_like(z[..., 0, 0], dtype=torch.bool)

    @property
    def _is_rounded(self) -> bool:
        return self.scenario.limits.is_discrete and not (self._searches_levels or self._is_relaxed)

    def _constraints(self) -> Constraints:
        return Constraints(self.scenario.limits, with_budget=self.region.budget is None)

    def outcome(self, z: Rows) -> Outcome:
        """Return each member's cost, and how far it lies beyond the limits."""
        scenario, (states, controls, final) = self.scenario, self.play(z)
        ends = scenario.terminal_and_peak
        total = scenario.costs(states, controls).sum(-1) + ends.terminal(states, controls, final)
        excess = self._constraints()(states, controls, final, ends.stop(states))
        return Outcome(total, excess, ends.peaks(states, controls))

    def _law(self, z: Rows) -> Law:
        controls, expected = self(z), (*z.shape[:-2], self.scenario.horizon, z.shape[-1])
        if not isinstance(controls, Tensor) or controls.shape != expected:
            got = tuple(controls.shape) if isinstance(controls, Tensor) else type(controls).__name__
            raise PopctrlError(
                f"{type(self).__name__} gave {got} for z of shape {tuple(z.shape)}; expected {expected}."
            )
        return controls, self.gain(z)

    def play(self, z: Rows) -> tuple[States, Controls, State]:
        """Return the states, the controls that `limits.hold` lets through, and the state after the last.

        From a stop on, the state stays as it is.
        """
        scenario, limits = self.scenario, self.scenario.limits
        controls, gain = self._law(z)
        if self._is_rounded:
            controls, gain = rounded_controls(scenario, controls, gain), None
        if gain is not None and (limits.hold > 1 or self._actuated.allowed is not None):
            decides = torch.arange(scenario.horizon, device=z.device) % limits.hold == 0
            given = scenario.initial_state, controls, scenario.gamma, scenario.inflow, gain, decides
            find_stop, drawn = scenario.terminal_and_peak.find_stop, scenario.parameters_by_step()
            path, controls = self._actuated.roll_out(*given, find_stop=find_stop, parameters=drawn)
        else:
            controls = limits.held(controls[..., :: limits.hold, :], scenario.horizon)
            path = path_under(scenario, controls, gain)
            controls = closed_loop_controls(controls, gain, path[..., :-1, :])
        return path[..., :-1, :], controls, path[..., -1, :]

    def floats_needed(self, starts: int) -> int:
        """Return about how many numbers one replicate holds during a search from so many starts."""
        dynamics = self.scenario.dynamics
        remembered = 8 * PAIRS * self.rows * len(dynamics.control_names)
        return starts * (self.scenario.horizon * dynamics.floats_per_step() + remembered)
