"""`Dynamics`, the base class of every model, and the functions that read and check what a model declares."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import FunctionType, MappingProxyType, MethodType
from typing import Any, Literal

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.components import Component, require_initialised
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError
from popctrl.core.overrides import is_overridden
from popctrl.core.randomness import stream
from popctrl.core.shapes import Control, Scalar, State, VectorLike
from popctrl.formulas.formula import Formula
from popctrl.native.snapshot import Unread

Range = tuple[float | Tensor, float | Tensor] | Literal["stochastic"]
Flows = dict[tuple[str, str], Scalar]
_FUNCTIONS = (FunctionType, MethodType, partial)


@dataclass(frozen=True)
class Metadata(Unread):
    """What popctrl records about a model. No call of the model reads it, so a change in it compiles nothing again.

    Attributes:
        schedules: for each parameter that is an input, its formula of time, or its value at each step.
        fitted_step: the length of the steps of the data to which the model was fitted. Its rates hold for those only.
        fitted_start: the state from which that fit began, if the data did not give it.
        starts_as_fitted: whether the fit was asked to estimate that state, so that runs begin there too.
        fitted_errors: that fit's standard error of each parameter that is one number, relative to its estimate.
        observables: the formula of each observable that `with_observables` has added.
        noise: for each noisy parameter, the formula by which it is drawn at each step.
    """

    schedules: Mapping[str, Formula | Float[Tensor, "steps ..."]]
    fitted_step: str | None = None
    fitted_start: Sequence[float] | None = None
    starts_as_fitted: bool = False
    fitted_errors: Mapping[str, float] = field(default_factory=dict)
    observables: Mapping[str, str] = field(default_factory=dict)
    noise: Mapping[str, Formula] = field(default_factory=dict)


class Dynamics(Component):
    """The base of all models. A model is the map f in a step, `x' = (1 - gamma) f(x, u) + gamma w`.

    A subclass names its states and controls and writes `forward`. The rest is optional.

    Attributes:
        state_names: in the order of the last axis of x.
        control_names: in the order of the last axis of u.
        control_set: the allowed controls; by default the simplex, and off it any vector.
        initial_state: where a run starts unless told otherwise; by default equal shares, or the origin of R^n.
        idle_control: the control that means no intervention. By default it is the weakest
            control if the strength is free, and else all of the last control.
        parameter_ranges: for `fit`, each parameter's (low, high), or "stochastic" for a matrix
            whose columns sum to 1.
        on_simplex: False for a system on R^n, whose disturbances are added: `x' = f(x, u) + gamma w`.
        non_negative: off the simplex, the names of the states that cannot be negative, such as counts. True means all
            of them, and False none. Shocks and estimates hold those states at zero.
        zeros_stay: True if a share that is zero can never grow. A run that starts with one then gets a note.
        unread_parameters: parameters that `forward` is known not to read. An input or a cost must read each.
        dt: the time that a step lasts, which formulas read. It is 1 if the model has none.
        substeps: how many times `flows` is applied in one step. It is 1 if the model has none.
        check_step: False lets a trajectory off the simplex stand, even if more `substeps` would give quite another.
        arrivals: a method `arrivals(x, u)` that gives the incidence: how much enters each state during the step,
            whatever leaves it. Counts of new cases need it.
        flows: a method `flows(x, u)` that gives a dict from (source, target) to the share of the population that
            moves in one substep. Random moves in a finite population need it, and so does the reproduction number.
    """

    state_names: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    initial_state: VectorLike | None = None
    idle_control: VectorLike | None = None
    parameter_ranges: Mapping[str, Range] = MappingProxyType({})
    on_simplex: bool = True
    zeros_stay: bool = False
    check_step: bool = True
    unread_parameters: tuple[str, ...] = ()
    _popctrl_metadata = Metadata({})
    # These have no value here, because torch would then refuse a buffer or a parameter of the same name, and
    # hide a submodule. Read them through `step_length`, `substep_count`, `defines` and `optional_method`.
    non_negative: bool | Sequence[str] | None
    dt: float | Tensor
    substeps: int
    arrivals: Callable[..., State]
    flows: Callable[..., Flows]

    def forward(self, x: State, u: Control) -> State:
        """Return the next state, before the shock. `x` and `u` have the same batch axes."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x, u).")

    @cached_property
    def control_set(self) -> ControlSet:
        size = len(self.control_names)
        default = ControlSet(size) if self.on_simplex else ControlSet.unbounded(size)
        default._is_default = True  # noqa: SLF001
        return default

    def _is_fixed(self, name: str, value: object) -> bool:
        is_method = name == "flows" and callable(value)
        return super()._is_fixed(name, value) and name not in self.parameter_ranges and not is_method

    def state_groups(self) -> Mapping[str, tuple[str, ...]]:
        """Return further names, each for the sum of several states. Costs and ceilings accept them."""
        return {}

    def observable_functions(self) -> Mapping[str, Callable[[State], Scalar]]:
        """Return observables that are written in Python: further names, each for a function of the state alone."""
        return {}

    def control_groups(self) -> Mapping[str, tuple[str, ...]]:
        """Return further names, each for several controls. Formulas and limits accept them."""
        return {}

    def formula_definitions(self) -> Mapping[str, str]:
        """Return further names that the formula of a cost accepts, each for a formula of the other names."""
        return {}

    def floats_per_step(self) -> int:
        """Return about how many numbers autograd keeps for one step, from which memory use is estimated."""
        return 8 * (len(self.state_names) + len(self.control_names))


