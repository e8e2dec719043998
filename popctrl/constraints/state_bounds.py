"""Ceilings and floors on states, groups of states and observables. A floor is a mirrored ceiling."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.violations import Check
from popctrl.core import validate
from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import SettingError
from popctrl.core.shapes import States
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import OutputMap, output_names, why_no_observable

Mirrored = Float[Tensor, "*batch n bounds"]


class StateBounds:
    """The ceilings and then the floors, each in the form `mirrored(x) <= height`.

    The floor y >= b is the ceiling -y <= -b. On a share with b of a half or more, it is 1 - y <= 1 - b, a ceiling on
    the rest of the population. Margins are relative to a height, so they then leave room below a share of 1.

    Attributes:
        levels: each bound, as it was given.
    """

    def __init__(self, dynamics: Dynamics, ceiling: Mapping[str, float], floor: Mapping[str, float]) -> None:
        self.levels: dict[Bounded, float] = {}
        given = {Bounded("ceiling", name): level for name, level in ceiling.items()}
        given |= {Bounded("floor", name): level for name, level in floor.items()}
        self._shares = [bool(OutputMap(dynamics, bound.kind, [bound.name]).shares) for bound in given]
        self._outputs = OutputMap(dynamics, "limits", [bound.name for bound in given])
        self._offsets: list[float] = []
        for (bound, level), is_share in zip(given.items(), self._shares, strict=True):
            self.levels[bound] = _checked_level(bound, level, is_share)
            self._offsets.append(float(is_share and bound.kind == "floor" and self.levels[bound] >= 0.5))
        self._signs, self._has_floors = [bound.sign for bound in given], bool(floor)

    def __len__(self) -> int:
        return len(self.levels)

    def of_kind(self, kind: str) -> dict[str, float]:
        """Return the ceilings or the floors, by the name of what they bound."""
        return {bound.name: level for bound, level in self.levels.items() if bound.kind == kind}

    def require_room(self, margin: float) -> None:
        """Refuse a floor that is not below the ceiling on the same quantity, by the `margin` of each."""
        sizes = dict(zip(self.levels, self.heights(torch.zeros((), dtype=torch.float64)).abs().tolist(), strict=True))
        for floor, low in self.levels.items():
            if floor.kind == "floor" and (ceiling := Bounded("ceiling", floor.name)) in self.levels:
                high = self.levels[ceiling]
                if low >= high:
                    raise SettingError(floor.key, f"got {low:g}; it must lie below limits.{ceiling.key}={high:g}.")
                if margin * ((sizes[floor] or 1) + (sizes[ceiling] or 1)) >= high - low:
                    raise SettingError(
                        "margin", f"{margin:g} leaves no room between {floor} and its ceiling. Lower it."
                    )

    def _mirror(self, values: Tensor) -> Tensor:
        return (
            values.new_tensor(self._offsets) + values.new_tensor(self._signs) * values if self._has_floors else values
        )

    def mirrored(self, states: States) -> Mirrored:
        """Return the quantity that each bound keeps at or below its height."""
        return self._mirror(self._outputs(states))

    def pullback(self, states: States, weights: Mirrored) -> States:
        """Return the gradient of `sum(weights * mirrored(states))`."""
        return self._outputs.pullback(
            states, weights * weights.new_tensor(self._signs) if self._has_floors else weights
        )

    def heights(self, like: Tensor) -> Float[Tensor, " bounds"]:
        """Return the greatest allowed value of each entry of `mirrored`."""
        return self._mirror(like.new_tensor(list(self.levels.values())))

    def relative_excess(self, states: States) -> Mirrored:
        """Return how far each bound is passed, as a share of its height. It is negative where the bound is kept."""
        heights = self.heights(states)
        return (self.mirrored(states) - heights) / heights.abs().where(heights != 0, 1)

    def are_shares(self, like: Tensor) -> Bool[Tensor, " bounds"]:
        """Return whether each entry of `mirrored` is a share of the population, or its negative."""
        return like.new_tensor(self._shares, dtype=torch.bool)

    def checks(self, states: States) -> Iterator[Check]:
        for (bound, level), values in zip(self.levels.items(), self._outputs(states).unbind(-1), strict=True):
            yield Check(bound.key, level, values, bound.sign)


def require_of_the_state(dynamics: Dynamics, kind: str, names: Iterable[str]) -> None:
    """Refuse a ceiling, a floor or a final target on a control, or on a definition that reads more than the state."""
    for name in names:
        if name in dynamics.control_names and name not in output_names(dynamics):
            raise SettingError(kind, f"{name!r} is a control. Bound it with limits.lower or limits.upper.")
        if name in dynamics.formula_definitions() and (reason := why_no_observable(dynamics, name)):
            excess = f"{name} - LEVEL" if kind == "ceiling" else f"LEVEL - {name}"
            raise SettingError(
                kind,
                f"{name!r} {reason} Put a price on it in cost.running, as in + PRICE * max({excess}, 0). Or, in a "
                f"model with dynamics.next, add a state whose next value is {name}, and limit that state.",
            )


def _checked_level(bound: Bounded, level: float, is_share: bool) -> float:
    if not is_share:
        return validate.number(bound.key, level)
    checked = validate.number(bound.key, level, 0, 1, open_low=True)
    if bound.kind == "floor" and checked == 1:
        raise SettingError(bound.key, "got 1; the floor of a share lies above 0 and below 1.")
    return checked
