"""The checks of a model that a user has written: mass, positivity, batching, determinism, gradients and rollouts."""

import reprlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from popctrl.checker.findings import Check, Finding, findings, require_passed, try_batches
from popctrl.core import tensors
from popctrl.core.autograd import recording, value_and_gradient
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import note, taking_notes
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import (
    Dynamics,
    arrivals,
    checked_state,
    defines,
    idle_control,
    is_built_in,
    is_state,
    require_sound,
)
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.noise.quadrature import noise_nodes
from popctrl.dynamics.routes import Routes
from popctrl.dynamics.schedules import first_misfit, values_at
from popctrl.native.machine import SWITCH
from popctrl.native.models import with_parameters
from popctrl.probes.components import POINTS, model_probe, probe_observables, trial_points
from popctrl.probes.function import FunctionProbe
from popctrl.probes.subclasses import misspelt_methods
from popctrl.rollout.interface import solve
from popctrl.rollout.problem import Problem

Rebuild = Callable[[int], Dynamics]  # builds the model again from its config, under this seed
_STEPS = 8  # of the rollouts that are compared
_NODES = 64  # the most values of the noisy parameters that are tried


class _Checks:
    """The checks, one to a method. Each raises a `PopctrlError` at the first input on which the model fails."""

    def __init__(self, dynamics: Dynamics, seed: int, rebuild: Rebuild | None) -> None:
        self.f, self.seed, self.rebuild, self.rng = dynamics, seed, rebuild, stream(seed, "check")
        size = len(dynamics.state_names)
        states = ControlSet(size) if dynamics.on_simplex else ControlSet.unbounded(size)
        self.x, self.u = states.sample([24], self.rng), dynamics.control_set.sample([24], self.rng)
        corners = states.corners()[:64]
        # A flow by contact is fastest, for its source, where nearly everyone else is the contact.
        edges = torch.lerp(corners[:16, None], corners[None, :16], 0.99).flatten(0, 1)
        edge, controls = torch.cat([corners, edges, self.x]), dynamics.control_set.corners()[:16]
        self.edge_x, self.edge_u = edge.repeat_interleave(len(controls), 0), controls.repeat(len(edge), 1)

    def _require(self, sound: Tensor, x: State, u: Control, problem: str, *values: Tensor) -> None:
        """Raise at the first row that is not `sound`. That row of each of the `values` fills a `{}` in `problem`."""
        if not sound.all():
            k = int(sound.int().argmin())
            shown = [tensors.describe(v[k], self.f.state_names) if v.ndim > 1 else float(v[k].detach()) for v in values]
            raise PopctrlError(f"at x = {x[k].tolist()} and u = {u[k].tolist()}, {problem.format(*shown)}")

    def _one_by_one(self, x: State, u: Control, other: Dynamics | None = None) -> State:
        """Call the model on one input at a time, so that a fault of batching is not mistaken for another."""
        results = [(self.f if other is None else other)(xi.clone(), ui.clone()) for xi, ui in zip(x, u, strict=True)]
        if not isinstance(results[0], Tensor) or (results[0].shape, results[0].dtype) != (x.shape[1:], x.dtype):
            raise PopctrlError(f"for x = {x[0].tolist()} it gives {results[0]!r}, not a float64 tensor of x's shape")
        return torch.stack(results).detach()

    def mass(self) -> None:
        x, u = torch.cat([self.x, self.edge_x]), torch.cat([self.u, self.edge_u])
        total = self._one_by_one(x, u).sum(-1)
        sound = (total - 1).abs() <= 1e-10 if self.f.on_simplex else total.isfinite()
        self._require(sound, x, u, "the next state sums to {:.12g}", total)

    def positivity(self) -> None:
        after = self._one_by_one(self.edge_x, self.edge_u)
        sound = (after >= (-1e-12 if self.f.on_simplex else -torch.inf)).all(-1)
        self._require(sound, self.edge_x, self.edge_u, "it gives {}", after)

    def noise(self) -> str:
        """Try mass and positivity under values of the noisy parameters that span the first step's draws."""
        inputs, (values, weights) = values_at(self.f, 1), noise_nodes(self.f, most=_NODES)
        for name, nodes in values.items():
            if misfit := first_misfit(self.f, name, nodes):
                raise PopctrlError(f"noise.{name} may be {misfit[1]}, and the model takes {misfit[2]}")
        for k in range(len(weights)):
            drawn = {name: nodes[k] for name, nodes in values.items()}
            after = self._one_by_one(self.x, self.u, with_parameters(self.f, inputs | drawn))
            under = ", ".join(f"{name} = {reprlib.repr(value.tolist())}" for name, value in drawn.items())
            self._require(is_state(self.f, after), self.x, self.u, f"it gives {{}} under {under}", after)
        return f"ok at {len(weights)} values; the other checks use the parameters' own"

    def _probe(self) -> AbstractContextManager[FunctionProbe]:
        """Return the trials that a run makes too. Here every point is also tried alone."""
        return model_probe(self.f, *trial_points(self.f, seed=self.seed), POINTS)

    def methods(self) -> None:
        raise PopctrlError(" ".join(misspelt_methods(self.f)))

    def observables(self) -> None:
        probe_observables(self.f)

    def batching(self) -> None:
        with self._probe() as probe:
            try_batches(probe)

    def determinism(self) -> None:
        with self._probe() as probe:
            probe.arguments()
            probe.determinism()
        if self.rebuild is None:
            return
        first = self._one_by_one(self.x, self.u)

        def repeated_by(f: Dynamics) -> Tensor:
            return torch.isclose(self._one_by_one(self.x, self.u, f), first, rtol=0, atol=0, equal_nan=True).all(-1)

        unseeded = "two models built from this config differ. Draw from torch's global generator, or fix the seed"
        self._require(repeated_by(self.rebuild(self.seed)), self.x, self.u, unseeded)
        if not repeated_by(self.rebuild(self.seed + 1)).all():
            note("The model draws random weights. They follow `seed`, so another seed gives another model.")

    def gradients(self) -> None:
        with self._probe() as probe:
            probe.gradients()
        size, weights = self.x.shape[-1], torch.from_numpy(self.rng.normal(size=self.x.shape[-1]))
        x, u = torch.cat([self.x, self.edge_x]), torch.cat([self.u, self.edge_u])
        points = torch.cat([x, u], -1)
        found = [value_and_gradient(lambda z: self.f(z[:size], z[size:]) @ weights, point)[1] for point in points]
        self._require(torch.stack(found).isfinite().all(-1), x, u, "the gradient is not finite")

    def arrivals(self) -> None:
        x, u = self.x if self.f.on_simplex else self.x.abs(), self.u
        entered = arrivals(self.f, x.clone(), u.clone())
        if not isinstance(entered, Tensor) or entered.shape != x.shape:
            raise PopctrlError(f"for x of shape {tuple(x.shape)}, it must give a tensor of that shape")
        gain = self.f(x, u) - x
        problem = "it gives {}. Each must be at least 0, and at least what the state gains: {}"
        self._require((entered >= gain.clamp(min=0) - 1e-10).all(-1), x, u, problem, entered, gain)

    def flows(self) -> None:
        if (routes := Routes.of(self.f)) is not None:
            routes.require_consistent(self.f)

    @recording()
    def rollout(self) -> str:
        """Check that the fast rollout equals the loop in value and gradient. Return which method the model gets."""
        controls = self.f.control_set.sample([len(self.x), _STEPS], self.rng)
        weights = torch.from_numpy(self.rng.normal(size=(len(self.x), _STEPS + 1, self.x.shape[-1])))

        def rolled_out(method: str) -> tuple[Tensor, str]:
            x, u = self.x.clone().requires_grad_(), controls.clone().requires_grad_()
            states, used = solve(Problem.broadcast(self.f, x, u, None, None, None), method)
            gradients = torch.autograd.grad((states * weights).sum(), (x, u), allow_unused=True, materialize_grads=True)
            return torch.cat([part.detach().flatten(1) for part in (states, *gradients)], 1), used

        with taking_notes([]):
            (fast, method), (plain, _) = rolled_out("auto"), rolled_out("loop")
        size = plain.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        same = ((fast - plain).abs() <= 1e-9 * size) | (fast == plain) | (fast.isnan() & plain.isnan())
        self._require(same.all(-1), self.x, controls[:, 0], f"the {method} rollout differs from the plain loop")
        if method != "loop":
            return f"{method}, and equal to the plain loop"
        try:
            rolled_out("native")
        except SettingError as refusal:
            return f"the plain loop. {refusal.problem}"
        return f"the plain loop, as {SWITCH}=0"


