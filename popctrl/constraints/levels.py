"""The finitely many values that `limits.levels` and `limits.one_of` leave to the controls."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.control_set import ControlSet
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.shapes import Control
from popctrl.dynamics.base import Dynamics

_MOST_VALUES = 1_000  # of one choice
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Choice:
    """Controls that take their values together, from a list: one dial, or all the controls of a simplex.

    Attributes:
        key: the limit that makes the list, such as `levels.dose` or `one_of`.
        columns: the places of these controls among all.
        values: a row for each allowed value. A dial's are in ascending order.
    """

    key: str
    columns: slice
    values: Float[Tensor, "k columns"]

    def distances(self, u: Control) -> Float[Tensor, "*batch k"]:
        """Return the Euclidean distance of each value from these controls' part of u."""
        return (u[..., None, self.columns] - self.values.to(u)).norm(dim=-1)

    def placed(self, u: Control, index: Tensor) -> Control:
        """Return u with the value of this index in the place of these controls."""
        part = self.values.to(u)[index].expand(*u.shape[:-1], -1)
        return torch.cat([u[..., : self.columns.start], part, u[..., self.columns.stop :]], -1)

    def candidates(self, u: Control) -> Float[Tensor, "k *batch m"]:
        """Return u with each value in turn in the place of these controls, along a new first axis."""
        index = torch.arange(len(self.values), device=u.device).reshape(-1, *[1] * (u.ndim - 1))
        return self.placed(u.expand(len(index), *u.shape), index)

    def nearest(self, u: Control, to: Control, among: Bool[Tensor, "*batch k"] | None = None) -> Control:
        """Return u with these controls at the value nearest to `to`, of all or of those that `among` marks."""
        distances = self.distances(to)
        return self.placed(u, (distances if among is None else distances.where(among, torch.inf)).argmin(-1))

    def within(self, bounds: ControlSet) -> "Choice":
        """Return the choice among those values that keep the bounds. Refuse bounds that leave none."""
        low, high = bounds.lower[self.columns], bounds.upper[self.columns]
        kept = ((self.values >= low - _ROUNDING) & (self.values <= high + _ROUNDING)).all(-1)
        if not kept.any():
            raise SettingError(self.key, "leaves no control: none of its values keeps limits.lower and limits.upper.")
        return replace(self, values=self.values[kept])


def combinations(choices: Sequence[Choice], controls: Float[Tensor, "n *batch m"]) -> Float[Tensor, "more *batch m"]:
    """Return each of the controls with each combination of the choices' values, along the first axis."""
    for choice in choices:
        controls = choice.candidates(controls).flatten(0, 1)
    return controls


def checked_levels(dynamics: Dynamics, given: Mapping[str, Any]) -> dict[str, list[float]]:
    """Return the levels of each named control, in ascending order. All must lie within the control's own range."""
    names, found = dynamics.control_names, {}
    for name, listed in given.items():
        key, column = f"levels.{name}", names.index(validate.choice("levels", name, names))
        low, high = float(dynamics.control_set.lower[column]), float(dynamics.control_set.upper[column])
        listed = listed.tolist() if hasattr(listed, "tolist") else listed
        levels = sorted(validate.number(key, level, low, high) for level in validate.sequence(key, listed, 1))
        if len(levels) > _MOST_VALUES:
            raise SettingError(
                key, f"has {len(levels):,} levels, and the limit is {_MOST_VALUES:,}. Leave it continuous."
            )
        for level, following in itertools.pairwise(levels):
            if following - level <= 2 * tensors.tolerance(dynamics.control_set.lower):
                raise SettingError(key, f"has the level {level:g} twice. Give each level once.")
        found[name] = levels
    return found


