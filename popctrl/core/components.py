"""From a `_target_` and its settings to an object, with every mistake put down to its key.

The keys `_args_`, `_partial_` and `_recursive_` mean what they do in Hydra. Unlike Hydra's
`instantiate`, this hands each constructor what it asks for of a context, and does not call just
anything, as a stored config may come from anyone.
"""

import inspect
import pkgutil
import site
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from popctrl.core import validate
from popctrl.core.assignments import Configured
from popctrl.core.errors import NO_SUCH_SETTING, PopctrlError, SettingError, suggest, under
from popctrl.core.notes import warn
from popctrl.core.precision import needs_float32
from popctrl.core.torch_internals import MEMBER_DICTS

Kind = TypeVar("Kind")
_DIRECTIVES = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


class Component(Configured, nn.Module):
    """What a config can name: a dynamics, a cost, a disturbance, a policy or a class of comparators."""

    _keeps_float32 = False  # its float32 layers then outlast a cast, also that of a policy or scenario that holds it

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_float32(tensor: Tensor) -> Tensor:
            return fn(tensor).float() if tensor.dtype == torch.float32 else fn(tensor)

        return super()._apply(keeping_float32 if self._keeps_float32 else fn, recurse)


def accepted(factory: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Return those of the offered keyword arguments that `factory` names in its signature."""
    parameters = signature_of(factory)
    return {name: value for name, value in offered.items() if name in parameters}


def signature_of(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the factory's signature. Those of a class are looked up once, as that is slow."""
    if type(factory) is partial and not factory.args and isinstance(factory.func, type):
        own, given = signature_of(factory.func), factory.keywords
        return {name: each.replace(default=given[name]) if name in given else each for name, each in own.items()}
    if isinstance(factory, type):
        return _of_class(factory, inspect.getattr_static(factory, "__init__"))
    return inspect.signature(factory).parameters


@lru_cache(1024)
def _of_class(cls: type, constructor: object) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of a class. A `constructor` that has been replaced gets an entry of its own."""
    return inspect.signature(cls).parameters


def target_of(spec: object) -> Any:
    """Import and return what `_target_` names."""
    target = spec.get("_target_") if isinstance(spec, Mapping) else None
    if not isinstance(target, str):
        raise SettingError("_target_", "is missing. It names the class, as in `_target_: my_module.MyClass`.")
    module, _, name = target.rpartition(".")
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except (Exception, SystemExit) as error:  # importing a user's module can fail in any way
        hint = "Put its file beside the YAML file, and pass that folder with --config-dir."
        raise SettingError("_target_", f"cannot import {target}: {type(error).__name__}: {error}. {hint}") from None


def class_of(spec: Any, kind: type[Kind]) -> type[Kind]:
    """Return the class that `_target_` names, which must be of this kind."""
    found = target_of(spec)
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise SettingError("_target_", f"{spec['_target_']} is not a subclass of {kind.__name__}.")
    return found


def build(spec: Any, kind: type[Kind], **context: Any) -> Kind:
    """Return a component in float64, built from a mapping with a `_target_`, or from a `functools.partial`."""
    if isinstance(spec, partial):
        unbound = {name: value for name, value in accepted(spec, **context).items() if name not in spec.keywords}
        return spec(**unbound)
    return _call(class_of(spec, kind), spec, context)


def within(key: str, given: Any, kind: type[Kind], **context: Any) -> Any:
    """Build a component that is a setting of another. It may be a config, as Hydra cannot hand it the model.

    A config or a partial is given what it asks for of the context, unless that is None. All else is left as it is.
    """
    if not isinstance(given, Mapping | partial):
        return given
    with under(key):
        return build(given, kind, **{name: value for name, value in context.items() if value is not None})


def deferred(target: Callable[..., Kind], spec: Mapping[str, Any], context: Mapping[str, Any]) -> partial[Kind]:
    """Return `target` with the settings of `spec` bound, to be called later with the rest of its arguments."""
    parameters = inspect.signature(target).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    given = {key: value for key, value in spec.items() if key not in _DIRECTIVES}
    for key in given:
        if key not in parameters and not open_ended:
            known = [name for name in parameters if name not in context]
            hint = suggest(key, known) if known else "This class has no settings at all."
            if isinstance(given.get("parameters"), Mapping) and key in given["parameters"]:
                hint = f"It is one of the parameters: write parameters.{key}."
            raise SettingError(key, f"{target.__name__} {NO_SUCH_SETTING} {hint}")
    validate.flag("_partial_", spec.get("_partial_", False))
    positional = validate.sequence("_args_", spec.get("_args_", []))
    if validate.flag("_recursive_", spec.get("_recursive_", True)):
        positional = _nested("_args_", positional, target, context)
        given = {key: _nested(key, value, target, context) for key, value in given.items()}
    return partial(target, *positional, **given)


def _nested(key: str, value: Any, receiver: Callable[..., Any], context: Mapping[str, Any]) -> Any:
    """Return a setting with every `_target_` within it built. `receiver` is the callable that takes the setting."""
    if isinstance(value, Mapping) and "_target_" in value:
        with under(key):
            target = target_of(value)
            _require_trusted(target, value["_target_"], receiver)
            return deferred(target, value, context) if value.get("_partial_") else _call(target, value, context)
    if type(value) is dict:
        return {name: _nested(f"{key}.{name}", item, receiver, context) for name, item in value.items()}
    if type(value) is list and any(isinstance(item, Mapping) for item in value):
        return [_nested(f"{key}.{index}", item, receiver, context) for index, item in enumerate(value)]
    return value


def _call(target: Callable[..., Kind], spec: Mapping[str, Any], context: Mapping[str, Any]) -> Kind:
    try:
        call = deferred(target, spec, context)
        for name, parameter in inspect.signature(call).parameters.items():
            needed = parameter.default is parameter.empty and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            if needed and name not in context:
                raise SettingError(name, f"{target.__name__} needs a value for this.")
        built: Any = build(call, object, **context)
    except PopctrlError:
        raise
    except (TypeError, ValueError) as error:
        raise PopctrlError(f"{target.__name__} refuses its settings: {error}") from None
    if isinstance(built, nn.Module):
        require_initialised(built)
        model = built if hasattr(built, "state_names") else context.get("dynamics")
        if isinstance(built, Component) and needs_float32(built, model):
            built._keeps_float32 = True  # noqa: SLF001
            warn(f"{type(built).__name__} computes in float32, so results may be off from the seventh digit on.")
        built.double()
    return built


def require_initialised(module: nn.Module) -> None:
    if not vars(module).keys() >= set(MEMBER_DICTS):
        raise SettingError("_target_", f"{type(module).__name__}.__init__ must call super().__init__().")


def _require_trusted(target: Any, name: str, receiver: Callable[..., Any]) -> None:
    """Refuse a nested `_target_` unless it is a component, a safe class of torch, or the user's own code."""
    module = getattr(target, "__module__", None) or ""
    package = module.partition(".")[0]
    if isinstance(target, type) and issubclass(target, Component | Optimizer | LRScheduler):
        return
    if isinstance(target, type) and module.startswith("torch.nn.modules."):
        return
    ours = package == receiver.__module__.partition(".")[0] or is_users_module(module)
    if not (callable(target) and ours and package not in ("popctrl", "torch")):
        raise SettingError(
            "_target_",
            f"{name} is not called from a config. Name a component, a layer, optimizer or scheduler of torch, "
            "or something of your own.",
        )


def is_users_module(name: str) -> bool:
    """Return whether the module is neither Python's own, nor popctrl's, nor an installed package's."""
    package, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None)
    if package in sys.stdlib_module_names or package == "popctrl":
        return False
    installed: Sequence[str] = [*site.getsitepackages(), site.getusersitepackages()]
    return name == "__main__" if file is None else not any(map(Path(file).is_relative_to, installed))
