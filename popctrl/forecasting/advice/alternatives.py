"""Alternatives: named, dated plans that `advise` projects beside its own."""

import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.forecasting.advice.coming_times import label_of, start_after, time_of
from popctrl.forecasting.advice.names import ADVISED, DOING_NOTHING, KEEPING, SO_FAR
from popctrl.tables.durations import TimePoint, format_time

Alternatives = Mapping[str, Sequence[Mapping[str, Any]]]
IDLE = "idle"
_TAKEN = (ADVISED, KEEPING, "keeping_today_s_measures", DOING_NOTHING, SO_FAR)
_MOST_PLANS, _LONGEST_NAME = 20, 40
_TIMES = {"from": start_after, "after": time_of}  # the keys that date a change, and the time that each gives a step


def planned_controls(
    dynamics: Dynamics, records: Records, horizon: int, alternatives: Alternatives | None
) -> dict[str, Float[Tensor, "horizon m"]]:
    """Return each alternative's control at every step after the records. Today's measures hold until its first date."""
    plans = {name: plan for name, plan in validate.mapping("alternatives", alternatives).items() if plan is not None}
    _require_distinct(list(plans))
    return {name: _controls(f"alternatives.{name}", plan, dynamics, records, horizon) for name, plan in plans.items()}


def _require_distinct(names: Sequence[str]) -> None:
    """Refuse names that a reader, or a file system, could not tell from each other or from a built-in course."""
    if len(names) > _MOST_PLANS:
        raise SettingError("alternatives", f"has {len(names)} plans; the limit is {_MOST_PLANS}.")
    seen = dict.fromkeys(_TAKEN, "a course that advice always has")
    for name in validate.names("alternatives", names, 0):
        if len(name) > _LONGEST_NAME:
            raise SettingError("alternatives", f"{name!r} is too long. A name has at most {_LONGEST_NAME} characters.")
        plain = re.sub(r"[\W_]+", "_", name).strip("_").casefold() or "unnamed"
        if plain in seen:
            raise SettingError("alternatives", f"{name!r} is too like the name of {seen[plain]}. Choose another.")
        seen[plain] = f"the plan {name!r}"


def _controls(key: str, plan: Any, dynamics: Dynamics, records: Records, horizon: int) -> Float[Tensor, "horizon m"]:
    today = len(records.times) - 1
    changes = validate.sequence(key, [plan] if isinstance(plan, Mapping) else plan, 1)
    controls = records.controls[-1].repeat(horizon, 1)
    latest: tuple[int, TimePoint | None] = -1, None
    for index, change in enumerate(changes):
        change = _checked_change(f"{key}.{index}", change, records)
        control = _control(f"{key}.{index}.control", change["control"], dynamics)
        word = next((word for word in _TIMES if word in change), None)
        if word is None and index:
            raise SettingError(f"{key}.{index}", "has no date. Only the first change may leave out `from`.")
        if word is None:
            controls[:], latest = control, (0, None)
            continue
        when, time_at = _time(f"{key}.{index}.{word}", change[word], records), partial(_TIMES[word], records)
        step = bisect_left(range(today, today + horizon), when, key=time_at)  # type: ignore[arg-type]
        _require_later(f"{key}.{index}.{word}", (step, when), latest, horizon, time_at(today))
        said, latest = f"{key} has a change {word} {format_time(when)}", (step, when)
        if step == horizon:
            end = label_of(records, today + horizon)
            warn(f"{said}, which has no effect, as the last step that is projected ends with {end}. Raise horizon.")
        elif (used := time_at(today + step)) is not None and used != when:
            cause = "falls between two steps" if step else "is past, and the record says what was done then"
            note(f"{said}, which {cause}. It is projected {word} {format_time(used)}.")
        controls[step:] = control
    return controls


def _checked_change(key: str, change: Any, records: Records) -> dict[str, Any]:
    start = start_after(records, len(records.times) - 1)
    example = f"{{{'' if start is None else f'from:{format_time(start)},'}control:{IDLE}}}"
    if not isinstance(change, Mapping) or "control" not in change:
        raise SettingError(key, f"got {change!r}; give a date and a control, as in {example}.")
    for name in change:
        validate.choice(key, name, (*_TIMES, "control"))
    if all(word in change for word in _TIMES):
        raise SettingError(key, "has both `from` and `after`. Give one of them.")
    return dict(change)


def _require_later(key: str, this: tuple[int, Any], latest: tuple[int, Any], horizon: int, now: Any) -> None:
    """Refuse a change that does not follow the one before, or that would leave that one no step to act in.

    Each change is its step and its time. Those that are past may replace each other, as may those beyond the horizon.
    """
    (step, when), (last_step, last) = this, latest
    if step < last_step or (last is not None and when <= last and step == last_step):
        raise SettingError(key, f"{format_time(when)} is not later than the change before it. List them in order.")
    is_last_past = last is not None and last < now
    if step == last_step < horizon and not is_last_past:
        problem = f"{format_time(when)} falls on the same step as the change before it"
        raise SettingError(key, f"{problem}. Drop one, or take a shorter data.step.")


def _time(key: str, given: Any, records: Records) -> TimePoint:
    """Parse a date in ISO form, or a number if the table's times are numbers."""
    now = time_of(records, len(records.times))
    if now is None:
        raise SettingError(key, "the table's times cannot be continued. Leave the date out, to apply the control now.")
    try:
        when = datetime.fromisoformat(str(given)) if isinstance(now, datetime) else validate.number(key, float(given))
    except (ValueError, TypeError):
        when = None
    if when is None or getattr(when, "tzinfo", None):
        raise SettingError(key, f"got {given!r}; write it like the table's next time, {format_time(now)}.")
    return when


def _control(key: str, given: Any, dynamics: Dynamics) -> Float[Tensor, " m"]:
    """Return the control that a name, a mapping of values, a list, or the number of a single dial stands for."""
    names, allowed, idle = dynamics.control_names, dynamics.control_set, idle_control(dynamics)
    has_fixed_sum = not allowed.is_box and allowed.min_strength == allowed.max_strength
    if isinstance(given, str):
        if validate.choice(key, given, dict.fromkeys([*names, IDLE])) not in names:
            return idle
        full = float(allowed.upper[names.index(given)]) if allowed.is_box else allowed.max_strength
        if full == torch.inf:
            raise SettingError(key, f"{given} has no upper bound. Give its value, as in {{{given}:1}}.")
        given = {given: full}
    elif isinstance(given, int | float):
        if len(names) > 1 + has_fixed_sum:
            raise SettingError(key, f"got {given!r}; say which control has it, as in {{{names[0]}:{given}}}.")
        given = {names[0]: given}
    control = tensors.vector(key, given, names).to(idle)
    if isinstance(given, Mapping):
        rest = [k for k, name in enumerate(names) if name not in given]
        if allowed.is_box:
            control[rest] = idle[rest]
        elif has_fixed_sum and len(takers := rest if len(rest) == 1 else [k for k in rest if idle[k] > 0]) == 1:
            control[takers] = allowed.max_strength - control.sum()
    if not allowed.contains(control):
        raise SettingError(key, f"got {tensors.describe(control, names)}, but a control of this model has {allowed}.")
    return control
