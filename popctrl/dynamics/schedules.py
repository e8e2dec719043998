"""Inputs: parameters that follow a schedule known in advance. Steps count from 1, and time is (step - 1) dt."""

import reprlib
import sys
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.copying import copy_of
from popctrl.core.errors import SettingError, suggest, under
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, State
from popctrl.dynamics.base import Dynamics, metadata, sample_points, set_metadata
from popctrl.dynamics.parameters import parameters_of, perturbed, range_of, step_length
from popctrl.formulas.formula import Formula, Names
from popctrl.native.models import with_parameters
from popctrl.tables.layout import LAYOUT_KEYS, Layout
from popctrl.tables.reader import read_steps

CLOCK = "_time"  # the attribute in which a model that is made of formulas keeps the time
Model = TypeVar("Model", bound=Dynamics)
Schedules = dict[str, Float[Tensor, "n ..."]]
_TRIALS = 8  # states and controls at which a parameter must show some effect


def _add_schedule(dynamics: Dynamics, name: str, schedule: Formula | Tensor) -> None:
    set_metadata(dynamics, schedules={**metadata(dynamics).schedules, name: schedule})


def keep_time(dynamics: Dynamics) -> None:
    """Give the model the attribute `CLOCK`, as an input whose value is the time."""
    setattr(dynamics, CLOCK, 0.0)
    _add_schedule(dynamics, CLOCK, Formula("time"))


def with_inputs(dynamics: Model, inputs: Mapping[str, Any] | None) -> Model:
    """Return a copy of the model, in which each parameter named in `inputs` follows a schedule known in advance.

    A schedule is a formula of `time` and of the parameters' own values, a list with a value for each step, or
    `{"path": ..., "column": ...}` for a table's column. Hand the copy to the scenario and to the policies.
    `roll_out` follows the schedules. A plain call of the model knows no time, and uses the parameters' own values.

    Examples:
        >>> from popctrl import SIR
        >>> seasonal = with_inputs(SIR(beta=0.5), {"beta": "beta * (1 + 0.2 * cos(pi * time))"})
    """
    return scheduled(dynamics, inputs, "inputs")


def scheduled(dynamics: Model, inputs: Mapping[str, Any] | None, key: str) -> Model:
    """Do as `with_inputs` does, with messages that name the config's `key`."""
    model = copy_of(dynamics)
    known = {name: value for name, value in parameters_of(model).items() if name != "dt"}
    for name, source in validate.mapping(key, inputs).items():
        own = known[validate.choice(key, name, known)]
        with under(key):
            _add_schedule(model, name, _parse_schedule(name, source, own, known))
        if not isinstance(getattr(model, name), Tensor):
            setattr(model, name, float(own))
        schedules(model, 1, 1, key)
        if name not in model.unread_parameters and not has_effect(model, name):
            warn(
                f"{key}.{name} may have no effect, as the model gave the same under two values of it. "
                f"Have forward() read self.{name} itself, not a value worked out from it earlier."
            )
    return model


def _parse_schedule(key: str, source: Any, own: Tensor, known: Mapping[str, Tensor]) -> Formula | Tensor:
    if isinstance(source, Mapping):
        source = _read_column(key, source)
    if isinstance(source, str | int | float):
        fitting = [name for name, value in known.items() if value.shape in ((), own.shape)]
        return Formula.of(key, source, Names([*fitting, "time", "dt"]))
    try:
        return tensors.array(key, source, [None, *own.shape])
    except SettingError:
        each = "a number" if not own.ndim else f"an array of the shape {list(own.shape)}"
        forms = f"a formula of time, a list with {each} for each step, or {{path: FILE, column: NAME}}"
        raise SettingError(key, f"got {reprlib.repr(source)}; give {forms}.") from None


def _read_column(key: str, source: Mapping[str, Any]) -> Float[Tensor, " steps"]:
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
    """Return whether the model gives another next state under another value of this parameter."""
    (x, u), own = sample_points(model, _TRIALS, "inputs"), parameters_of(model)[name].detach()
    # Another input or noisy parameter whose own value is 0 could mask this parameter, as a factor of it.
    varying = {*metadata(model).schedules, *metadata(model).noise}
    inputs = {key: value for key, value in parameters_of(model).items() if key in varying}
    others = {key: 0.1 + value for key, value in inputs.items() if key != name and not value.any()}
    first, second = (with_parameters(model, {name: value} | others)(x, u) for value in (own, perturbed(own)))
    return not first.equal(second)


def has_inputs(dynamics: Dynamics) -> bool:
    return bool(metadata(dynamics).schedules)


def described_inputs(dynamics: Dynamics) -> dict[str, str | Tensor]:
    """Return the schedules that the user gave, each as the text of its formula or as its values."""
    given = {name: schedule for name, schedule in metadata(dynamics).schedules.items() if name != CLOCK}
    return {name: schedule.text if isinstance(schedule, Formula) else schedule for name, schedule in given.items()}


def read_by_inputs(dynamics: Dynamics) -> set[str]:
    """Return the names that the formulas of the model's inputs mention."""
    formulas = [schedule for schedule in metadata(dynamics).schedules.values() if isinstance(schedule, Formula)]
    return {name for formula in formulas for name in formula.names}


def read_by_noise(dynamics: Dynamics) -> set[str]:
    """Return the names that the formulas of the model's noise mention, each but for its own parameter's."""
    return {read for name, formula in metadata(dynamics).noise.items() for read in formula.names if read != name}


