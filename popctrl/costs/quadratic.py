"""Costs that fit any model."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Scalar, State, VectorLike
from popctrl.costs.base import Cost
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import Observable, OutputMap, output_names, with_functions


class TrackingCost(Cost):
    """The cost of being away from a target state, `|x - target|^2 + control_weight |u|^2`.

    The default target is equal shares, or the origin of R^n.
    """

    target: Float[Tensor, " d"]
    _live_settings = ("target", "control_weight")

    def __init__(self, dynamics: Dynamics, target: VectorLike | None = None, control_weight: float = 0.1) -> None:
        super().__init__()
        names = dynamics.state_names
        aim = [dynamics.on_simplex / len(names)] * len(names) if target is None else target
        self.register_buffer("target", tensors.vector("target", aim, names))
        self.control_weight = validate.number("control_weight", control_weight, 0)

    def forward(self, x: State, u: Control) -> Scalar:
        return (x - self.target).square().sum(-1) + self.control_weight * u.square().sum(-1)


class WeightedCost(Cost):
    """A cost of linear, quadratic and absolute terms in named states and controls.

    The sum of `linear[v] e + quadratic[v] e^2 + absolute[v] |e|` over named v, with `e = v - target[v]`.

    Each mapping goes from the name of a state, an observable or a control to a number. Where a state and a
    control share a name, write `x_name` or `u_name`. With no weights at all the cost is zero.
    """

    reading: Float[Tensor, "d+m variables"]
    table: Float[Tensor, "4 variables"]

    def __init__(
        self,
        dynamics: Dynamics,
        linear: Mapping[str, float] | None = None,
        quadratic: Mapping[str, float] | None = None,
        absolute: Mapping[str, float] | None = None,
        target: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        given = {"linear": linear, "quadratic": quadratic, "absolute": absolute, "target": target}
        columns: dict[_Variable, list[float]] = {}
        for row, (key, weights) in enumerate(given.items()):
            for name, value in validate.mapping(key, weights).items():
                variable = _variable(dynamics, key, name)
                if key == "target" and variable not in columns:
                    raise SettingError(f"target.{name}", "has no weight. Give it one, or drop the target.")
                columns.setdefault(variable, [0.0] * 4)[row] = validate.number(f"{key}.{name}", value)
        size = len(dynamics.state_names) + len(dynamics.control_names)
        marks = [variable.marks for variable in columns]
        self.register_buffer("reading", torch.tensor(marks, dtype=torch.float64).reshape(-1, size).T)
        self.observables = {k: variable.function for k, variable in enumerate(columns) if variable.function}
        self.register_buffer("table", torch.tensor(list(columns.values()), dtype=torch.float64).reshape(-1, 4).T)

    def forward(self, x: State, u: Control) -> Scalar:
        linear, quadratic, absolute, target = self.table
        error = with_functions(torch.cat([x, u], -1) @ self.reading, self.observables, x) - target
        return (error * (linear + quadratic * error) + absolute * error.abs()).sum(-1)


@dataclass(frozen=True)
class _Variable:
    """What a weight is on: the sum of the marked entries of the state and the control, or else an observable."""

    marks: tuple[float, ...]
    observable: str | None = None
    function: Observable | None = field(default=None, compare=False)


def _variable(dynamics: Dynamics, key: str, name: str) -> _Variable:
    states, controls = output_names(dynamics), dynamics.control_names
    if name in states and name in controls:
        raise SettingError(key, f"{name!r} is both a state and a control. Write x_{name} or u_{name}.")
    if name not in states and name not in controls:
        if name[:2] == "x_" and name[2:] in states:
            name, controls = name[2:], ()
        elif name[:2] == "u_" and name[2:] in controls:
            name, states = name[2:], []
        else:
            validate.choice(key, name, dict.fromkeys([*states, *controls]))
    outputs = OutputMap(dynamics, key, [name] if name in states else [])
    u = tensors.vector(key, {name: 1} if name in controls else {}, dynamics.control_names)
    marks = tuple(torch.cat([outputs.sums.sum(1), u]).tolist())
    return _Variable(marks, name, outputs.functions[0]) if outputs.functions else _Variable(marks)
