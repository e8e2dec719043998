"""What the online optimizers share."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from popctrl.core.autograd import recording
from popctrl.core.shapes import Rows


class OnlineOptimizer(Optimizer):
    """An optimizer whose parameters have the shape (..., rows, m). Leading axes are separate problems."""

    # torch wraps these in a guard for its compiler, whose import takes longer than a whole run.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)
    state_dict = inspect.unwrap(Optimizer.state_dict)
    load_state_dict = inspect.unwrap(Optimizer.load_state_dict)

    def _update(self, z: Rows, gradient: Rows, group: dict[str, Any]) -> None:
        raise NotImplementedError

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        # torch's wrapper, which calls the hooks, takes longer than the step itself.
        hooks = (
            self._optimizer_step_pre_hooks,
            self._optimizer_step_post_hooks,
            _global_optimizer_pre_hooks,
            _global_optimizer_post_hooks,
        )
        return Optimizer.profile_hook_step(OnlineOptimizer._step)(self, closure) if any(hooks) else self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Callable[[], float] | None) -> float | None:
        loss = None
        if closure is not None:
            with recording():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                for z in group["params"]:
                    if z.grad is not None:
                        self._update(z, z.grad, group)
        return loss
