"""The test that guards every shortcut: is a method still the one that the shortcut was written for?"""

from types import CodeType
from typing import Any

from torch import nn

from popctrl.core.torch_internals import GLOBAL_MODULE_HOOKS, HOOK_DICTS


def is_overridden(obj: object, name: str, owner: type, *, by_global_hooks: bool = True) -> bool:
    """Return whether the method or property `name` of `obj` may do something else than the class `owner` wrote.

    It may if `obj` is no instance of `owner`, if a subclass or the instance has its own `name`, or if a function
    from another package was assigned to the class. A module's `forward` is also changed by a hook, and by a
    subclass's `__call__`. Hooks that are registered for all modules count unless `by_global_hooks` is False.
    """
    member = getattr(owner, name)
    if not isinstance(obj, owner) or name in vars(obj) or getattr(type(obj), name) is not member:
        return True
    if package_of_code(member) not in (None, "popctrl", "torch", owner.__module__.partition(".")[0]):
        return True
    if name != "forward" or not isinstance(obj, nn.Module):
        return False
    has_hook = any(map(vars(obj).get, HOOK_DICTS)) or (by_global_hooks and any(GLOBAL_MODULE_HOOKS))
    return has_hook or type(obj).__call__ is not nn.Module.__call__


def package_of_code(member: Any) -> str | None:
    """Return the package in which a function or a property was written, which `functools.wraps` cannot disguise."""
    namespace = getattr(getattr(member, "fget", member), "__globals__", None)
    return None if namespace is None else namespace.get("__name__", "").partition(".")[0]


def names_in(code: CodeType) -> list[str]:
    """Return the attributes and globals that a function's code mentions, also in the functions that it defines."""
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in names_in(constant))
    return [*code.co_names, *inner]
