"""Limits that are given in people, as "1200 people" or "30 per 100000", and their conversion to shares."""

import re
from typing import Any

import torch

from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import OutputMap

_NUMBER = r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d[\d_]*(?<!_)(?:\.\d+)?(?:e[+-]?\d{1,2})?"
_PEOPLE = re.compile(rf"({_NUMBER}) *people")
_RATE = re.compile(rf"({_NUMBER}) *(?:people *)?per *({_NUMBER})(k?) *(?:people)?")
_ROUNDING = 1e-9


def in_model_unit(dynamics: Dynamics, kind: str, name: str, level: Any, population: float | None) -> Any:
    """Return the level of the limit `<kind>.<name>` as a share if it is text. Other levels are left to the caller.

    A bare number above 1 for a share is refused with the form that counts people.
    """
    key, outputs = f"{kind}.{name}", OutputMap(dynamics, kind, [name])
    if not isinstance(level, str):
        if isinstance(level, int | float) and 1 < level < float("inf") and _is_share(dynamics, outputs):
            forms = f"To count people, write '{level:.10g} people', or a rate such as '30 per 100000'."
            if outputs.shares:
                raise SettingError(key, f"got {level:.10g}; {name} is a share of the population, at most 1. {forms}")
            warn(f"limits.{key} is {level:.10g}, but {name} seems to be a share, which never exceeds 1. {forms}")
        return level
    people, rate = (form.fullmatch(level.strip().lower()) for form in (_PEOPLE, _RATE))
    if not (people or rate):
        others = ", a count such as '1200 people', or a rate such as '30 per 100000'" * dynamics.on_simplex
        raise SettingError(key, f"got {level!r}; give a finite number{others}.")
    if not _is_share(dynamics, outputs):
        raise SettingError(
            key, f"got {level!r}, but {name} is no share of a population. Give a number in its own unit."
        )
    if rate:
        count, whole = _number(rate[1]), _number(rate[2]) * (1000 if rate[3] else 1)
    elif people and population is not None:
        count, whole = _number(people[1]), population
    else:
        sources = "Set data.population for a table, or population for a simulated run. In Python, give it to Limits."
        raise SettingError(key, f"got {level!r}, but the size of the population is not known. {sources}")
    if count > whole or not whole:
        raise SettingError(key, f"got {level!r}, which is more than the whole population of {whole:,.10g}.")
    return count / whole


def _number(text: str) -> float:
    return float(text.replace(",", "").replace("_", ""))


@torch.no_grad()
def _is_share(dynamics: Dynamics, output: OutputMap) -> bool:
    """Return whether the one output is a share of the population.

    An observable that is no sum of states, such as `0.03 * I`, counts as one if it lies between 0 and 1 at the corners
    and at the centre of the simplex.
    """
    if output.shares or not dynamics.on_simplex:
        return dynamics.on_simplex
    corners = torch.eye(len(dynamics.state_names), dtype=torch.float64)
    values = output(torch.cat([corners, corners.mean(0, keepdim=True)]))
    return bool(((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all())
