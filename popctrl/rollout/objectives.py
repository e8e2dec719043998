"""The cost of a rollout's last step with its gradient, in one call of compiled code. A GPC descends on this."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import value_and_gradient
from popctrl.core.shapes import Control, Gain, Rows, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import Schedules
from popctrl.native.checking import check_at_the_end
from popctrl.native.compiler import Operand, compile_for, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Kernel
from popctrl.native.models import parameter_name, with_parameters
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import COST_AND_GRADIENTS, Terms, input_operands
from popctrl.rollout.verification import OF_GRADIENTS, agree, modules_of, off_kinks, reject_code_of, tolerance_of

_POINTS_CHECKED = 9
_STEPS_CHECKED = 2  # the fewest with which a gradient passes through the model's Jacobian in the state
_ROWS_A_CALL = 3  # so few need no vector lanes, whose code a single replicate would have to compile first


@dataclass
class LastCost:
    """The cost after some steps under the controls `features @ z`. The tensors may have more steps, which are not read.

    Attributes:
        inputs: those of the model, at each step.
        gain: the K of a feedback that is added to the controls.
        held: 1 at each step at which the gain feeds back the state of the last decision, and not the step's own.
    """

    dynamics: Dynamics
    cost: Mixture
    start: State
    features: Float[Tensor, "*batch n+1 rows"]
    z: Rows
    gamma: Series
    inflow: States
    inputs: Schedules
    gain: Gain | None = None
    held: Float[Tensor, "*batch n+1"] | None = None

    def with_gradient(self, steps: int) -> Sequence[Tensor] | None:
        """Return the cost after so many steps and its gradient in z, or None if they cannot be compiled.

        The caller then takes the same gradient through `roll_out`, whose states may still be compiled.
        """
        if prefers_scan(self.dynamics) or not is_available():
            return None
        operands = self._operands()
        try:
            found = run(COST_AND_GRADIENTS, self._subjects(), tuple(operands), list(operands.values()), steps)
        except Unsupported:
            return None
        if steps:
            check_at_the_end((self.dynamics, *self.cost.terms, *operands), self._check)
        # Compiled code evaluates every term, and a term of weight 0 need not be finite.
        is_doubtful = len(self.cost.terms) > 1 and not math.isfinite(sum(float(part.sum()) for part in found))
        return None if is_doubtful else found

    def kernel(self) -> Kernel:
        """Return the kernel of `with_gradient`, for another kernel to call, or raise `Unsupported`."""
        if prefers_scan(self.dynamics):
            raise Unsupported("is rolled out by the scan")
        operands = self._operands()
        kernel = compile_for(COST_AND_GRADIENTS, self._subjects(), tuple(operands), list(operands.values())).kernel
        check_at_the_end((self.dynamics, *self.cost.terms, *operands), self._check)
        return kernel

    def _subjects(self) -> tuple[Dynamics, Terms, bool, tuple[str, ...]]:
        return self.dynamics, self.cost.terms, True, ("z",)

    def _operands(self) -> dict[Operand, Tensor]:
        operands: dict[Operand, Tensor | None] = {
            ("start", 1, None): self.start,
            ("z", 2, None): self.z,
            ("gamma", 0, 0): self.gamma,
            ("inflow", 1, 0): self.inflow,
            ("weights", 1, None): self.cost.numbers(),
            ("features", 1, 1): self.features,
            ("gain", 2, None): self.gain,
            ("held", 0, 1): self.held,
        }
        given = {operand: tensor for operand, tensor in operands.items() if tensor is not None}
        return given | input_operands(self.dynamics, 0, self.inputs)

    def _check(self, x: State, u: Control) -> None:
        """Reject the code, unless it gives autograd's cost and gradient over a few steps from these points.

        Every other operand keeps its first value. If steps may be held, all of them are.
        """
        dynamics, terms, operands = self.dynamics, self.cost.terms, self._operands()
        if (x.shape[-1], u.shape[-1], x.dtype) != (self.start.shape[-1], self.z.shape[-1], self.start.dtype):
            return  # a policy's model of something else than the plant
        at = {name: _first_item(tensor, rank) for (name, rank, _), tensor in operands.items()}
        if "held" in at:
            at["held"] = torch.ones_like(at["held"])
        chosen = torch.linspace(0, len(x) - 1, _POINTS_CHECKED).long()
        x, rows = off_kinks(x[chosen]), off_kinks(u[chosen]).unsqueeze(1).repeat(1, len(at["z"]), 1)
        model = with_parameters(dynamics, {name: at[parameter_name(0, name)] for name in self.inputs})
        others = [at[name] if extra is None else at[name].unsqueeze(0) for name, _, extra in list(operands)[2:]]

        def plain(rows: Rows) -> Tensor:
            state, feedforward = x, at["features"] @ rows

            def control() -> Control:
                return feedforward + (x if "held" in at else state) @ at["gain"].mT if "gain" in at else feedforward

            for _ in range(_STEPS_CHECKED):
                state = after_shock(dynamics, model(state, control()), at["gamma"], at["inflow"])
            return Mixture.from_numbers(terms, at["weights"]).of_all_terms(state, control())

        def compiled(start: State, rows: Rows) -> Tensor:
            found = run(COST_AND_GRADIENTS, self._subjects(), tuple(operands), [start, rows, *others], _STEPS_CHECKED)
            return _side_by_side(*found)

        try:
            found = torch.cat(list(map(compiled, x.split(_ROWS_A_CALL), rows.split(_ROWS_A_CALL))))
        except Unsupported:  # a model that kept changing has gone over to plain torch
            return
        modules = [dynamics, *modules_of(terms)]
        with suppress(Exception):  # code that takes no batch cannot be shown to agree
            if agree(found, _side_by_side(*value_and_gradient(plain, rows)), OF_GRADIENTS * tolerance_of(modules, x)):
                return
        reject_code_of(modules)


def _side_by_side(value: Tensor, gradient: Rows) -> Tensor:
    return torch.cat([value.unsqueeze(1), gradient.flatten(1)], 1)


def _first_item(tensor: Tensor, rank: int) -> Tensor:
    """Return the operand's value in the first row of its batch, at the first step."""
    return tensor.detach()[(0,) * (tensor.ndim - rank)]
