"""The total cost of a fixed policy and its gradient, from one call of compiled code, which halves a search's time.

`PolicyClass.outcome` stays the definition. A search that has descended on this shortcut is kept only if `confirms`
finds that the two agree where it ended.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.core.shapes import Controls, Gain, Rows, Scalar, State, States
from popctrl.costs.base import Mixture
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.dynamics.schedules import has_inputs
from popctrl.native.compiler import Operand, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.rollout.interface import closed_loop_controls, roll_out
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import COST_AND_GRADIENTS
from popctrl.rollout.verification import OF_GRADIENTS, agree, modules_of, off_kinks, tolerance_of
from popctrl.simulation.scenario import Scenario

_OPERANDS: tuple[Operand, ...] = (
    ("start", 1, None),
    ("controls", 1, 1),
    ("gamma", 0, 0),
    ("inflow", 1, 0),
    ("weights", 1, 1),
    ("gain", 2, None),
)
_SHORTEST = 20  # fewer steps are not worth a compilation
_POINTS_CHECKED, _STEPS_CHECKED = 9, 3
Law = tuple[Controls, Gain | None]  # of the policy u_t = controls_t + gain x_t


class CompiledTotal:
    """The summed running cost of the members z of a class on a scenario. `law` gives a member's controls and gain."""

    def __init__(self, scenario: Scenario, law: Callable[[Rows], Law]) -> None:
        self.scenario, self.law = scenario, law
        self.was_used = False
        every_step = torch.arange(scenario.replicates).unsqueeze(1), torch.arange(scenario.horizon)
        self._numbers = scenario.cost_of_steps(*every_step).numbers()
        dynamics = scenario.dynamics
        varies = has_inputs(dynamics) or has_noise(dynamics)
        is_left_out = varies or prefers_scan(dynamics) or scenario.horizon < _SHORTEST
        self._may_compile = is_available() and not is_left_out
        self._wanted: tuple[str, ...] = ()  # the parts of the law that depend on z

    def __call__(self, z: Rows) -> tuple[Scalar, Rows] | None:
        """Return the totals and their gradient, or None where only plain torch can give them."""
        if not self._may_compile:
            return None
        with recording():
            leaf = z.detach().requires_grad_()
            controls, gain = self.law(leaf)
            parts = _varying(controls, gain)
            self._wanted = tuple(parts)
            try:
                total, *gradients = self._run(self.scenario.initial_state, controls, gain, slice(None))
            except Unsupported:
                self._may_compile = False
                return None
            linearised = sum((part * gradient).sum() for part, gradient in zip(parts.values(), gradients, strict=True))
            # What is not finite is left to plain torch, which skips terms of weight 0 and says where it arose.
            if not (isinstance(linearised, Tensor) and math.isfinite(linearised.item() + total.sum().item())):
                return None
            self.was_used = True
            return total, torch.autograd.grad(linearised, leaf, materialize_grads=True)[0]

    def _run(self, start: State, controls: Controls, gain: Gain | None, replicates: slice) -> Sequence[Tensor]:
        """Return the cost of the scenario's first steps under these controls, and its gradient in each wanted part."""
        scenario, steps = self.scenario, controls.shape[-2] - 1
        shocks = scenario.gamma[replicates, :steps], scenario.inflow[replicates, :steps]
        tensors = [start, controls, *shocks, self._numbers[replicates, : steps + 1], *([] if gain is None else [gain])]
        subjects = scenario.dynamics, scenario.terms, False, self._wanted
        return run(COST_AND_GRADIENTS, subjects, _OPERANDS[: len(tensors)], [part.detach() for part in tensors], steps)

    def confirms(self, z: Rows, found: Scalar, totals: Scalar, states: States) -> bool:
        """Return whether the `found` totals of z are its true `totals`, and the gradient is right at its `states`."""
        tolerance = tolerance_of([self.scenario.dynamics, *modules_of(self.scenario.terms)], totals)
        if not agree(found[..., None], totals[..., None], tolerance):
            return False
        with suppress(Exception):  # code that fails at these points cannot be shown to agree
            return agree(*self._gradients_near(z, totals, states), OF_GRADIENTS * tolerance)
        return False

    def _gradients_near(self, z: Rows, totals: Scalar, states: States) -> tuple[Tensor, Tensor]:
        """Return the compiled and the plain gradient of a few steps, from points of the first replicate's best run."""
        scenario, best = self.scenario, int(totals[:, 0].nan_to_num(math.inf).argmin())
        controls, gain = self.law(z)
        chosen = torch.linspace(0, scenario.horizon - 1, _POINTS_CHECKED).long()
        start = off_kinks(states[best, 0, chosen])
        controls = off_kinks(controls[best, 0, chosen]).unsqueeze(1).repeat(1, _STEPS_CHECKED, 1)
        if gain is not None:
            gain = off_kinks(gain.expand(*totals.shape, -1, -1)[best, 0]).repeat(_POINTS_CHECKED, 1, 1)
        _, *compiled = self._run(start, controls, gain, slice(1))
        leaves = [part for name, part in (("controls", controls), ("gain", gain)) if name in self._wanted]
        shocks = scenario.gamma[0, : _STEPS_CHECKED - 1], scenario.inflow[0, : _STEPS_CHECKED - 1]
        cost = Mixture.from_numbers(scenario.terms, self._numbers[0, :_STEPS_CHECKED])
        with recording():
            wanted = [leaf.requires_grad_() for leaf in leaves if leaf is not None]
            path = roll_out(scenario.dynamics, start, controls[:, :-1], *shocks, gain=gain, method="loop")
            total = cost(path, closed_loop_controls(controls, gain, path)).sum()
            plain = torch.autograd.grad(total, wanted, materialize_grads=True)
        return _side_by_side(compiled), _side_by_side(plain)


def _varying(controls: Controls, gain: Gain | None) -> dict[str, Tensor]:
    parts = {"controls": controls, "gain": gain}
    return {name: part for name, part in parts.items() if part is not None and part.requires_grad}


def _side_by_side(gradients: Sequence[Tensor]) -> Tensor:
    return torch.cat([gradient.flatten(1) for gradient in gradients], 1)
