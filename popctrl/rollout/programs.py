"""The loops over time that are compiled. Each records one step, and autograd's backward pass through it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from popctrl.core.shapes import Control, State
from popctrl.core.step import disturb
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.native.compiler import Operand, Recipe
from popctrl.native.graph import ZERO
from popctrl.native.program import Array, Nodes, Pass, Program
from popctrl.native.recording import Recording, Tensors

_MOST_NODES = 60_000  # they take about a second to compile
PULLED: tuple[Operand, ...] = (("states", 1, 1), ("pull", 1, 1))  # the operands that the pullback takes last
Terms = Sequence[Callable[[State, Control], Tensor]]


def _slope(name: str) -> str:
    return f"slope of {name}"


def _control(at: Tensors) -> Control:
    """u = controls + K x, or phi z + K x. Each function here works on one row, with a batch axis of length 1."""
    u = at["controls"].unsqueeze(0) if "controls" in at else at["features"].unsqueeze(0) @ at["z"]
    return u + at["states"].unsqueeze(0) @ at["gain"].mT if "gain" in at else u


def _next_state(dynamics: Dynamics, at: Tensors, u: Control) -> State:
    x = at["states"].unsqueeze(0)
    after = dynamics(x, u)
    if after.shape != x.shape:
        raise ValueError(f"it gives the shape {tuple(after.shape)} for {tuple(x.shape)}")
    return disturb(after, at["gamma"], at["inflow"])[0]


def _cost(terms: Terms, at: Tensors, u: Control) -> Tensor:
    return Mixture.from_numbers(terms, at["weights"]).of_all_terms(at["states"].unsqueeze(0), u)[0]


def _with_slopes(function: Callable[[Tensors], Tensors], wanted: Sequence[str]) -> Callable[[Tensors], Tensors]:
    """Adds the gradient of the results' `cost`, plus their `next` state times the adjoint."""

    def differentiated(at: Tensors) -> Tensors:
        leaves = [at[name].requires_grad_() for name in ("states", *wanted)]
        results = dict(function(at))
        total = sum((value * at["adjoint"]).sum() if name == "next" else value for name, value in results.items())
        slopes: Sequence[Tensor | None] = [None] * len(leaves)
        if isinstance(total, Tensor) and total.requires_grad:
            slopes = torch.autograd.grad(total, leaves, allow_unused=True)
        for name, leaf, slope in zip(("states", *wanted), leaves, slopes, strict=True):
            results[_slope(name)] = torch.zeros_like(leaf) if slope is None else slope
        return results

    return differentiated


class _Loops:
    """`x` is the state that a forward pass carries, `states` their record, and `adjoint` the gradient in the state."""

    def __init__(self, recorded: Recording, wanted: Sequence[str] = ()) -> None:
        self.recorded, arrays = recorded, {array.name: array for array in recorded.inputs}
        self.start, self.wanted = arrays["start"], [arrays[name] for name in wanted]
        self.x, self.adjoint = Array("x", self.start.shape), Array("adjoint", self.start.shape)
        self.states = Array("states", self.start.shape, 1)
        self.slopes = [Array(_slope(array.name), array.shape, array.extra) for array in self.wanted]

    def record(self, function: Callable[[Tensors], Tensors]) -> Nodes:
        nodes = self.recorded.record(function, self.states, self.adjoint)
        return {name: numbers.ravel().tolist() for name, numbers in nodes.items()}

    def forwards(self, following: Sequence[int], adds: Nodes) -> list[Pass]:
        x = self.recorded.entries(self.x)
        return [
            Pass("first", {"x": self.recorded.entries(self.start), **dict.fromkeys(adds, (ZERO,))}),
            Pass("forwards", {"states": x}, adds, {"x": following}, carried_as={"x": "states"}),
            Pass("last", {"states": x}),
        ]

    def backwards(self, step: Nodes, adjoint: Sequence[int]) -> Pass:
        """The slope of an input that has steps is stored at each. That of any other is summed."""
        stores = {slope.name: step[slope.name] for slope in self.slopes if slope.extra is not None}
        adds = {slope.name: step[slope.name] for slope in self.slopes if slope.extra is None}
        return Pass("backwards", stores, adds, {"adjoint": adjoint})


def _states(dynamics: Dynamics, recorded: Recording) -> Program:
    """Gives the states."""
    loops = _Loops(recorded)
    step = loops.record(lambda at: {"next": _next_state(dynamics, at, _control(at))})
    return Program(recorded.graph, loops.forwards(step["next"], {}), recorded.inputs, [loops.states], [loops.x])


def _pullback(dynamics: Dynamics, wanted: Sequence[str], recorded: Recording) -> Program:
    """From `states` and a gradient in them, `pull`, gives the gradient in the start, then in each wanted input."""
    loops, graph = _Loops(recorded, wanted), recorded.graph
    step = loops.record(_with_slopes(lambda at: {"next": _next_state(dynamics, at, _control(at))}, wanted))
    pull = Array("pull", loops.start.shape, 1)
    zeros = {slope.name: [ZERO] * slope.size for slope in loops.slopes if slope.extra is None}
    adjoint = [graph.apply("add", *pair) for pair in zip(step[_slope("states")], recorded.entries(pull), strict=True)]
    passes = [Pass("last", {"adjoint": recorded.entries(pull), **zeros}), loops.backwards(step, adjoint)]
    return Program(graph, passes, recorded.inputs, [loops.adjoint, *loops.slopes])


def _cost_and_slopes(
    dynamics: Dynamics, terms: Terms, last_only: bool, wanted: Sequence[str], recorded: Recording
) -> Program:
    """Gives the cost of all n + 1 steps, or of the last alone, then its gradient in each wanted input."""

    def one_step(at: Tensors) -> Tensors:
        u = _control(at)
        return {"next": _next_state(dynamics, at, u)} | ({} if last_only else {"cost": _cost(terms, at, u)})

    loops = _Loops(recorded, wanted)
    step = loops.record(_with_slopes(one_step, wanted))
    last = loops.record(_with_slopes(lambda at: {"cost": _cost(terms, at, _control(at))}, wanted))
    slopes = {slope.name: last[slope.name] for slope in loops.slopes}
    passes = [
        *loops.forwards(step["next"], {"total": step.get("cost", [ZERO])}),
        Pass("last", {"adjoint": last[_slope("states")], **slopes}, {"total": last["cost"]}),
        loops.backwards(step, step[_slope("states")]),
    ]
    scratch = [loops.x, loops.states, loops.adjoint]
    return Program(recorded.graph, passes, recorded.inputs, [Array("total", ()), *loops.slopes], scratch)


STATES = Recipe(_states, _MOST_NODES)
PULLBACK = Recipe(_pullback, _MOST_NODES)
COST_AND_SLOPES = Recipe(_cost_and_slopes, _MOST_NODES)
