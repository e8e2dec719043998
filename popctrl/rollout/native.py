"""The states of a rollout from compiled code, as a function that autograd can differentiate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from popctrl.core.torch_internals import DisableTorchFunction, has_storage
from popctrl.native.compiler import Compiled, Operand, compile_for, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import model_of, parameter_name
from popctrl.rollout.problem import Path, Problem
from popctrl.rollout.programs import PULLBACK, PULLBACK_OPERANDS, STATES


def compiled_states(problem: Problem) -> Path:
    """Return the states by compiled code, joined to autograd. Raise `Unsupported` if the model cannot be compiled."""
    given = problem.operands()
    states = run(STATES, [problem.dynamics], tuple(given), list(given.values()), problem.steps)[0]
    if not torch.is_grad_enabled():
        return states
    model = model_of(problem.dynamics)
    if any(transcript.reads_trained_tensor for transcript in model.transcripts):
        raise Unsupported("needs the gradient of a tensor that is no float64 attribute of it")
    own = {parameter_name(0, name): tensor for name, tensor in model.snapshot.tensors.items()}
    named = own | {name: tensor for (name, _, _), tensor in given.items()}
    wanted = tuple(name for name, tensor in named.items() if tensor.requires_grad and name != "start")
    if not (wanted or problem.start.requires_grad):
        return states
    # The model may have changed by the time of the backward pass, so its code is chosen now.
    pullback = compile_for(
        PULLBACK, [problem.dynamics, wanted], (*given, *PULLBACK_OPERANDS), [*given.values(), states, states]
    )
    with DisableTorchFunction():  # `recording` would hide which tensors were made in inference mode
        tensors = [tensor.clone() if tensor.is_inference() else tensor for tensor in named.values()]
    return _Rollout.apply(_ForwardPass(problem, states, pullback, list(given), list(named), wanted), *tensors)


@dataclass(frozen=True)
class _ForwardPass:
    """What the backward pass needs. `names` are those of all the tensors, and `wanted` those that need a gradient."""

    problem: Problem
    states: Path
    pullback: Compiled
    given: Sequence[Operand]
    names: Sequence[str]
    wanted: Sequence[str]

    def gradients(self, named: Mapping[str, Tensor], cotangent: Path) -> dict[str, Tensor]:
        """Return the vector-Jacobian products by compiled code. `cotangent` is the gradient in the states."""
        found = self.pullback([*(named[name] for name, _, _ in self.given), self.states, cotangent], self.problem.steps)
        pairs = zip(("start", *self.wanted), found, strict=True)
        return {name: gradient.sum_to_size(named[name].shape) for name, gradient in pairs}

    def differentiable_gradients(self, named: Mapping[str, Tensor], cotangent: Path) -> dict[str, Tensor]:
        """Return the same products by the plain loop, which alone has second derivatives."""
        # Through a view, the gradient in one tensor takes in no path through another.
        views = {name: tensor.view_as(tensor) for name, tensor in named.items() if tensor.requires_grad}
        states = self.problem.with_operands({**named, **views}).loop()
        gradients = torch.autograd.grad(states, list(views.values()), cotangent, create_graph=True, allow_unused=True)
        return dict(zip(views, gradients, strict=True))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, record: _ForwardPass, *tensors: Tensor) -> Tensor:
        ctx.record = record
        ctx.save_for_backward(*tensors)
        return record.states.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        record: _ForwardPass = ctx.record
        named = dict(zip(record.names, ctx.saved_tensors, strict=True))
        # Under `vmap`, as in `jacobian(vectorize=True)`, `cotangent` has no memory that compiled code could read.
        plain = not torch.is_grad_enabled() and has_storage(cotangent)
        with torch.enable_grad():
            try:
                gradients = (record.gradients if plain else record.differentiable_gradients)(named, cotangent)
            except Unsupported:  # compiled code gave a NaN that may be its own
                gradients = record.differentiable_gradients(named, cotangent)
        return None, *(gradients.get(name) for name in record.names)
