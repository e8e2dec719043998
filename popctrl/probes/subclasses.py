"""What a user's subclass adds to a component, and a warning about a method of it that is misspelt."""

import inspect
from collections.abc import Iterator
from difflib import get_close_matches
from types import FunctionType

from torch import nn
from torch.jit import ScriptModule

from popctrl.core.notes import warn
from popctrl.core.overrides import is_overridden, names_in

_LIBRARIES = ("popctrl", "torch", "builtins")


def is_users_class(cls: type | FunctionType) -> bool:
    return (cls.__module__ or "").partition(".")[0] not in _LIBRARIES


def has_users_code(module: nn.Module) -> bool:
    """Return whether a call of the module may run code that is neither popctrl's own nor torch's."""
    return any(
        is_users_class(type(part))
        or isinstance(part, ScriptModule)
        or is_overridden(part, "forward", type(part), by_global_hooks=False)
        for part in module.modules()
    )


def methods(component: object, users: bool) -> dict[str, FunctionType]:
    """Return the methods that the user's classes give the component, or else those that it inherits."""
    classes = [cls for cls in type(component).__mro__[::-1] if cls not in nn.Module.__mro__]
    members = [(name, item) for cls in classes if is_users_class(cls) == users for name, item in vars(cls).items()]
    found = {name: inspect.unwrap(item) for name, item in members if isinstance(item, FunctionType)}
    # torch puts a wrapper of the inherited `step` into an optimizer's class.
    return {name: item for name, item in found.items() if not users or is_users_class(item)}


def names_used(component: object) -> set[str]:
    """Return the attributes and globals that the user's methods of the component mention."""
    return {name for method in methods(component, users=True).values() for name in names_in(method.__code__)}


def uncalled_methods(component: object) -> list[str]:
    """Return the user's methods that override nothing, and that no other method of the component mentions."""
    known = {*methods(component, users=False), *names_used(component), *dir(nn.Module)}
    return [name for name in methods(component, users=True) if name not in known]


def misspelt_methods(component: object) -> Iterator[str]:
    """Yield a message for each uncalled method whose name is close to that of one which it could have overridden."""
    if not is_users_class(type(component)):
        return
    own = methods(component, users=True)
    hooks = [name for name in methods(component, users=False) if not name.startswith("_") and name not in own]
    for name in uncalled_methods(component):
        shuffled = [hook for hook in hooks if sorted(hook) == sorted(name.lower())]
        if meant := shuffled or get_close_matches(name.lower(), hooks, 1, 0.8):
            yield f"popctrl never calls {type(component).__name__}.{name}. Did you mean {meant[0]}?"


def warn_of_misspelt_methods(component: object) -> None:
    for message in misspelt_methods(component):
        warn(message)
