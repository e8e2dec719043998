"""The optimizer that a GPC learns with, and the scheduler of its step size."""

import inspect
from collections.abc import Callable

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from popctrl.core.components import signature_of
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import warn
from popctrl.probes.subclasses import warn_of_misspelt_methods

OptimizerFactory = Callable[..., Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]


def make_optimizer(factory: OptimizerFactory, z: nn.Parameter, step_size: float, **settings: float) -> Optimizer:
    """Return the optimizer of `z`. It gets `step_size` as its `lr`, unless the factory has one of its own."""
    lr = signature_of(factory).get("lr")
    if lr is not None and lr.default in (None, lr.empty):
        settings["lr"] = step_size
    try:
        optimizer = factory([z], **settings)
    except TypeError as error:
        lacks_lr = "missing" in str(error) and "'lr'" in str(error)
        advice = " An optimizer is given lr only if its constructor names it." * lacks_lr
        raise PopctrlError(f"{error}.{advice}") from error
    warn_of_misspelt_methods(optimizer)
    return optimizer


def make_scheduler(factory: SchedulerFactory | None, optimizer: Optimizer) -> LRScheduler | None:
    if factory is not None and not callable(factory):
        raise SettingError(
            "scheduler", f"got {factory!r}; give a function of the optimizer. In YAML, add `_partial_: true`."
        )
    try:
        return None if factory is None else factory(optimizer)
    except (TypeError, ValueError) as error:
        raise SettingError("scheduler", f"refuses its settings: {error}") from None


def needs_closure(optimizer: Optimizer, replicates: int) -> bool:
    """Return whether the optimizer evaluates the loss itself, as L-BFGS does. It then couples the replicates."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    is_needed = closure is not None and closure.default is closure.empty
    if is_needed and replicates > 1:
        warn(f"{type(optimizer).__name__} joins the replicates into one problem, so they interact.")
    return is_needed


def _is_scheduled(optimizer: Optimizer) -> bool:
    """Return whether a scheduler is attached. One wraps `step`, and leaves the first step size in each group."""
    return "step" in vars(optimizer) and "initial_lr" in optimizer.param_groups[0]


def for_new_run(old: Optimizer, fresh: Optimizer, has_stepped: bool) -> Optimizer:
    """Return the optimizer of a new run. A scheduler that the user attached to the old one is kept, or else noted.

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
