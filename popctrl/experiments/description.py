"""Descriptions of objects that were put together in Python. They tell experiments apart, and cannot rebuild them."""

import hashlib
import math
from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
from torch import Tensor, nn

from popctrl.core.components import is_users_module
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import described_noise
from popctrl.dynamics.schedules import described_inputs
from popctrl.dynamics.symbolic.base import SymbolicDynamics
from popctrl.estimators.base import Estimator
from popctrl.native.copies import in_cells
from popctrl.policies.base import Policy
from popctrl.simulation.scenario import Scenario

_MOST_NUMBERS = 64  # a longer array is given by its digest
_OF_ANY_MODULE = frozenset(vars(nn.Module()))
# These private attributes are all that tells two models in formulas apart, so a description keeps them.
_OF_FORMULAS = ("_definitions", "_formulas", "_is_map", "_method", "_inflows", "_flows")
# Stored descriptions name private classes and attributes, so each one that is renamed needs an entry here. A class
# without one makes its old folders be refused, and an attribute without one is no longer compared.
_RENAMED_CLASSES = {
    "popctrl.Closing": "popctrl.TerminalAndPeakCosts",
    "popctrl.Doubts": "popctrl.Priors",
    "popctrl.Inbox": "popctrl.DelayBuffer",
    "popctrl.Ladders": "popctrl.NoiseGrid",
    "popctrl.Members": "popctrl.Ensemble",
    "popctrl.Motion": "popctrl.TransitionModel",
    "popctrl.Prospect": "popctrl.EnsembleProjection",
    "popctrl.Retrospect": "popctrl.FilteredEstimates",
    "popctrl._Moving": "popctrl._EnsembleEstimate",
    "popctrl.Region": "popctrl.FeasibleSet",
    "popctrl.Watch": "popctrl.ObservationModel",
}
_RENAMED_ATTRIBUTES = {
    "closing": "terminal_and_peak",
    "doubts": "priors",
    "split": "has_free_strength",
    "watch": "observation_model",
}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def described(value: Any, seen: dict[int, str], key: str) -> Any:
    """Return the value as plain data, for the config's `key`.

    An object is described by its class and its attributes. One whose id is in `seen` refers to the key that is there.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Integral | Real | str | PurePath):
        return str(value)
    if isinstance(value, Tensor | np.ndarray):
        return _array(value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value)
    if id(value) in seen:
        return f"the same as {seen[id(value)]}"
    if isinstance(value, Mapping):
        within = seen | {id(value): key}
        return {str(name): described(item, within, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [described(item, seen | {id(value): key}, f"{key}.{k}") for k, item in enumerate(value)]
        return items if isinstance(value, list | tuple) else sorted(items, key=str)
    return _object(value, seen | {id(value): key}, key)


def _array(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biuf":
        return _digest(str(array.tolist()).encode())
    return array.tolist() if array.size <= _MOST_NUMBERS else f"{list(array.shape)} {_digest(array.tobytes())}"


def _object(value: Any, seen: dict[int, str], key: str) -> dict[str, Any]:
    if isinstance(value, partial):
        given = {"function": value.func, "arguments": value.args, "keywords": value.keywords}
        return described(given, seen, key)
    if isinstance(value, MethodType):
        return described({"function": value.__func__, "of": value.__self__}, seen, key)
    maker = value if isinstance(value, type | FunctionType) else type(value)
    module = "popctrl" if maker.__module__.startswith("popctrl.") else maker.__module__
    description = {"_target_": f"{module}.{maker.__qualname__}"}
    if code := _users_code(maker):
        description["code"] = _digest(code)
    if isinstance(value, FunctionType):
        defaults = {"defaults": value.__defaults__, "closure": list(in_cells(value.__closure__ or ()))}
        return description | (described(defaults, seen, key) if code else {})
    if maker is not value and (code or module == "popctrl" or isinstance(value, nn.Module)):
        description = described(_attributes(value, private=module != "popctrl"), seen, key) | description
    return dict(sorted(description.items(), key=lambda entry: entry[0] != "_target_"))


def _attributes(value: Any, private: bool) -> dict[str, Any]:
    """Return an object's settings, without what a run has made. `private` keeps those with a leading underscore."""
    found = {name: item for name, item in getattr(value, "__dict__", {}).items() if name not in _OF_ANY_MODULE}
    if isinstance(value, nn.Module):
        found |= dict(value.named_parameters(recurse=False)) | dict(value.named_buffers(recurse=False))
        found |= dict(value.named_children())
    if isinstance(value, Scenario):  # this is a property, as it follows the model's parameters
        found["terminal_and_peak"] = value.terminal_and_peak
    if isinstance(value, Policy):
        found = {name: item for name, item in found.items() if value.is_setting(name)}
    if isinstance(value, Estimator):  # its buffers are what a run has made
        found = {name: item for name, item in found.items() if name not in dict(value.named_buffers())}
    if isinstance(value, Dynamics):  # a policy's own model may differ from the scenario's in these too
        found["inputs and noise"] = [described_inputs(value), described_noise(value)]
    kept = _OF_FORMULAS if isinstance(value, SymbolicDynamics) else ()
    return {name: item for name, item in found.items() if private or not name.startswith("_") or name in kept}


def _users_code(maker: type | FunctionType) -> bytes:
    """Return the bytecode of a user's function or class, without line numbers and comments."""
    if isinstance(maker, FunctionType):
        return _instructions(maker.__code__) if is_users_module(maker.__module__ or "") else b""
    own = [cls for cls in maker.__mro__ if is_users_module(cls.__module__)]
    members = [getattr(member, "__func__", member) for cls in own for member in vars(cls).values()]
    public = [item for cls in own for name, item in vars(cls).items() if not name.startswith("_")]
    constants = [repr(item).encode() for item in public if type(item) is float]
    return b"".join([*(_instructions(m.__code__) for m in members if isinstance(m, FunctionType)), *constants])


def _instructions(code: CodeType) -> bytes:
    def constant(value: Any) -> bytes:
        if isinstance(value, CodeType):
            return _instructions(value)
        return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value).encode()

    return b" ".join([code.co_code, *map(constant, code.co_consts), *map(str.encode, code.co_names)])


def _in_todays_names(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """Return an object's stored description, with the present names of its class and attributes.

    An attribute that the object still has keeps its name, as it may be one of a user's own class.
    """
    renamed = {name if name in now else _RENAMED_ATTRIBUTES.get(name, name): item for name, item in then.items()}
    return renamed | {"_target_": _RENAMED_CLASSES.get(then["_target_"], then["_target_"])}


def agree(then: Any, now: Any) -> bool:
    """Return whether a stored description and a present one are of the same thing.

    Numbers may differ by rounding, as on another machine. An object may have gained or lost an
    attribute, as with another version of popctrl.
    """
    if isinstance(then, dict) and isinstance(now, dict):
        comparable = "_target_" in now and "_target_" in then
        then = _in_todays_names(then, now) if comparable else then
        return (comparable or list(then) == list(now)) and all(agree(then[k], now[k]) for k in now if k in then)
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-12) or (math.isnan(then) and math.isnan(now))
    return bool(then == now)
