"""All that a sequence of controls leads to, with its gradient, from one compiled program. The planner descends on it.

The gradient is that of the total cost, plus any `Cotangents` times the states and the peak costs. So one program serves
a smooth problem, an augmented Lagrangian, and the prediction of a plan's trajectory.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.core.shapes import Control, Controls, Scalar, Series, State, States
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import Schedules
from popctrl.native.checking import check_at_the_end
from popctrl.native.compiler import Operand, Recipe, is_available, run
from popctrl.native.graph import ZERO, Unsupported
from popctrl.native.models import parameter_name, with_parameters
from popctrl.native.program import Array, Nodes, Pass, Program
from popctrl.native.recording import Recording, Tensors
from popctrl.rollout.linear import prefers_scan
from popctrl.rollout.programs import Terms, input_operands
from popctrl.rollout.verification import OF_GRADIENTS, agree, modules_of, off_kinks, reject_code_of, tolerance_of

_MOST_NODES = 60_000
_POINTS_CHECKED = 9
_STEPS_CHECKED = 3  # the fewest with which a stage cost's gradient passes through the model's Jacobian in the state
_ROWS_A_CALL = 3  # so few need no vector lanes, whose code a single replicate would have to compile first
_KINDS = ("stage", "terminal", "peak")
TermsByKind = Sequence[Sequence[Terms]]  # for each of the kinds of cost, the terms of each mixture


class Prediction(NamedTuple):
    """What n controls lead to. `total` is the sum of the stage costs and the terminal cost."""

    total: Scalar
    gradient: Controls
    path: Float[Tensor, "*batch n+1 d"]
    stage_costs: Series
    terminal_cost: Scalar
    peaks: Float[Tensor, "*batch n peaks"]


class Cotangents(NamedTuple):
    """The gradient of some further function, in the path and in the values of the peak costs."""

    path: Float[Tensor, "*batch n+1 d"]
    peaks: Float[Tensor, "*batch n peaks"]


class Predictor:
    """Predicts from one start, under the same shocks, inputs and costs, for any controls.

    Args:
        costs: the stage costs, the terminal costs and the peak costs.
        takes_cotangents: whether any call will give them. Calls with and without them then share their code.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: State,
        shocks: tuple[Series, States],
        inputs: Schedules,
        costs: Sequence[Sequence[Mixture]],
        takes_cotangents: bool,
    ) -> None:
        self._dynamics, self._start = dynamics, start
        self._terms: TermsByKind = tuple(tuple(tuple(cost.terms) for cost in kind) for kind in costs)
        self._every_term = [term for kind in costs for cost in kind for term in cost.terms]
        self._has_sums = len(self._every_term) > sum(map(len, costs))
        given: dict[Operand, Tensor] = {("gamma", 0, 0): shocks[0], ("inflow", 1, 0): shocks[1]}
        given |= input_operands(dynamics, 0, inputs)
        for kind, mixtures in zip(_KINDS, costs, strict=True):
            for k, numbers in enumerate(cost.numbers() for cost in mixtures):
                if kind == "terminal":
                    given[f"{kind} {k}", 1, None] = numbers.flatten()
                else:
                    given[f"{kind} {k}", 1, 0] = torch.atleast_2d(numbers)
        self._fixed, self._zeros = list(given.values()), list[Tensor]()
        if takes_cotangents or costs[-1]:
            self._zeros = [start.new_zeros(1, size) for size in (start.shape[-1], len(costs[-1]))]
            given |= {("of states", 1, 1): self._zeros[0], ("of peaks", 1, 0): self._zeros[1]}
        self._operands: tuple[Operand, ...] = (("start", 1, None), ("controls", 1, 0), *given)
        self._may_compile, self._control_size = is_available() and not prefers_scan(dynamics), 0

    def __call__(self, controls: Controls, cotangents: Cotangents | None = None) -> Prediction | None:
        """Return the prediction, or None where only plain torch can give it."""
        if not self._may_compile:
            return None
        try:
            found = self._run([self._start, controls, *self._fixed, *(cotangents or self._zeros)])
        except Unsupported:
            self._may_compile = False
            return None
        if not self._control_size:
            self._control_size = controls.shape[-1]
            check_at_the_end((self._dynamics, self._terms, self._operands), self._check)
        # Compiled code evaluates every term, and a term of weight 0 need not be finite.
        is_doubtful = self._has_sums and not math.isfinite(float(found.total.sum()) + float(found.gradient.sum()))
        return None if is_doubtful else found

    def _run(self, tensors: list[Tensor]) -> Prediction:
        return Prediction(*run(_RECIPE, (self._dynamics, self._terms), self._operands, tensors, tensors[1].shape[-2]))

    def _check(self, x: State, u: Control) -> None:
        """Reject the code, unless it gives the results of plain torch and autograd over a few steps from these points.

        The shocks, the inputs and the costs keep their first values.
        """
        if (x.shape[-1], u.shape[-1], x.dtype) != (self._start.shape[-1], self._control_size, self._start.dtype):
            return  # a policy's model of something else than the plant
        operands, values = self._operands[2:], [*self._fixed, *(off_kinks(zeros + 1) for zeros in self._zeros)]
        at = {name: v.detach()[(0,) * (v.ndim - rank)] for (name, rank, _), v in zip(operands, values, strict=True)}
        others = [at[name] if extra is None else at[name].unsqueeze(0) for name, _, extra in operands]
        chosen = torch.linspace(0, len(x) - 1, _POINTS_CHECKED).long()
        x, controls = off_kinks(x[chosen]), off_kinks(u[chosen]).unsqueeze(1).repeat(1, _STEPS_CHECKED, 1)
        parts = zip(x.split(_ROWS_A_CALL), controls.split(_ROWS_A_CALL), strict=True)
        try:
            found = Prediction(*map(torch.cat, zip(*(self._run([*part, *others]) for part in parts), strict=True)))
        except Unsupported:  # a model that kept changing has gone over to plain torch
            return
        modules = [self._dynamics, *modules_of(self._every_term)]
        tolerance = OF_GRADIENTS * tolerance_of(modules, x)
        with suppress(Exception):  # code that takes no batch cannot be shown to agree
            pairs = zip(found, _plain_prediction(self._dynamics, self._terms, at, x, controls), strict=True)
            if all(agree(a.reshape(len(x), -1), b.reshape(len(x), -1), tolerance) for a, b in pairs if a.numel()):
                return
        reject_code_of(modules)


