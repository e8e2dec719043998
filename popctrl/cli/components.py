"""From a `_target_` and its settings to an object, with every mistake put down to its key."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from popctrl.core.errors import PopctrlError, SettingError, suggest, under
from popctrl.core.injection import accepted
from popctrl.costs.base import Cost
from popctrl.disturbances.base import Disturbance
from popctrl.dynamics.base import Dynamics
from popctrl.policies.base import Policy

Component = TypeVar("Component")
_NESTED = (Cost, Dynamics, Disturbance, Policy)


def class_of(spec: Any, bases: tuple[type, ...]) -> Any:
    """The class that `_target_` names. Only a component of the expected kind is ever called."""
    target = spec.get("_target_") if isinstance(spec, Mapping) else None
    if not isinstance(target, str):
        raise SettingError("_target_", "is missing. It names the class, as in `_target_: my_module.MyClass`.")
    module, _, name = target.rpartition(".")
    try:
        found = pkgutil.resolve_name(f"{module}:{name}")
    except Exception as error:  # importing a user's module can fail in any way
        hint = "Put its file beside the YAML file, and pass that folder with --config-dir."
        raise SettingError("_target_", f"cannot import {target}: {type(error).__name__}: {error}. {hint}") from None
    if not (isinstance(found, type) and issubclass(found, bases)):
        raise SettingError("_target_", f"{target} is not a subclass of {' or '.join(base.__name__ for base in bases)}.")
    return found


def arguments_for(cls: type, spec: Mapping[str, Any], context: Mapping[str, Any]) -> dict[str, Any]:
    def nested(key: str, value: Any) -> Any:
        if isinstance(value, Mapping) and "_target_" in value:
            with under(key):
                return _construct(value, _NESTED, context)
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            return [nested(f"{key}.{index}", item) for index, item in enumerate(value)]
        return value

    parameters = inspect.signature(cls).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    given = {key: value for key, value in spec.items() if key != "_target_"}
    for key in given:
        if key not in parameters and not open_ended:
            raise SettingError(
                key, f"{cls.__name__} has no such setting. {suggest(key, (p for p in parameters if p not in context))}"
            )
    return {key: nested(key, value) for key, value in given.items()}


def _construct(spec: Any, bases: tuple[type, ...], context: Mapping[str, Any]) -> Any:
    cls = class_of(spec, bases)
    arguments = accepted(cls, **context) | arguments_for(cls, spec, context)
    for name, parameter in inspect.signature(cls).parameters.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            and name not in arguments
        ):
            raise SettingError(name, f"{cls.__name__} needs a value for this.")
    try:
        built = cls(**arguments)
    except PopctrlError:
        raise
    except (TypeError, ValueError) as error:
        raise PopctrlError(f"{cls.__name__} refuses its settings: {error}") from None
    if "_modules" not in vars(built):
        raise SettingError("_target_", f"{cls.__name__}.__init__ must call super().__init__().")
    return built.double()


def component(key: str, spec: Any, base: Callable[..., Component], **context: Any) -> Component:
    """Build `spec`, handing its constructor whatever it names of `context`."""
    with under(key):
        return _construct(spec, (base,), context)  # type: ignore[arg-type]