def run_checks(dynamics: Dynamics, seed: int = 0, rebuild: Rebuild | None = None) -> Iterator[Finding]:
    """Yield the outcome of each check that applies to the model."""
    with under("dynamics"):
        require_sound(dynamics)
        checked_state(dynamics, "initial_state", None)
        idle_control(dynamics)
    checks = _Checks(dynamics, seed, rebuild)
    chosen: list[Check] = [checks.mass, checks.positivity, checks.batching]
    chosen += [checks.determinism, checks.gradients]
    if not is_built_in(dynamics):
        chosen += [checks.arrivals] * defines(dynamics, "arrivals") + [checks.flows] * defines(dynamics, "flows")
    chosen += [checks.observables] * bool(dynamics.observable_functions())
    chosen += [checks.noise] * has_noise(dynamics)
    chosen += [checks.methods] * any(misspelt_methods(dynamics))
    yield from findings([*chosen, checks.rollout], inputs=f" (inputs such as x = {checks.x[0].tolist()})")


def check_dynamics(dynamics: Dynamics, seed: int = 0) -> None:
    """Check a model in float64: mass, positivity, batching, determinism, gradients, arrivals, flows, and the rollout.

    `seed` draws the states and controls that are tried.

    Raises:
        PopctrlError: naming each check that fails, with an input on which it does.
    """
    require_passed(dynamics, run_checks(dynamics, seed))