def _costs(terms: TermsByKind, kind: str, at: Tensors, x: State, u: Control) -> list[Scalar]:
    """Return the value of each mixture of this kind. `at` has the operands of one step."""
    mixtures = (Mixture.from_numbers(each, at[f"{kind} {k}"]) for k, each in enumerate(terms[_KINDS.index(kind)]))
    return [cost.of_all_terms(x, u).to(x) for cost in mixtures]


def _step(dynamics: Dynamics, terms: TermsByKind, at: Tensors, x: State, u: Control) -> Tensors:
    """Return the next state, the stage cost, and the values of the peak costs."""
    after = dynamics(x, u)
    if after.shape != x.shape:
        raise ValueError(f"it gives the shape {tuple(after.shape)} for {tuple(x.shape)}")
    peaks = _costs(terms, "peak", at, x, u)
    return {
        "next": after_shock(dynamics, after, at["gamma"], at["inflow"]),
        "cost": _sum(_costs(terms, "stage", at, x, u), x),
        "peaks": torch.stack(peaks, -1) if peaks else x.new_zeros(len(x), 0),
    }


def _terminal_cost(terms: TermsByKind, at: Tensors, x: State, u: Control) -> Scalar:
    return _sum(_costs(terms, "terminal", at, x, u), x)


def _sum(costs: list[Scalar], x: State) -> Scalar:
    return sum(costs[1:], costs[0]) if costs else x.new_zeros(len(x))


def _plain_prediction(
    dynamics: Dynamics, terms: TermsByKind, at: Tensors, start: State, controls: Controls
) -> Prediction:
    """Return the prediction by plain torch and autograd, if every step has the operands `at`."""
    prefix, steps = parameter_name(0, ""), list[Tensors]()
    model = with_parameters(dynamics, {k.removeprefix(prefix): v for k, v in at.items() if k.startswith(prefix)})
    with recording():
        leaf = controls.detach().requires_grad_()
        for u in leaf.unbind(1):
            steps.append(_step(model, terms, at, steps[-1]["next"] if steps else start, u))
        states, costs, peaks = (torch.stack([step[name] for step in steps], 1) for name in ("next", "cost", "peaks"))
        path, terminal = torch.cat([start[:, None], states], 1), _terminal_cost(terms, at, states[:, -1], u)
        total = costs.sum(1) + terminal
        further = (path * at["of states"]).sum() + (peaks * at["of peaks"]).sum() if "of states" in at else 0
        (gradient,) = _pulled_back([(total.sum() + further, None)], [leaf])
    return Prediction(total, gradient, path, costs, terminal, peaks)


