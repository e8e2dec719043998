"""The only file that uses private names of torch.

Any release of torch may rename them, so each is looked up under a guard. `MISSING` lists those that were not found.
While it lists any, the compiler and the scan are off, a note says why, and plain torch gives the same numbers more
slowly.
"""

import operator
import pkgutil
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

MISSING: list[str] = []


def _find(path: str, fallback: Any = None) -> Any:
    """Return the object at `path`, which is written "module:attribute", or `fallback` if torch has none."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        MISSING.append(path.replace(":", "."))
        return fallback


def _attributes_filled_by(register: Callable[[nn.Module], object]) -> tuple[str, ...]:
    """Return the names of the private dicts that `register` adds to. They are found by trial, whatever they are."""
    module = nn.Module()
    register(module)
    return tuple(name for name, value in vars(module).items() if isinstance(value, dict) and value)


def _register_members(module: nn.Module) -> None:
    module.register_parameter("parameter", None)
    module.register_buffer("buffer", None)
    module.register_module("module", None)


def _register_hooks(module: nn.Module) -> None:
    module.register_forward_pre_hook(print)
    module.register_forward_hook(print)
    module.register_full_backward_pre_hook(print)
    module.register_full_backward_hook(print)


MEMBER_DICTS = _attributes_filled_by(_register_members)  # where a module keeps parameters, buffers and submodules
HOOK_DICTS = _attributes_filled_by(_register_hooks)  # where it keeps the hooks that a call runs
GLOBAL_MODULE_HOOKS: list[dict[int, Any]] = [
    _find(f"torch.nn.modules.module:_global_{kind}_hooks", {})
    for kind in ("forward_pre", "forward", "backward_pre", "backward")
]
_GLOBAL_STEP_HOOKS = [_find(f"torch.optim.optimizer:_global_optimizer_{kind}_hooks") for kind in ("pre", "post")]
_STEP_HOOK_DICTS = ("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")

DisableTorchFunction = _find("torch._C:DisableTorchFunction", nullcontext)
TorchDispatchMode = _find("torch.utils._python_dispatch:TorchDispatchMode", object)
# Returns None outside the transforms of `torch.func`.
active_func_transform = _find("torch._C._functorch:peek_interpreter_stack", lambda: None)
has_storage: Callable[[Tensor], bool] = _find("torch._C:_has_storage")
# These two are attributes of instances. The compiler turns any error of a recording into the plain loop and a note.
storage_id: Callable[[torch.UntypedStorage], int] = operator.attrgetter("_cdata")
operator_schema: Callable[[Any], Any] = operator.attrgetter("_schema")


class DispatchMode(TorchDispatchMode):  # type: ignore[misc, valid-type]
    """A mode that sees every operator that torch runs, and that does not load torch's compiler."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Return False, because torch imports Dynamo in order to skip it, which takes seconds."""
        return False


def may_have_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Return False only if the optimizer's step is known to run no hook, whether its own or a global one."""
    return bool(MISSING) or any(getattr(optimizer, name, True) for name in _STEP_HOOK_DICTS) or any(_GLOBAL_STEP_HOOKS)
