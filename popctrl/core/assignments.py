"""An assignment to a setting of a built object takes effect, or else gets a warning."""

import dis
import inspect
from functools import lru_cache
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar

from popctrl.core.notes import warn

_LIBRARIES = ("popctrl", "torch")
_ABSENT = object()


class Configured:
    """The base of the classes whose constructors work something out from their arguments.

    A setting is an argument of the constructor of one of popctrl's own classes. Assigning one gets a warning, unless a
    class names it in `_live_settings`, which promises that the next run is then that of an object built with the value.
    """

    _live_settings: ClassVar[tuple[str, ...]] = ()  # those of the base classes count too

    def _is_fixed(self, name: str, value: object) -> bool:
        """Return whether only the constructor can give this attribute this value."""
        return name in _fixed_settings(type(self))  # type: ignore[arg-type]

    if not TYPE_CHECKING:  # a type checker would take any attribute to exist

        def __setattr__(self, name: str, value: Any) -> None:
            if self._is_fixed(name, value) and _is_users_edit(self, name, value):
                kind = type(self).__name__
                warn(
                    f"Assigning {kind}.{name} may have no effect, or only a part of it, as the constructor has used "
                    f"that setting already. Build the {kind} anew with this value."
                )
            super().__setattr__(name, value)


def arguments_of(cls: type) -> list[str]:
    """Return the names of the arguments of the constructor that this class itself defines."""
    constructor = vars(cls).get("__init__")
    if not isinstance(constructor, FunctionType):
        return []
    parameters = list(inspect.signature(constructor).parameters.values())[1:]
    return [each.name for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


@lru_cache(1024)
def _fixed_settings(cls: type) -> frozenset[str]:
    settings = {name for base in cls.__mro__ if _package(base.__module__) == "popctrl" for name in arguments_of(base)}
    return frozenset(settings).difference(*(vars(base).get("_live_settings", ()) for base in cls.__mro__))


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_users_edit(owner: object, name: str, value: object) -> bool:
    """Return whether a user's code changes the attribute, and no subclass of the user's has made it its own."""
    frame = inspect.currentframe()
    while frame is not None and (frame.f_globals is globals() or frame.f_code.co_name == "__setattr__"):
        frame = frame.f_back
    if frame is None or _package(frame.f_globals.get("__name__", "")) in _LIBRARIES:
        return False
    old = getattr(owner, name, _ABSENT)
    if old is value or (type(value) in (int, float, str) and type(old) in (int, float, str) and old == value):
        return False
    return not _belongs_to_user(type(owner), name)  # type: ignore[arg-type]


@lru_cache(1024)
def _belongs_to_user(cls: type, name: str) -> bool:
    """Return whether a user's subclass defines or assigns the attribute, or reads it while ours do not keep it."""
    ours = [base for base in cls.__mro__ if _package(base.__module__) in _LIBRARIES]
    users = [base for base in cls.__mro__ if base not in ours]
    if any(name in vars(base) for base in users) or "STORE_ATTR" in _uses(users, name):
        return True
    return "LOAD_ATTR" in _uses(users, name) and "STORE_ATTR" not in _uses(ours, name)


def _uses(classes: list[type], name: str) -> set[str]:
    """Return the instructions by which the methods of these classes mention the name."""
    methods = [member for cls in classes for member in vars(cls).values() if isinstance(member, FunctionType)]
    mentioning = [method for method in map(inspect.unwrap, methods) if isinstance(method, FunctionType)]
    mentioning = [method for method in mentioning if name in method.__code__.co_names]
    return {step.opname for method in mentioning for step in dis.get_instructions(method) if step.argval == name}