def require_sound(dynamics: Dynamics) -> None:
    """Raise a `SettingError` if the model's names and control set are invalid or do not fit each other."""
    require_initialised(dynamics)
    validate.names("state_names", dynamics.state_names, 2 if dynamics.on_simplex else 1)
    size = len(validate.names("control_names", dynamics.control_names))
    if dynamics.control_set.size != size:
        raise SettingError("control_set", f"has {dynamics.control_set.size} entries for {size} controls.")


def require_same_names(key: str, model: Dynamics, dynamics: Dynamics) -> None:
    """Refuse a `model`, which a policy assumes, whose states or controls are not those of the true `dynamics`."""
    if (model.state_names, model.control_names) != (dynamics.state_names, dynamics.control_names):
        raise SettingError(key, "must have the same states and controls as the dynamics.")


def is_built_in(dynamics: Dynamics) -> bool:
    """Return whether the model's class is popctrl's own, so that a user has no method to write or to mend."""
    return type(dynamics).__module__.startswith("popctrl.")


def has_default_controls(dynamics: Dynamics) -> bool:
    """Return whether the model declares no control set."""
    return dynamics.control_set._is_default  # noqa: SLF001


def metadata(dynamics: Dynamics) -> Metadata:
    return dynamics._popctrl_metadata  # noqa: SLF001


def set_metadata(dynamics: Dynamics, **changes: Any) -> None:
    dynamics._popctrl_metadata = replace(metadata(dynamics), **changes)  # noqa: SLF001


def optional_method(dynamics: Dynamics, name: Literal["arrivals", "flows"]) -> Callable[[State, Control], Any]:
    """Return the method of this name, even if the model also has a parameter of that name."""
    own = vars(dynamics).get(name)
    return own if isinstance(own, _FUNCTIONS) else partial(getattr(type(dynamics), name), dynamics)


def defines(dynamics: Dynamics, name: Literal["arrivals", "flows"]) -> bool:
    """Return whether the model has this optional method, and whether the method was written for its present map.

    A subclass with its own `forward` does not inherit the method. A hook, a `__call__` or an instance's `forward`
    often only watches, so it voids the method only if it changes the next state at some random points.
    """
    owner = next(cls for cls in type(dynamics).__mro__ if {name, "forward"} & set(vars(cls)))
    is_on_instance = isinstance(vars(dynamics).get(name), _FUNCTIONS)
    if not (is_on_instance or inspect.isfunction(vars(owner).get(name))):
        return False
    if len(inspect.signature(optional_method(dynamics, name)).parameters) != len(["x", "u"]):
        return False
    if is_on_instance or not is_overridden(dynamics, "forward", type(dynamics)):
        return True
    x, u = sample_points(dynamics, 64, "overrides")
    return torch.allclose(dynamics(x, u), type(dynamics).forward(dynamics, x, u), 1e-12, 0, equal_nan=True)


def arrivals(dynamics: Dynamics, x: State, u: Control) -> State:
    """Return the incidence of one step: how much enters each state. Ask `defines` first whether the model has it."""
    return optional_method(dynamics, "arrivals")(x, u)


def sample_points(dynamics: Dynamics, count: int, purpose: str) -> tuple[State, Control]:
    """Return random states and controls at which to try the model. They are the same at each call."""
    rng = stream(0, purpose)
    scale = 1 if dynamics.on_simplex else 1 + checked_state(dynamics, "initial_state", None).abs().sum()
    return scale * ControlSet(len(dynamics.state_names)).sample([count], rng), dynamics.control_set.sample([count], rng)


def checked_state(dynamics: Dynamics, key: str, value: VectorLike | None) -> Float[Tensor, " d"]:
    """Return `value` as a state of the model, or raise an error about `key`. None gives the model's own start."""
    names = dynamics.state_names
    value = dynamics.initial_state if value is None else value
    if value is None:
        return torch.full((len(names),), dynamics.on_simplex / len(names), dtype=torch.float64)
    state = tensors.vector(key, value, names)
    try:
        return tensors.distribution(key, state, names) if dynamics.on_simplex else state
    except SettingError as error:
        hint = " For counts or other quantities, give the model on_simplex = False." * (not is_built_in(dynamics))
        raise SettingError(key, error.problem + hint) from None


def is_state(dynamics: Dynamics, x: State) -> Bool[Tensor, "*batch"]:
    """Return, for each row of x, whether it is in the model's state space."""
    return ~tensors.off_simplex(x) if dynamics.on_simplex else x.isfinite().all(-1)


def checked_control(dynamics: Dynamics, key: str, value: VectorLike) -> Float[Tensor, " m"]:
    """Return `value` as a control in the model's control set, or raise an error about `key`."""
    control = tensors.vector(key, value, dynamics.control_names)
    if not dynamics.control_set.contains(control):
        shown = tensors.describe(control, dynamics.control_names)
        raise SettingError(key, f"got {shown}; a control of this model has {dynamics.control_set}.")
    return control


def idle_control(dynamics: Dynamics) -> Float[Tensor, " m"]:
    """Return the control that means no intervention."""
    if dynamics.idle_control is not None:
        return checked_control(dynamics, "idle_control", dynamics.idle_control)
    # The last corner is the weakest control where the strength is free.
    return dynamics.control_set.corners()[-1]


def require_substeps(key: str, what: str, rate: float, substeps: int) -> None:
    """Refuse a rate that could drain more than a compartment holds within one substep."""
    if rate > substeps:
        raise SettingError(
            key,
            f"{what} is {rate:g} a step, which could make a share negative with substeps={substeps}. "
            f"Set dynamics.substeps={math.ceil(rate)} or more; {10 * math.ceil(rate)} is close to continuous time.",
        )


def numbered(prefix: str, count: int) -> tuple[str, ...]:
    """Return default names, such as s1, s2 and s3."""
    return tuple(f"{prefix}{index + 1}" for index in range(count))
