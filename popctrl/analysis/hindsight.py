"""The best fixed policy of a class, found in hindsight on a run's own costs and shocks."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.analysis.policy_classes import (
    Constant,
    FixedDisturbanceAction,
    Linear,
    OpenLoop,
    PolicyClass,
    imitate_linear,
)
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.mixing import worst_distance
from popctrl.core.randomness import stream
from popctrl.core.shapes import Gain, Rows, Scalar
from popctrl.dynamics.linear import LDS, SimplexLDS
from popctrl.optimizers.curvature import PAIRS
from popctrl.optimizers.minimize import Solution, minimize
from popctrl.policies.fixed import LQR
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

COMPARATORS = ("constant", "linear", "disturbance_action", "open_loop")
_EVALUATIONS = {"constant": 40, "linear": 60, "disturbance_action": 150, "open_loop": 400}


@dataclass(frozen=True)
class Comparator:
    """The best policy found in a class. The search is local, so regret against it is a lower bound.

    `parameters` is the control, K, the rows z, or the control sequence, for each replicate.
    """

    trajectory: Trajectory
    parameters: Float[Tensor, "replicates ..."]
    start_totals: Float[Tensor, "starts replicates"]

    @property
    def spread(self) -> float:
        """How far the worst start ended above the best, as a mean over replicates."""
        best = self.start_totals.amin(0)
        return float((self.start_totals.where(self.start_totals.isfinite(), best).amax(0) - best).mean())

    def regret(self, trajectory: Trajectory) -> Float[Tensor, "replicates steps"]:
        """The cumulative cost of `trajectory`, less this policy's."""
        return (trajectory.costs - self.trajectory.costs).cumsum(1)


