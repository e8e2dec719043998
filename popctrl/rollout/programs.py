"""The loops over time that are compiled. Each records one step, and autograd's backward pass through it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from popctrl.core.shapes import Control, State
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import Schedules
from popctrl.native.compiler import Operand, Recipe
from popctrl.native.graph import ZERO
from popctrl.native.models import parameter_name
from popctrl.native.program import Array, Nodes, Pass, Program
from popctrl.native.recording import Recording, Tensors

_MOST_NODES = 60_000  # they take about a second to compile
_LONGEST_VECTOR = 512  # a longer one takes more time to compile than it saves
PULLBACK_OPERANDS: tuple[Operand, ...] = (("states", 1, 1), ("cotangent", 1, 1))  # they follow the rollout's own
GRADIENT = "gradient of "  # the prefix of the name of an input's gradient
Terms = Sequence[Callable[[State, Control], Tensor]]


def input_operands(dynamics: Dynamics, owner: int, inputs: Schedules) -> dict[Operand, Tensor]:
    """Return a model's inputs as operands, if it is the `owner`-th module among the subjects."""
    return {
        (parameter_name(owner, name), getattr(getattr(dynamics, name), "ndim", 0), 0): values
        for name, values in inputs.items()
    }


def _state(at: Tensors) -> State:
    """Return x. Each function here works on one row, in a batch of length 1."""
    return (at["states"].chunk(2)[0] if "held" in at else at["states"]).unsqueeze(0)


def _state_fed_back(at: Tensors) -> State:
    """Return the state at the last decision. Where steps may be `held`, the loop carries that one behind x."""
    return at["states"].chunk(2)[1].where(at["held"] > 0, _state(at)) if "held" in at else _state(at)


def _feedforward(at: Tensors) -> Control:
    return at["controls"].unsqueeze(0) if "controls" in at else at["features"].unsqueeze(0) @ at["z"]


def _control(at: Tensors) -> Control:
    """Return u = controls + K x, or phi z + K x."""
    u = _feedforward(at)
    return u + _state_fed_back(at) @ at["gain"].mT if "gain" in at else u


def _next_state(dynamics: Dynamics, at: Tensors, u: Control) -> State:
    x = _state(at)
    after = dynamics(x, u)
    if after.shape != x.shape:
        raise ValueError(f"it gives the shape {tuple(after.shape)} for {tuple(x.shape)}")
    after = after_shock(dynamics, after, at["gamma"], at["inflow"])
    return (torch.cat([after, _state_fed_back(at)], -1) if "held" in at else after)[0]


def _cost(terms: Terms, at: Tensors, u: Control) -> Tensor:
    return Mixture.from_numbers(terms, at["weights"]).of_all_terms(_state(at), u)[0]


def _with_gradients(function: Callable[[Tensors], Tensors], wanted: Sequence[str]) -> Callable[[Tensors], Tensors]:
    """Wrap a step, so that it also gives the gradients of its `cost` plus its `next` state times the adjoint."""

    def differentiated(at: Tensors) -> Tensors:
        leaves = [at[name].requires_grad_() for name in ("states", *wanted)]
        results = dict(function(at))
        total = sum((value * at["adjoint"]).sum() if name == "next" else value for name, value in results.items())
        gradients: Sequence[Tensor | None] = [None] * len(leaves)
        if isinstance(total, Tensor) and total.requires_grad:
            gradients = torch.autograd.grad(total, leaves, allow_unused=True)
        for name, leaf, gradient in zip(("states", *wanted), leaves, gradients, strict=True):
            results[GRADIENT + name] = torch.zeros_like(leaf) if gradient is None else gradient
        return results

    return differentiated


