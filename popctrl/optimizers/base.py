"""What the online optimizers share."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from popctrl.core.assignments import Configured
from popctrl.core.autograd import recording
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Rows
from popctrl.core.torch_internals import may_have_step_hooks
from popctrl.native.graph import Unsupported
from popctrl.native.rowwise import Rowwise

_MOST_ENTRIES = 256  # of a parameter whose single steps are compiled
OptimizerState = Mapping[str, Tensor]  # what an optimizer remembers of one parameter
Settings = Mapping[str, Any]  # those of a parameter group, in which `lr` may be a tensor


class OnlineOptimizer(Configured, Optimizer):
    """An optimizer whose parameters have the shape (..., rows, m). Leading axes are separate problems."""

    # torch wraps these in a guard for its compiler, whose import takes longer than a whole run.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)
    state_dict = inspect.unwrap(Optimizer.state_dict)
    load_state_dict = inspect.unwrap(Optimizer.load_state_dict)

    _settings: ClassVar[tuple[str, ...]] = ()  # those that `_stepped` reads, apart from `lr`

    @staticmethod
    def _stepped(z: Rows, gradient: Rows, state: OptimizerState, group: Settings) -> tuple[Rows, OptimizerState]:
        """Return z and its state after one step. This is a pure function, from which compiled blocks are recorded."""
        raise NotImplementedError

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        # torch's wrapper, which calls the hooks, takes longer than the step. torch puts it around a subclass's step.
        if type(self).step is OnlineOptimizer.step and may_have_step_hooks(self):
            return Optimizer.profile_hook_step(OnlineOptimizer._step)(self, closure)
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Callable[[], float] | None) -> float | None:
        loss = None
        if closure is not None:
            with recording():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                for z in group["params"]:
                    if z.grad is None:
                        continue
                    if not math.isfinite(z.grad.sum()):
                        raise PopctrlError(f"{type(self).__name__} was given a gradient that is not finite.")
                    moved, state = self._compiled_step(z, z.grad, self.state.get(z, {}), group)
                    z.copy_(moved)
                    if state:
                        self.state[z].update(state)
        return loss

    def _constant_settings(self, group: Settings) -> tuple[tuple[str, Any], ...]:
        """Return the settings of a parameter group that are constants of its compiled step, which `lr` is not."""
        return tuple([(key, group[key]) for key in self._settings])

    def _compiled_step(
        self, z: Rows, gradient: Rows, state: OptimizerState, group: Settings
    ) -> tuple[Rows, OptimizerState]:
        """Return `_stepped` by compiled code where that can be used, so that a single step rounds as a block does."""
        settings = self._constant_settings(group)
        # A setting that has been edited may be edited at every step, and would be compiled as often.
        is_fixed = all(self.defaults.get(key) == value for key, value in settings)
        if is_fixed and z.ndim > 1 and math.prod(z.shape[-2:]) <= _MOST_ENTRIES:
            operands = z, gradient, torch.as_tensor(group["lr"], dtype=z.dtype), *state.values()
            found = _rowwise_step(len(state)).natively(type(self), settings, tuple(state), *operands)
            if found:
                return found[0], dict(zip(state, found[1:], strict=True))
        return self._stepped(z, gradient, state, group)


@cache
def _rowwise_step(parts: int) -> Rowwise:
    """Return the step of an optimizer whose state has so many parts, as a function of tensors that is compiled."""

    def step(
        kind: type[OnlineOptimizer], settings: Sequence[tuple[str, Any]], names: Sequence[str], *tensors: Tensor
    ) -> Sequence[Tensor]:
        z, gradient, lr, *state = tensors
        group = {**dict(settings), "lr": lr}
        z, after = kind._stepped(z, gradient, dict(zip(names, state, strict=True)), group)  # noqa: SLF001
        if after.keys() != set(names):
            raise Unsupported("adds to its state")
        return z, *(after[name] for name in names)

    return Rowwise(step, (2, 2, 0, *[2] * parts))