def choices_of(dynamics: Dynamics, levels: Mapping[str, Sequence[float]], one_of: bool) -> tuple[Choice, ...]:
    """Return a choice for each dial that has levels, or one for all the controls of a simplex."""
    names, allowed = dynamics.control_names, dynamics.control_set
    if not allowed.is_bounded:
        if one_of:
            raise SettingError(
                "one_of",
                "picks one of a simplex's controls, but this model has dials. Give a dial its values, as in "
                f"limits.levels.{names[0]}=[0,1], or give the model a list of controls, which makes a simplex.",
            )
        return tuple(
            Choice(f"levels.{name}", slice(k, k + 1), torch.tensor(levels[name], dtype=torch.float64).unsqueeze(-1))
            for k, name in enumerate(names)
            if name in levels
        )
    if not (levels or one_of):
        return ()
    key = "one_of" if one_of else f"levels.{next(iter(levels))}"
    points = _one_at_a_time(dynamics, levels) if one_of else _combinations(dynamics, levels)
    strength = points.sum(-1)
    kept = (strength >= allowed.min_strength - _ROUNDING) & (strength <= allowed.max_strength + _ROUNDING)
    kept &= ((points >= allowed.lower - _ROUNDING) & (points <= allowed.upper + _ROUNDING)).all(-1)
    if not kept.any():
        raise SettingError(key, f"leaves no control: the model's controls have {allowed}, and no such choice does.")
    return (Choice(key, slice(0, len(names)), points[kept].clamp(allowed.lower, allowed.upper)),)


def _one_at_a_time(dynamics: Dynamics, levels: Mapping[str, Sequence[float]]) -> Float[Tensor, "k m"]:
    """Return each control by itself, at each of its levels or else at full strength, and then no control at all."""
    names, allowed = dynamics.control_names, dynamics.control_set
    unit, full = torch.eye(len(names), dtype=torch.float64), allowed.upper.clamp(max=allowed.max_strength).tolist()
    alone = [level * unit[k] for k, name in enumerate(names) for level in levels.get(name, [full[k]]) if level > 0]
    points = torch.stack([*alone, torch.zeros_like(unit[0])])
    may_be_off = torch.tensor([0 in levels.get(name, [0]) for name in names])
    return points[((points > 0) | may_be_off).all(-1)]


def _combinations(dynamics: Dynamics, levels: Mapping[str, Sequence[float]]) -> Float[Tensor, "k m"]:
    """Return every combination of the levels of a simplex's controls. One control without levels takes the rest."""
    names, allowed = dynamics.control_names, dynamics.control_set
    free = [name for name in names if name not in levels]
    if len(free) > (allowed.min_strength == allowed.max_strength):
        raise SettingError(
            "levels",
            f"the controls share a simplex, and {', '.join(free[:12])} could still take any value. Give levels to all "
            "the controls (but one, if their sum is fixed), or set limits.one_of=true.",
        )
    if (count := math.prod(map(len, levels.values()))) > _MOST_VALUES:
        raise SettingError("levels", f"has {count:,} combinations, and the limit on a simplex is {_MOST_VALUES:,}.")
    points = torch.tensor(list(itertools.product(*(levels.get(name, [0.0]) for name in names))), dtype=torch.float64)
    if free:
        points[:, names.index(free[0])] = allowed.max_strength - points.sum(-1)
    return points


def neighbours(choice: Choice, greatest_change: Float[Tensor, " m"]) -> Bool[Tensor, "k k"]:
    """Return which pairs of the choice's values lie within `limits.change` of each other."""
    values, reach = choice.values, greatest_change[choice.columns]
    return ((values - values.unsqueeze(1)).abs() <= reach + tensors.tolerance(values) * (1 + reach)).all(-1)


def warn_of_isolated_values(choices: Sequence[Choice], greatest_change: Float[Tensor, " m"]) -> None:
    """Warn if `limits.change` lets no move lead to or from some allowed value."""
    for choice in choices if greatest_change.isfinite().any() else ():
        is_isolated = neighbours(choice, greatest_change).sum(-1) == 1
        if len(choice.values) > 1 and is_isolated.any():
            value = ", ".join(f"{entry:g}" for entry in choice.values[is_isolated][0].tolist())
            warn(
                f"limits.change is smaller than every move to or from the value ({value}) of limits.{choice.key}. "
                "A run that begins at it must stay there, and no other can reach it."
            )


def hull(choices: Sequence[Choice], bounds: ControlSet) -> ControlSet:
    """Return the part of the set that lies between the least and the greatest value of each control."""
    low, high = bounds.lower.clone(), bounds.upper.clone()
    for choice in choices:
        low[choice.columns], high[choice.columns] = choice.values.amin(0), choice.values.amax(0)
    return bounds.narrowed(low.minimum(bounds.upper), high.maximum(bounds.lower))