class _Loops:
    """The forward and the backward (adjoint) pass over time, from one recorded step.

    `x` is the state that the forward pass carries, `states` their record, and `adjoint` the gradient in the state.
    """

    def __init__(self, recorded: Recording, wanted: Sequence[str] = ()) -> None:
        self.recorded, arrays = recorded, {array.name: array for array in recorded.inputs}
        self.start, self.wanted = arrays["start"], [arrays[name] for name in wanted]
        self.copies = 2 if "held" in arrays else 1
        shape = (self.copies * self.start.size,)
        self.x, self.adjoint, self.states = Array("x", shape), Array("adjoint", shape), Array("states", shape, 1)
        self.gradients = [Array(GRADIENT + array.name, array.shape, array.extra) for array in self.wanted]

    def record(self, function: Callable[[Tensors], Tensors]) -> Nodes:
        nodes = self.recorded.record(function, self.states, self.adjoint)
        return {name: numbers.ravel().tolist() for name, numbers in nodes.items()}

    def forwards(self, following: Sequence[int], adds: Nodes) -> list[Pass]:
        x = self.recorded.entries(self.x)
        return [
            Pass("first", {"x": self.copies * self.recorded.entries(self.start), **dict.fromkeys(adds, (ZERO,))}),
            Pass("forwards", {"states": x}, adds, {"x": following}, carried_as={"x": "states"}),
            Pass("last", {"states": x}),
        ]

    def backwards(self, step: Nodes, adjoint: Sequence[int]) -> Pass:
        """Return the adjoint pass. It stores the gradient of a stepwise input at each step, and sums any other."""
        stores = {gradient.name: step[gradient.name] for gradient in self.gradients if gradient.extra is not None}
        adds = {gradient.name: step[gradient.name] for gradient in self.gradients if gradient.extra is None}
        return Pass("backwards", stores, adds, {"adjoint": adjoint})


def _states(dynamics: Dynamics, recorded: Recording) -> Program:
    """Return the program that gives the states."""
    loops = _Loops(recorded)
    step = loops.record(lambda at: {"next": _next_state(dynamics, at, _control(at))})
    return Program(recorded.graph, loops.forwards(step["next"], {}), recorded.inputs, [loops.states], [loops.x])


def _pullback(dynamics: Dynamics, wanted: Sequence[str], recorded: Recording) -> Program:
    """Return the program that maps a `cotangent` of the `states` to the gradients in the start and `wanted` inputs."""
    loops, graph = _Loops(recorded, wanted), recorded.graph
    step = loops.record(_with_gradients(lambda at: {"next": _next_state(dynamics, at, _control(at))}, wanted))
    cotangent = Array("cotangent", loops.start.shape, 1)
    zeros = {gradient.name: [ZERO] * gradient.size for gradient in loops.gradients if gradient.extra is None}
    entries = recorded.entries(cotangent)
    adjoint = [graph.apply("add", *pair) for pair in zip(step[GRADIENT + "states"], entries, strict=True)]
    passes = [Pass("last", {"adjoint": entries, **zeros}), loops.backwards(step, adjoint)]
    return Program(graph, passes, recorded.inputs, [loops.adjoint, *loops.gradients])


def _cost_and_gradients(
    dynamics: Dynamics, terms: Terms, last_only: bool, wanted: Sequence[str], recorded: Recording
) -> Program:
    """Return the program that gives the cost of all n + 1 steps, or of the last alone, and its `wanted` gradients."""

    def one_step(at: Tensors) -> Tensors:
        u = _control(at)
        return {"next": _next_state(dynamics, at, u)} | ({} if last_only else {"cost": _cost(terms, at, u)})

    loops = _Loops(recorded, wanted)
    step = loops.record(_with_gradients(one_step, wanted))
    last = loops.record(_with_gradients(lambda at: {"cost": _cost(terms, at, _control(at))}, wanted))
    gradients = {gradient.name: last[gradient.name] for gradient in loops.gradients}
    passes = [
        *loops.forwards(step["next"], {"total": step.get("cost", [ZERO])}),
        Pass("last", {"adjoint": last[GRADIENT + "states"], **gradients}, {"total": last["cost"]}),
        loops.backwards(step, step[GRADIENT + "states"]),
    ]
    scratch = [loops.x, loops.states, loops.adjoint]
    if "z" in wanted:  # phi z and its gradient are most of the work
        stored = loops.record(lambda at: {"phi z": _feedforward(at)})
        is_short = loops.gradients[0].size <= _LONGEST_VECTOR
        passes[1] = replace(passes[1], stores={**stored, **passes[1].stores}, wide=[*stored] if is_short else [])
        passes[-1] = replace(passes[-1], recalls=stored, wide=[*gradients] if is_short else [])
        scratch.append(Array("phi z", (len(stored["phi z"]),), 0))
    return Program(recorded.graph, passes, recorded.inputs, [Array("total", ()), *loops.gradients], scratch)


STATES = Recipe(_states, _MOST_NODES)
PULLBACK = Recipe(_pullback, _MOST_NODES)
COST_AND_GRADIENTS = Recipe(_cost_and_gradients, _MOST_NODES)
