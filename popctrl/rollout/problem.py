"""A rollout's inputs with one flat batch axis, and the plain loop that defines its result."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Controls, Gain, Series, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.non_negative import held_at_zero
from popctrl.native.compiler import Operand
from popctrl.native.models import assign, model_of, parameter_name

Path = Float[Tensor, "width n+1 d"]


@dataclass(frozen=True)
class Problem:
    """The arguments of `roll_out`. Their batch axes, of the shape `batch`, are flattened into one of `width` rows."""

    dynamics: Dynamics
    batch: tuple[int, ...]
    start: Float[Tensor, "width d"]
    controls: Float[Tensor, "width n m"]
    gamma: Float[Tensor, "width n"]
    inflow: Float[Tensor, "width n d"]
    gain: Float[Tensor, "width m d"] | None
    schedules: dict[str, Float[Tensor, "width n ..."]]  # parameters that differ by row or by step
    fixed: dict[str, Tensor] = field(default_factory=dict)  # parameters in the place of the model's own

    @classmethod
    def broadcast(
        cls,
        dynamics: Dynamics,
        start: State,
        controls: Controls,
        gamma: Series | None,
        inflow: States | None,
        gain: Gain | None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> "Problem":
        steps, size = controls.shape[-2], start.shape[-1]
        # Each part, and the number of its axes that follow the batch axes.
        parts = [
            (start, 1),
            (controls, 2),
            (start.new_zeros(steps) if gamma is None else gamma, 1),
            (start.new_zeros(steps, size) if inflow is None else inflow, 2),
        ]
        for key, (part, rank) in zip(("gamma", "inflow"), parts[2:], strict=True):
            if part.ndim < rank or part.shape[-rank] != steps:
                raise SettingError(key, f"has the shape {tuple(part.shape)}, where the controls have {steps} steps.")
        schedules = _checked_schedules(dynamics, parameters, steps, start) if parameters else {}
        more = [*([] if gain is None else [(gain, 2)]), *schedules.values()]
        batch = np.broadcast_shapes(*(part.shape[: part.ndim - rank] for part, rank in parts + more))
        start, controls, gamma, inflow = (_flattened(part, batch, rank) for part, rank in parts)
        gain = None if gain is None else _flattened(gain, batch, 2)
        flat = {name: _flattened(schedule, batch, rank) for name, (schedule, rank) in schedules.items()}
        return cls(dynamics, batch, start, controls, gamma, inflow, gain, flat)

    @property
    def steps(self) -> int:
        return self.controls.shape[1]

    @property
    def differs_by_row(self) -> bool:
        """Whether a parameter differs between rows, so that the plain loop would have to take each row by itself."""
        return len(self.start) > 1 and any(schedule.stride(0) for schedule in self.schedules.values())

    def operands(self) -> dict[Operand, Tensor]:
        """Return the tensors as compiled code takes them."""
        stepwise = {"controls": self.controls, "gamma": self.gamma, "inflow": self.inflow}
        stepwise |= {parameter_name(0, name): schedule for name, schedule in self.schedules.items()}
        operands: dict[Operand, Tensor] = {("start", 1, None): self.start}
        operands |= {(name, tensor.ndim - 2, 0): tensor for name, tensor in stepwise.items()}
        return operands if self.gain is None else operands | {("gain", 2, None): self.gain}

    def with_operands(self, operands: Mapping[str, Tensor]) -> "Problem":
        """Return the problem with these tensors in the place of its own. Their names are those of `operands`."""
        prefix = parameter_name(0, "")
        parameters = {name.removeprefix(prefix): tensor for name, tensor in operands.items() if name.startswith(prefix)}
        schedules = {name: parameters.pop(name) for name in self.schedules}
        plain = {name: tensor for name, tensor in operands.items() if not name.startswith(prefix)}
        return replace(self, **plain, schedules=schedules, fixed=parameters)  # type: ignore[arg-type]

    def loop(self) -> Path:
        """Return the states by plain torch, one step after another. Every other method must agree with this one."""
        f = self._with_parameters() if self.schedules or self.fixed else lambda t, x, u: self.dynamics(x, u)
        x, states = self.start, [self.start]
        needs_gradient = self.gamma.requires_grad or self.inflow.requires_grad
        # A step without a shock needs no arithmetic beyond f.
        shocked = ((self.gamma != 0).any(0) | (self.inflow != 0).any(0).any(-1) | needs_gradient).tolist()
        kept = (1 - self.gamma).unsqueeze(-1)
        steps = zip(self.controls.unbind(1), kept.unbind(1), self.inflow.unbind(1), shocked, strict=True)
        for t, (u, keep, inflow, has_shock) in enumerate(steps):
            x = f(t, x, u if self.gain is None else u + (self.gain @ x.unsqueeze(-1)).squeeze(-1))
            if has_shock:
                # `addcmul` would round differently from compiled code and the simulator.
                x = held_at_zero(self.dynamics, keep * x + inflow, x)
            states.append(x)
        return torch.stack(states, 1)

    def _with_parameters(self) -> Callable[[int, State, Control], State]:
        """Return f(t, x, u) under the schedules. Each group of rows that share them gets a call of its own."""
        private = model_of(self.dynamics).copy_of(self.dynamics)

        def as_row(row: int, t: int, x: State, u: Control) -> State:
            assign(private, self.fixed | {name: schedule[row, t] for name, schedule in self.schedules.items()})
            return private.module(x, u)

        if all(schedule.stride(0) == 0 and not schedule.requires_grad for schedule in self.schedules.values()):
            return lambda t, x, u: as_row(0, t, x, u)
        groups, back = equal_rows(self.schedules.values())
        return lambda t, x, u: torch.cat([as_row(int(rows[0]), t, x[rows], u[rows]) for rows in groups])[back]


def equal_rows(parameters: Iterable[Tensor]) -> tuple[Sequence[Tensor], Tensor]:
    """Return the groups of rows that agree in all these tensors, and where each row is once the groups are joined."""
    together = torch.cat([values.reshape(len(values), -1) for values in parameters], 1)
    if together.requires_grad or not together.numel():  # each row's value has a gradient of its own
        groups = torch.arange(len(together), device=together.device)
    else:
        groups = together.nan_to_num(torch.inf).unique(dim=0, return_inverse=True)[1]
    order = groups.argsort()
    return order.split(groups.bincount().tolist()), order.argsort()


def _checked_schedules(
    dynamics: Dynamics, given: Mapping[str, Tensor], steps: int, like: Tensor
) -> dict[str, tuple[Tensor, int]]:
    """Return each parameter's values for all steps, and the number of their axes that follow the batch axes."""
    known, schedules = model_of(dynamics).snapshot.parameters, {}
    for name, values in validate.mapping("parameters", given).items():
        own = torch.as_tensor(known[validate.choice("parameters", name, known)].value).shape
        schedule = torch.as_tensor(values, dtype=like.dtype, device=like.device)
        schedule = schedule.unsqueeze(0) if schedule.shape == own else schedule
        lead = schedule.ndim - len(own) - 1
        if lead < 0 or schedule.shape[lead + 1 :] != own or schedule.shape[lead] not in (1, steps):
            expected = ", ".join(map(str, ["...", f"{steps} or 1", *own]))
            raise SettingError(f"parameters.{name}", f"has the shape {tuple(schedule.shape)}; give ({expected}).")
        schedules[name] = schedule.expand(*schedule.shape[:lead], steps, *own), 1 + len(own)
    return schedules


def _flattened(tensor: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    shape = tensor.shape[tensor.ndim - rank :]
    if len(batch) == 1 and tensor.shape == batch + shape:
        return tensor
    return tensor.expand(*batch, *shape).reshape(math.prod(batch), *shape)
