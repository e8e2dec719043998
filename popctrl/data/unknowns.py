"""The quantities that a fit estimates, packed into one vector."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, Range
from popctrl.dynamics.inputs import described_inputs, read_by_inputs
from popctrl.dynamics.parameters import parameters_of

INITIAL_STATE = "initial state"
Vector = Float[Tensor, " unknowns"]


@dataclass(frozen=True)
class Unknown:
    """A tensor with some free entries. A stochastic one is held as logits, so that it stays a distribution."""

    held: Tensor
    free: Bool[Tensor, "..."]
    low: Tensor
    high: Tensor
    stochastic: bool

    @classmethod
    def of(cls, value: Tensor, valid: Range) -> "Unknown":
        if valid == "stochastic":
            logits = value.clamp(min=1e-9).log()
            free = torch.ones_like(value, dtype=torch.bool).scatter(0, value.argmax(0, keepdim=True), False)
            return cls(logits, free, torch.full_like(value, -60), torch.full_like(value, 60), True)
        low, high = (torch.as_tensor(bound, dtype=value.dtype).expand_as(value) for bound in valid)
        return cls(value.clamp(low, high), low < high, low, high, False)

    @classmethod
    def of_start(cls, first: Tensor, records: Records) -> "Unknown":
        if not records.on_simplex:
            return cls.of(first, (0 if records.are_counts and first.min() >= 0 else -torch.inf, torch.inf))
        inside = first.where(first > 0, first[first > 0].min() / 10)
        return cls.of(inside / inside.sum(), "stochastic")

    def value(self, entries: Vector) -> Tensor:
        whole = self.held.masked_scatter(self.free, entries)
        return whole.softmax(0) if self.stochastic else whole


class Unknowns:
    """Named parameters of a copy of the model, and perhaps the initial state."""

    def __init__(
        self,
        dynamics: Dynamics,
        names: Sequence[str],
        bounds: Mapping[str, Sequence[float]] | None,
        start: Unknown | None,
    ) -> None:
        self.dynamics = copy.deepcopy(dynamics)
        known = parameters_of(dynamics)
        self.parts: dict[str, Unknown] = {}
        narrowed = validate.mapping("bounds", bounds)
        for name in validate.names("parameters", names, 0 if start is not None else 1):
            # A plugin that declares no ranges offers every number that it keeps as an attribute.
            validate.choice("parameters", name, dynamics.parameter_ranges or known)
            if name in described_inputs(dynamics) and name not in read_by_inputs(dynamics):
                raise SettingError(
                    "parameters",
                    f"inputs.{name} sets {name} at every step, so its own value counts for nothing. "
                    f"To fit the course's level, make it a formula such as {name} * (1 + 0.2 * cos(time)).",
                )
            value = known[name].detach()
            valid = dynamics.parameter_ranges.get(name, (-torch.inf, torch.inf))
            self.parts[name] = Unknown.of(value, _within(name, valid, narrowed.get(name)))
            delattr(self.dynamics, name)
        for name in narrowed:
            validate.choice("bounds", name, self.parts)
        if start is not None:
            self.parts[INITIAL_STATE] = start
        self.start, self.low, self.high = (
            torch.cat([getattr(part, field)[part.free] for part in self.parts.values()])
            for field in ("held", "low", "high")
        )
        self.owners = [name for name, part in self.parts.items() for _ in range(int(part.free.sum()))]

    def values(self, vector: Vector) -> dict[str, Tensor]:
        pieces = vector.split([int(part.free.sum()) for part in self.parts.values()])
        return {name: part.value(piece) for (name, part), piece in zip(self.parts.items(), pieces, strict=True)}

    def install(self, vector: Vector) -> Tensor | None:
        """Put the values into the model. Returns the initial state, if that is among them."""
        values = self.values(vector)
        start = values.pop(INITIAL_STATE, None)
        for name, value in values.items():
            setattr(self.dynamics, name, value)
        return start

    def fitted(self, original: Dynamics, vector: Vector) -> Dynamics:
        """A copy of the model with these values, each in the form in which the model kept it."""
        model = copy.deepcopy(original)
        for name, value in self.values(vector).items():
            if name != INITIAL_STATE and isinstance(getattr(model, name), Tensor):
                getattr(model, name).detach().copy_(value)
            elif name != INITIAL_STATE:
                setattr(model, name, value.tolist())
        return model


def _within(name: str, valid: Range, wanted: Sequence[float] | None) -> Range:
    if wanted is None:
        return valid
    low, high = tensors.array(f"bounds.{name}", wanted, [2])
    if valid == "stochastic":
        raise SettingError(f"bounds.{name}", "a stochastic matrix takes no bounds.")
    floor, ceiling = (torch.as_tensor(bound, dtype=torch.float64) for bound in valid)
    low, high = low.clamp(floor, ceiling), high.clamp(floor, ceiling)
    if not (low < high).any():
        raise SettingError(
            f"bounds.{name}", f"got {list(wanted)}; give [low, high], overlapping the valid range {valid}."
        )
    return low, high
