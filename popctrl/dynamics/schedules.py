"""Parameters that follow a course which is known in advance. Steps count from 1, and time is (step - 1) dt."""

import copy
import reprlib
import sys
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError, suggest, under
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, metadata, sample_points, set_metadata
from popctrl.dynamics.parameters import parameters_of, range_of, step_length
from popctrl.formulas.formula import Formula, Names
from popctrl.native.models import with_parameters
from popctrl.tables.reader import LAYOUT_KEYS, Layout, read_steps

CLOCK = "_time"  # the attribute in which a model that is made of formulas keeps the time
Model = TypeVar("Model", bound=Dynamics)
Schedules = dict[str, Float[Tensor, "n ..."]]
_TRIALS = 8  # states and controls at which a parameter must show some effect


def _add(dynamics: Dynamics, name: str, course: Formula | Tensor) -> None:
    set_metadata(dynamics, schedules={**metadata(dynamics).schedules, name: course})


def keep_time(dynamics: Dynamics) -> None:
    """Give the model the attribute `CLOCK`."""
    setattr(dynamics, CLOCK, 0.0)
    _add(dynamics, CLOCK, Formula("time"))


def with_inputs(dynamics: Model, inputs: Mapping[str, Any] | None) -> Model:
    """A copy of the model, in which each parameter named in `inputs` follows a course that is known in advance.

    A course is a formula of `time` and of the parameters' own values, a list with a value for each step, or
    `{"path": ..., "column": ...}` for a table's column. Hand the copy to the scenario and to the policies.
    `roll_out` follows the courses. A plain call of the model knows no time, and uses the parameters' own values.

    Examples:
        >>> from popctrl import SIR
        >>> seasonal = with_inputs(SIR(beta=0.5), {"beta": "beta * (1 + 0.2 * cos(pi * time))"})
    """
    model = copy.deepcopy(dynamics)
    known = {name: value for name, value in parameters_of(model).items() if name != "dt"}
    for name, source in validate.mapping("inputs", inputs).items():
        own = known[validate.choice("inputs", name, known)]
        with under("inputs"):
            _add(model, name, _course(name, source, own, known))
        if not isinstance(getattr(model, name), Tensor):
            setattr(model, name, float(own))
        schedules(model, 1, 1)
        if name not in model.unread_parameters and not has_effect(model, name):
            warn(
                f"inputs.{name} may have no effect, as the model gave the same under two values of it. "
                f"Have forward() read self.{name} itself, not a value worked out from it earlier."
            )
    return model


def _course(key: str, source: Any, own: Tensor, known: Mapping[str, Tensor]) -> Formula | Tensor:
    if isinstance(source, Mapping):
        source = _column(key, source)
    if isinstance(source, str | int | float):
        fitting = [name for name, value in known.items() if value.shape in ((), own.shape)]
        return Formula.of(key, source, Names([*fitting, "time", "dt"]))
    try:
        return tensors.array(key, source, [None, *own.shape])
    except SettingError:
        each = "a number" if not own.ndim else f"an array of the shape {list(own.shape)}"
        raise SettingError(
            key,
            f"got {reprlib.repr(source)}; give a formula of time, a list with {each} for each step, "
            "or {path: FILE, column: NAME}.",
        ) from None


def _column(key: str, source: Mapping[str, Any]) -> Float[Tensor, " steps"]:
    with under(key):
        for setting in source:
            validate.choice(setting, setting, ("column", *LAYOUT_KEYS))
        options = dict(source)
        path, column = options.pop("path", None), options.pop("column", key)
        if path is None:
            raise SettingError("path", "is missing. It names the table.")
        table = read_steps(Layout(path, **options), [str(column)])
        return torch.from_numpy(table.numbers([str(column)])[:, 0])


@torch.no_grad()
def has_effect(model: Dynamics, name: str) -> bool:
    """Whether the model gives something else under another value of this parameter."""
    (x, u), own = sample_points(model, _TRIALS, "inputs"), parameters_of(model)[name].detach()
    others = {key: 0.1 + value for key, value in parameters_of(model).items() if key != name and not value.any()}
    others = {key: value for key, value in others.items() if key in metadata(model).schedules}
    results = []
    for value in (own, (0.9 * own).where(own != 0, 0.05)):
        with with_parameters(model, {name: value} | others):
            results.append(model(x, u))
    return not results[0].equal(results[1])


def has_inputs(dynamics: Dynamics) -> bool:
    return bool(metadata(dynamics).schedules)