def values_behind(dynamics: Dynamics, names: Collection[str]) -> list[object]:
    """Return all that decides the time, and these parameters, at every step. It compares equal until one is edited."""
    values: list[Any] = [step_length(dynamics), *(getattr(dynamics, name, None) for name in names)]
    for name, schedule in metadata(dynamics).schedules.items():
        if name in names:
            read = schedule.names if isinstance(schedule, Formula) else ()
            values += [(id(schedule), schedule), *(getattr(dynamics, key, None) for key in read)]
    return [value.tolist() if hasattr(value, "tolist") else value for value in values]


def times(dynamics: Dynamics, first: int, count: int) -> Float[Tensor, " n"]:
    """Return the time at the start of each of `count` steps from the step `first`."""
    return torch.arange(first - 1, first - 1 + count, dtype=torch.float64) * step_length(dynamics)


def schedules(dynamics: Dynamics, first: int, count: int, key: str = "inputs") -> Schedules:
    """Return each input's values at `count` steps from `first`. They are differentiable in what a formula reads.

    >>> from popctrl import SIR
    >>> seasonal = with_inputs(SIR(beta=0.5), {"beta": "beta * (1 + 0.2 * cos(pi * time))"})
    >>> schedules(seasonal, 1, 3)["beta"].tolist()
    [0.6, 0.4, 0.6]
    """
    if not has_inputs(dynamics):
        return {}
    found, time = {}, times(dynamics, first, count)
    for name, schedule in metadata(dynamics).schedules.items():
        if isinstance(schedule, Formula):
            shape = torch.as_tensor(getattr(dynamics, name)).shape
            special = {"time": time.reshape(-1, *[1] * len(shape)), "dt": step_length(dynamics)}
            values = {read: special[read] if read in special else getattr(dynamics, read) for read in schedule.names}
            result = schedule({read: torch.as_tensor(value, dtype=time.dtype) for read, value in values.items()})
            found[name] = torch.as_tensor(result, dtype=time.dtype).expand(count, *shape)
        elif first - 1 + count > len(schedule):
            problem = f"has {len(schedule)} values, and step {first - 1 + count} needs one."
            raise SettingError(f"{key}.{name}", f"{problem} Add more, or shorten the run.")
        else:
            found[name] = schedule[first - 1 : first - 1 + count]
    return found


def last_known_step(dynamics: Dynamics) -> int:
    """Return the last step for which every input has a value."""
    lengths = (len(schedule) for schedule in metadata(dynamics).schedules.values() if isinstance(schedule, Tensor))
    return min(lengths, default=sys.maxsize)


def values_at(dynamics: Dynamics, step: int) -> dict[str, Tensor]:
    """Return each input's value at this step."""
    return {name: schedule[0] for name, schedule in schedules(dynamics, step, 1).items()}


class ScheduleCache:
    """Computes a model's inputs for a whole run, and does so again after an edit of a parameter that they read."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._source: list[object] = []
        self._schedules: Schedules = {}

    def current(self, dynamics: Dynamics) -> Schedules:
        if not (names := metadata(dynamics).schedules):
            return {}
        if (source := values_behind(dynamics, names)) != self._source:
            self._source, self._schedules = source, schedules(dynamics, 1, self._horizon)
        return self._schedules


def at_step(dynamics: Model, step: int) -> Model:
    """Return the model for plain calls at this step: a private copy with the inputs' values, if it has inputs."""
    return with_parameters(dynamics, values_at(dynamics, step))


def predict(dynamics: Dynamics, step: int, x: State, u: Control) -> State:
    """Return f(x, u), with the inputs' values of this step."""
    return at_step(dynamics, step)(x, u)


@torch.no_grad()
def require_schedules(dynamics: Dynamics, steps: int, key: str = "inputs") -> None:
    """Refuse a schedule that ends early, or leaves its parameter's range."""
    for name, schedule in schedules(dynamics, 1, steps, key).items():
        if misfit := first_misfit(dynamics, name, schedule):
            step, shown, wanted = misfit
            raise SettingError(f"{key}.{name}", f"is {shown} at step {step + 1}; the model takes {wanted}.")


def first_misfit(dynamics: Dynamics, name: str, values: Float[Tensor, "n ..."]) -> tuple[int, str, str] | None:
    """Return the place of the first of these values outside a parameter's range, and that value and range in words."""
    valid = range_of(dynamics, name)
    if valid == "stochastic":
        fits = (values >= 0) & ((values.sum(-2, keepdim=True) - 1).abs() <= tensors.MASS_TOLERANCE)
        wanted = "columns that sum to 1"
    else:
        # A range that is one point only tells `fit` to hold that entry.
        low, high = (torch.as_tensor(bound, dtype=values.dtype) for bound in valid)
        fits = values.isfinite() & (((values >= low) & (values <= high)) | (low == high))
        wanted = f"finite values from {low.min():g} to {high.max():g}"
    if fits.all():
        return None
    place = int(fits.reshape(len(values), -1).all(1).int().argmin())
    return place, reprlib.repr(values[place].tolist()), wanted


def unused_parameters(dynamics: Dynamics, read_elsewhere: Collection[str] = ()) -> list[str]:
    """Return those of the model's `unread_parameters` that no input or noise reads, and are not `read_elsewhere`."""
    read = {*read_by_inputs(dynamics), *read_by_noise(dynamics), *read_elsewhere}
    return [name for name in dynamics.unread_parameters if name not in read]


def require_parameters_used(key: str, dynamics: Dynamics, read_elsewhere: Collection[str]) -> None:
    """Refuse a parameter that nothing reads, as that is usually a misspelt one."""
    for name in unused_parameters(dynamics, read_elsewhere):
        others = [other for other in dynamics.parameter_ranges if other != name]
        raise SettingError(
            f"{key}.parameters.{name}", f"the model, the inputs and the cost do not use it. {suggest(name, others)}"
        )
