"""What the online optimizers share."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from popctrl.core.assignments import Configured
from popctrl.core.autograd import recording
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Rows
from popctrl.core.torch_internals import may_have_step_hooks


class OnlineOptimizer(Configured, Optimizer):
    """An optimizer whose parameters have the shape (..., rows, m). Leading axes are separate problems."""

    # torch wraps these in a guard for its compiler, whose import takes longer than a whole run.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)
    state_dict = inspect.unwrap(Optimizer.state_dict)
    load_state_dict = inspect.unwrap(Optimizer.load_state_dict)

    def _update(self, z: Rows, gradient: Rows, group: dict[str, Any]) -> None:
        """Move `z`, in place, by one step."""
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
                    self._update(z, z.grad, group)
        return loss