def described_inputs(dynamics: Dynamics) -> dict[str, str | Tensor]:
    """The courses that a user gave."""
    given = {name: course for name, course in metadata(dynamics).schedules.items() if name != CLOCK}
    return {name: course.text if isinstance(course, Formula) else course for name, course in given.items()}


def read_by_inputs(dynamics: Dynamics) -> set[str]:
    return {
        name for course in metadata(dynamics).schedules.values() if isinstance(course, Formula) for name in course.names
    }


def times(dynamics: Dynamics, first: int, count: int) -> Float[Tensor, " n"]:
    return torch.arange(first - 1, first - 1 + count, dtype=torch.float64) * step_length(dynamics)


def schedules(dynamics: Dynamics, first: int, count: int) -> Schedules:
    """The value of each parameter that has a course, at so many steps. It is differentiable in what a formula reads.

    >>> from popctrl import SIR
    >>> seasonal = with_inputs(SIR(beta=0.5), {"beta": "beta * (1 + 0.2 * cos(pi * time))"})
    >>> schedules(seasonal, 1, 3)["beta"].tolist()
    [0.6, 0.4, 0.6]
    """
    if not has_inputs(dynamics):
        return {}
    found, time = {}, times(dynamics, first, count)
    for name, course in metadata(dynamics).schedules.items():
        if isinstance(course, Formula):
            shape = torch.as_tensor(getattr(dynamics, name)).shape
            special = {"time": time.reshape(-1, *[1] * len(shape)), "dt": step_length(dynamics)}
            values = {key: special[key] if key in special else getattr(dynamics, key) for key in course.names}
            result = course({key: torch.as_tensor(value, dtype=time.dtype) for key, value in values.items()})
            found[name] = torch.as_tensor(result, dtype=time.dtype).expand(count, *shape)
        elif first - 1 + count > len(course):
            raise SettingError(
                f"inputs.{name}",
                f"has {len(course)} values, and step {first - 1 + count} needs one. Add more, or shorten the run.",
            )
        else:
            found[name] = course[first - 1 : first - 1 + count]
    return found


def last_known_step(dynamics: Dynamics) -> int:
    lists = (len(course) for course in metadata(dynamics).schedules.values() if isinstance(course, Tensor))
    return min(lists, default=sys.maxsize)


def values_at(dynamics: Dynamics, step: int) -> dict[str, Tensor]:
    return {name: course[0] for name, course in schedules(dynamics, step, 1).items()}


def predict(dynamics: Dynamics, step: int, x: State, u: Control) -> State:
    """f(x, u) as it is at this step."""
    with with_parameters(dynamics, values_at(dynamics, step)):
        return dynamics(x, u)


@torch.no_grad()
def require_schedules(dynamics: Dynamics, steps: int) -> None:
    """Refuse a course that ends early, or leaves its parameter's range."""
    for name, course in schedules(dynamics, 1, steps).items():
        valid = range_of(dynamics, name)
        if valid == "stochastic":
            fits = (course >= 0) & ((course.sum(-2, keepdim=True) - 1).abs() <= tensors.MASS_TOLERANCE)
            wanted = "columns that sum to 1"
        else:
            # A range that is one point only tells `fit` to hold that entry.
            low, high = (torch.as_tensor(bound, dtype=course.dtype) for bound in valid)
            fits = course.isfinite() & (((course >= low) & (course <= high)) | (low == high))
            wanted = f"finite values from {low.min():g} to {high.max():g}"
        if not fits.all():
            step = int(fits.reshape(steps, -1).all(1).int().argmin())
            shown = reprlib.repr(course[step].tolist())
            raise SettingError(f"inputs.{name}", f"is {shown} at step {step + 1}; the model takes {wanted}.")


def unused_parameters(dynamics: Dynamics, read_elsewhere: Collection[str] = ()) -> list[str]:
    """Those of a model in formulas that neither it, nor an input, nor anything else reads."""
    read = {*read_by_inputs(dynamics), *read_elsewhere}
    return [name for name in dynamics.unread_parameters if name not in read]


def require_parameters_used(key: str, dynamics: Dynamics, read_elsewhere: Collection[str]) -> None:
    """An unused parameter is mostly a misspelt one."""
    for name in unused_parameters(dynamics, read_elsewhere):
        others = [other for other in dynamics.parameter_ranges if other != name]
        raise SettingError(
            f"{key}.parameters.{name}", f"the model, the inputs and the cost do not use it. {suggest(name, others)}"
        )
