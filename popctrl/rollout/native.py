"""The states of a rollout from compiled code, as a function that autograd can differentiate."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from popctrl.core.torch_internals import DisableTorchFunction, has_storage
from popctrl.native.compiler import Compiled, Operand, compile_for, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import model_of, parameter_name
from popctrl.rollout.problem import Path, Problem
from popctrl.rollout.programs import PULLBACK, PULLED, STATES


def compiled_states(problem: Problem) -> Path:
    """Raises `Unsupported` if the model cannot be compiled."""
    given = problem.operands()
    states = run(STATES, [problem.dynamics], tuple(given), list(given.values()), problem.steps)[0]
    if not torch.is_grad_enabled():
        return states
    snapshot = model_of(problem.dynamics).snapshot
    if any(tensor.requires_grad for tensor in snapshot.fixed_tensors):
        raise Unsupported("needs the gradient of a tensor that is no float64 attribute of it")
    own = {parameter_name(0, name): tensor for name, tensor in snapshot.tensors.items()}
    named = own | {name: tensor for (name, _, _), tensor in given.items()}
    wanted = tuple(name for name, tensor in named.items() if tensor.requires_grad and name != "start")
    if not (wanted or problem.start.requires_grad):
        return states
    # The model may have changed by the time of the backward pass, so its code is chosen now.
    pullback = compile_for(PULLBACK, [problem.dynamics, wanted], (*given, *PULLED), [*given.values(), states, states])
    return _Rollout.apply(
        _Pass(problem, states, pullback, list(given), list(named), wanted), *_saveable(named.values())
    )


def _saveable(tensors: Iterable[Tensor]) -> list[Tensor]:
    with DisableTorchFunction():  # `recording` would hide which tensors these are
        return [tensor.clone() if tensor.is_inference() else tensor for tensor in tensors]


@dataclass(frozen=True)
class _Pass:
    problem: Problem
    states: Path
    pullback: Compiled
    given: Sequence[Operand]
    names: Sequence[str]
    wanted: Sequence[str]

    def slopes(self, named: Mapping[str, Tensor], pull: Path) -> dict[str, Tensor]:
        found = self.pullback([*(named[name] for name, _, _ in self.given), self.states, pull], self.problem.steps)
        pairs = zip(("start", *self.wanted), found, strict=True)
        return {name: slope.sum_to_size(named[name].shape) for name, slope in pairs}

    def differentiable_slopes(self, named: Mapping[str, Tensor], pull: Path) -> dict[str, Tensor]:
        """For a second derivative, which only the loop has."""
        # Through a view, the gradient in one tensor takes in no path through another.
        views = {name: tensor.view_as(tensor) for name, tensor in named.items() if tensor.requires_grad}
        states = self.problem.with_operands({**named, **views}).loop()
        slopes = torch.autograd.grad(states, list(views.values()), pull, create_graph=True, allow_unused=True)
        return dict(zip(views, slopes, strict=True))


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, done: _Pass, *tensors: Tensor) -> Tensor:
        ctx.done = done
        ctx.save_for_backward(*tensors)
        return done.states.clone()

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        done: _Pass = ctx.done
        named = dict(zip(done.names, ctx.saved_tensors, strict=True))
        # Under `vmap`, as in `jacobian(vectorize=True)`, `pull` is no plain tensor either.
        plain = not torch.is_grad_enabled() and has_storage(pull)
        with torch.enable_grad():
            slopes = done.slopes(named, pull) if plain else done.differentiable_slopes(named, pull)
        return None, *(slopes.get(name) for name in done.names)
