"""The optimizer that a GPC learns with, and the scheduler of its step size."""

import inspect
from collections.abc import Callable

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from popctrl.core.notes import warn

OptimizerFactory = Callable[..., Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, as L-BFGS does."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def _is_scheduled(optimizer: Optimizer) -> bool:
    """A scheduler wraps `step`, and leaves the first step size in each group."""
    return "step" in vars(optimizer) and "initial_lr" in optimizer.param_groups[0]


def succeed(old: Optimizer, fresh: Optimizer, has_stepped: bool) -> Optimizer:
    """The optimizer of a new run. A scheduler that the user has attached to the old one is kept, or its loss noted.

    An optimizer that never stepped takes over the new parameters, so that whatever refers to it still does.
    """
    if type(old) is not type(fresh) or _is_scheduled(fresh):
        return fresh
    if has_stepped:
        if _is_scheduled(old):
            warn(
                "a new run has a new optimizer, which the last one's scheduler does not reach. "
                "Attach another after reset(x), or give the policy scheduler=partial(...)."
            )
        return fresh
    if _is_scheduled(old):
        for before, group in zip(old.param_groups, fresh.param_groups, strict=False):
            group.update(before, params=group["params"])
    vars(old).update(vars(fresh))
    return old