def _program(dynamics: Dynamics, terms: TermsByKind, recorded: Recording) -> Program:
    """Return the program of a `Prediction`: a pass forwards over time, and an adjoint pass backwards.

    `x` and `played` carry the state and the last control forwards. `adjoint` carries the gradient in the state
    backwards, and `owed` the terminal cost's gradient in the last control.
    """
    given, entries = {array.name: array for array in recorded.inputs}, recorded.entries
    state, control = given["start"].shape, given["controls"].shape
    x, adjoint, path = Array("x", state), Array("adjoint", state), Array("path", state, 1)
    played, owed = Array("played", control), Array("owed", control)

    def of_step(at: Tensors) -> Tensors:
        leaves = [at[name].unsqueeze(0).requires_grad_() for name in ("path", "controls")]
        results = _step(dynamics, terms, at, *leaves)
        weighted = [(results["next"], at["adjoint"]), (results["cost"], None), (results["peaks"], at.get("of peaks"))]
        return {**results, **dict(zip(("in x", "in u"), _pulled_back(weighted, leaves), strict=True))}

    def of_end(at: Tensors) -> Tensors:
        leaves = [at[name].unsqueeze(0).requires_grad_() for name in ("path", "played")]
        cost = _terminal_cost(terms, at, *leaves)
        return {"cost": cost, **dict(zip(("in x", "in u"), _pulled_back([(cost, None)], leaves), strict=True))}

    def record(function: Callable[[Tensors], Tensors], *more: Array) -> Nodes:
        return {name: nodes.ravel().tolist() for name, nodes in recorded.record(function, path, *more).items()}

    def added(nodes: Sequence[int], array: Array | None) -> Sequence[int]:
        pairs = () if array is None else zip(nodes, entries(array), strict=True)
        return [recorded.graph.apply("add", *pair) for pair in pairs] or nodes

    step, no_control, of_states = record(of_step, adjoint), [ZERO] * owed.size, given.get("of states")
    end: Nodes = {"cost": [ZERO], "in x": [ZERO] * x.size, "in u": no_control}
    end = record(of_end, played) if terms[_KINDS.index("terminal")] else end
    of_each_step = {"path": entries(x), "stage costs": step["cost"], "peaks": step["peaks"]}
    forwards = {"x": step["next"], "played": entries(given["controls"])}
    at_the_end = {"adjoint": added(end["in x"], of_states), "owed": end["in u"], "terminal": end["cost"]}
    backwards = {"adjoint": added(step["in x"], of_states), "owed": no_control}
    passes = [
        Pass("first", {"x": entries(given["start"]), "total": [ZERO]}),
        Pass("forwards", of_each_step, {"total": step["cost"]}, forwards, carried_as={"x": "path"}),
        Pass("last", {"path": entries(x)}),
        Pass("last", at_the_end, {"total": end["cost"]}),
        Pass("backwards", {"gradient": added(step["in u"], owed)}, {}, backwards),
    ]
    outputs = [Array("total", ()), Array("gradient", control, 0), path, Array("stage costs", (), 0)]
    outputs += [Array("terminal", ()), Array("peaks", (len(step["peaks"]),), 0)]
    return Program(recorded.graph, passes, recorded.inputs, outputs, [x, adjoint, played, owed])


def _pulled_back(weighted: Sequence[tuple[Tensor, Tensor | None]], leaves: Sequence[Tensor]) -> Sequence[Tensor]:
    """Return the gradients of the sum of these values times their weights. A weight of None is 1."""
    parts = [(value if weight is None else value * weight).sum() for value, weight in weighted if value.requires_grad]
    if not parts:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(parts, leaves, materialize_grads=True)


_RECIPE = Recipe(_program, _MOST_NODES)