class HindsightSearch:
    """Checks its settings when it is made, and searches when it is called."""

    def __init__(self, scenario: Scenario, classes: Sequence[str], starts: int, memory: int, tau: float | None) -> None:
        self.scenario, self.dynamics = scenario, scenario.dynamics
        self.classes = [
            validate.choice("comparators", name, COMPARATORS) for name in validate.names("comparators", classes, 0)
        ]
        self.starts = validate.integer("hindsight.starts", starts, 0, 1000)
        self.memory = validate.integer("hindsight.memory", memory, 1, 100_000)
        self.tau = None if tau is None else int(validate.number("hindsight.tau", tau, 1, 1e6))
        if tau is not None and not isinstance(self.dynamics, SimplexLDS):
            raise SettingError("hindsight.tau", "only a simplex LDS has a mixing time. Leave it null.")
        d, m = len(self.dynamics.state_names), len(self.dynamics.control_names)
        rows = max(
            [1]
            + [
                {"linear": d, "disturbance_action": memory * d, "open_loop": scenario.horizon}.get(n, 1)
                for n in self.classes
            ]
        )
        each = scenario.horizon * self.dynamics.floats_per_step() + 8 * PAIRS * rows * m
        shared = 2 * scenario.horizon * memory * d * (starts + 3) * ("disturbance_action" in self.classes)
        needed = scenario.replicates * ((starts + 5) * each + shared) * bool(self.classes)
        validate.memory("comparators", needed, "Set comparators=[], or use fewer replicates or a shorter horizon.")
        self.found: dict[str, Comparator] = {}

    @torch.no_grad()
    def __call__(self, name: str) -> Comparator:
        if name not in self.found:
            began = time.perf_counter()
            family, seeds = getattr(self, f"_{name}")()
            rng = stream(self.scenario.seed, f"hindsight {name}")
            starts = torch.cat([*seeds, *(family.sample(rng) for _ in range(self.starts))])
            if name == "linear" and self.tau is not None:
                found = self._among_mixing(family, starts, self.tau)
            else:
                found = minimize(family.total, starts, family.region, _EVALUATIONS[name], tolerance=1e-8)
            best = found.of_best(found.point).unsqueeze(0)
            states, controls = (part[0] for part in family.play(best))
            costs, seconds = self.scenario.costs(states, controls), time.perf_counter() - began
            parameters = {"constant": controls[:, 0], "open_loop": controls}.get(name)
            if parameters is None:
                parameters = family.scaled(best)[0].mT if name == "linear" else family.scaled(best)[0]
            trajectory = Trajectory(states, controls, self.scenario.gamma, costs, seconds)
            self.found[name] = Comparator(trajectory, parameters, found.value)
        return self.found[name]

    def _landmarks(self, family: PolicyClass) -> Rows:
        points = self.scenario.limits.control_set.landmarks().to(family.like)
        return family.constant(points.unsqueeze(1).expand(-1, self.scenario.replicates, -1))

    def _feedback(self) -> Gain | None:
        """On R^n, the best linear gain; the richer classes add to it."""
        return None if self.dynamics.on_simplex else self("linear").parameters

    def _constant(self) -> tuple[PolicyClass, list[Rows]]:
        family = Constant(self.scenario)
        return family, [self._landmarks(family)]

    def _linear(self) -> tuple[PolicyClass, list[Rows]]:
        family = Linear(self.scenario)
        if self.dynamics.on_simplex:
            return family, [family.constant(self("constant").parameters.unsqueeze(0))]
        seeds = [family.like.new_zeros(1, self.scenario.replicates, family.rows, len(self.dynamics.control_names))]
        if isinstance(self.dynamics, LDS):
            with contextlib.suppress(PopctrlError):  # a system that no gain stabilises has no such start
                seeds.append(LQR(self.dynamics).K.T.to(family.like).expand_as(seeds[0]))
        return family, seeds

    def _disturbance_action(self) -> tuple[PolicyClass, list[Rows]]:
        family = FixedDisturbanceAction(self.scenario, self.memory, self._feedback())
        constant = family.constant(self("constant").parameters.unsqueeze(0))
        if not self.dynamics.on_simplex:
            return family, [torch.zeros_like(constant)]
        K, states = self("linear").parameters, self("linear").trajectory.states
        paper_class = isinstance(self.dynamics, SimplexLDS) and self.scenario.limits.control_set.is_simplex
        chain = self.dynamics.closed_loop(K) if paper_class else torch.eye(K.shape[-1]).to(K)  # type: ignore[operator]
        return family, [constant, family.encode(imitate_linear(K, chain, states.mean(1), self.memory).unsqueeze(0))]

    def _open_loop(self) -> tuple[PolicyClass, list[Rows]]:
        gain = None if self.scenario.limits.in_force() else self._feedback()
        family = OpenLoop(self.scenario, gain)
        smaller = [self(name).trajectory for name in COMPARATORS[:-1] if name == "constant" or name in self.classes]
        seeds = [
            (run.controls if gain is None else run.controls - run.states @ gain.mT).unsqueeze(0) for run in smaller
        ]
        return family, [*seeds, self._landmarks(family)]

    def _among_mixing(self, family: Linear, starts: Rows, tau: int) -> Solution:
        """Search the K with D(tau) <= 1/4: reach that set, then stay inside it behind a fading barrier."""

        def room(z: Rows) -> Scalar:
            K = family.scaled(z).mT
            chain = (1 - K.sum(-2, keepdim=True)) * self.dynamics.A + self.dynamics.B @ K  # type: ignore[operator]
            power = torch.linalg.matrix_power(chain, tau)
            # Where D(tau) <= 1/4, the 64th power is stationary to rounding.
            return 0.25 - worst_distance(power, torch.linalg.matrix_power(power, 64).mean(-1))

        starts = torch.cat([starts, self._landmarks(family)[:1]])
        z = minimize(lambda z: (0.01 - room(z)).clamp(min=0), starts, family.region, 100).point
        if not (room(z) > 0).any(0).all():
            raise SettingError("hindsight.tau", f"no linear policy was found that mixes within {tau} steps. Raise it.")
        scale = self.scenario.costs(*family.play(z)).abs().sum(-1)

        def behind_barrier(weight: float, z: Rows) -> Scalar:
            return family.total(z) - weight * scale * room(z).log()

        for weight in (1e-3, 1e-5, 1e-8):
            found = minimize(partial(behind_barrier, weight), z, family.region, 50)
            z = found.point
        return Solution(z, family.total(z).where(room(z) > 0, torch.inf), found.curvature)


def best_in_hindsight(
    scenario: Scenario,
    classes: Sequence[str] = ("constant", "linear"),
    *,
    starts: int = 3,
    memory: int = 5,
    tau: float | None = None,
) -> dict[str, Comparator]:
    """The best policy found in each class, for each replicate.

    The classes are "constant", "linear", "disturbance_action" (with this `memory`) and "open_loop".
    Each search begins at the optimum of the classes that it contains and at `starts` random points,
    drawn from the scenario's seed. `tau` keeps to the linear policies that mix within so many steps.
    """
    search = HindsightSearch(scenario, classes, starts, memory, tau)
    return {name: search(name) for name in search.classes}
