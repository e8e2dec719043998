"""The quantities that a fit estimates, packed into one vector."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, Range
from popctrl.dynamics.parameters import parameters_of, range_of
from popctrl.dynamics.schedules import described_inputs, read_by_inputs
from popctrl.observations.reports import PLAIN, Reports

INITIAL_STATE = "initial state"
DISPERSION = "dispersion"
Vector = Float[Tensor, " unknowns"]
Points = Float[np.ndarray, "candidates unknowns"]
_LEAST_SHARE = 1e-9
_USUAL_DELAY = 7  # steps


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

    def value(self, entries: Vector) -> Tensor:
        whole = self.held.masked_scatter(self.free, entries)
        return whole.softmax(0) if self.stochastic else whole

    def candidates(self, noise: Points) -> Points:
        """Other starting values, from standard normal noise: several times larger or smaller than the given ones."""
        given = self.held[self.free].numpy()
        if self.stochastic:
            return given + noise
        return np.where(given == 0, noise / 10, given * np.exp(1.5 * noise))


class Share(Unknown):
    """The share that is reported, which may be tiny."""

    def candidates(self, noise: Points) -> Points:
        return self.high[self.free].numpy() * np.exp(-2 * abs(noise))


class Delay(Unknown):
    def candidates(self, noise: Points) -> Points:
        return abs(self.held[self.free].numpy() + noise * np.minimum(self.high[self.free].numpy() / 3, _USUAL_DELAY))


def report_settings(dynamics: Dynamics, names: Sequence[str]) -> list[str]:
    """Those of the names that mean a setting of the reports. A model's own parameter of such a name comes first."""
    own = dynamics.parameter_ranges or parameters_of(dynamics)
    return [name for name in names if name in (*PLAIN, DISPERSION) and name not in own]


class ParameterVector:
    """Named parameters of a copy of the model, or of the reports, and perhaps the initial state.

    Attributes:
        dynamics: the copy.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        records: Records,
        reports: Reports,
        names: Sequence[str],
        bounds: Mapping[str, Sequence[float]] | None,
        start: Unknown | None,
    ) -> None:
        self.dynamics, self.reports = copy.deepcopy(dynamics), reports
        self.of_reports = [name for name in report_settings(dynamics, names) if name != DISPERSION]
        self.parts: dict[str, Unknown] = {}
        narrowed = validate.mapping("bounds", bounds)
        for name in names:
            if name in self.of_reports:
                kind, valid = (Delay, (0, len(records.times) / 3)) if name == "delay" else (Share, (_LEAST_SHARE, 1))
                self.parts[name] = kind.of(reports.numbers(name), _within(name, valid, narrowed.get(name)))
            elif not report_settings(dynamics, [name]):
                self.parts[name] = _of_model(dynamics, name, narrowed.get(name))
                delattr(self.dynamics, name)
        for name in narrowed:
            validate.choice("bounds", name, self.parts)
        if start is not None:
            self.parts[INITIAL_STATE] = start
        if not any(part.free.any() for part in self.parts.values()):
            raise SettingError("parameters", f"got {list(names)}; name one of the model's at least, as in [beta].")
        self.start, self.low, self.high = (
            torch.cat([getattr(part, field)[part.free] for part in self.parts.values()])
            for field in ("held", "low", "high")
        )
        self.owners = [name for name, part in self.parts.items() for _ in range(int(part.free.sum()))]

    def candidates(self, noise: Points) -> Points:
        owners = np.array(self.owners)
        return np.concatenate([part.candidates(noise[:, owners == name]) for name, part in self.parts.items()], 1)

    def values(self, vector: Vector) -> dict[str, Tensor]:
        pieces = vector.split([int(part.free.sum()) for part in self.parts.values()])
        return {name: part.value(piece) for (name, part), piece in zip(self.parts.items(), pieces, strict=True)}

    def install(self, vector: Vector) -> dict[str, Tensor]:
        """Put the model's values into it. Returns the others."""
        values = self.values(vector)
        others = {name: values.pop(name) for name in (INITIAL_STATE, *self.of_reports) if name in values}
        for name, value in values.items():
            setattr(self.dynamics, name, value)
        return others

    def fitted(self, original: Dynamics, vector: Vector) -> Dynamics:
        """A copy of the model with these values, each in the form in which the model kept it."""
        model = copy.deepcopy(original)
        for name, value in self.values(vector).items():
            if name in (INITIAL_STATE, *self.of_reports):
                continue
            if isinstance(getattr(model, name), Tensor):
                getattr(model, name).detach().copy_(value)
            else:
                setattr(model, name, value.tolist())
        return model

    def fitted_reports(self, vector: Vector) -> Reports:
        values, changes = self.values(vector), dict[str, Any]()
        for name in self.of_reports:
            states, numbers = self.reports.named(name), values[name].tolist()
            changes[name] = numbers if states is None else dict(zip(states, numbers, strict=True))
        return replace(self.reports, **changes)


def _of_model(dynamics: Dynamics, name: str, bounds: Sequence[float] | None) -> Unknown:
    known = parameters_of(dynamics)
    # A plugin that declares no ranges offers every number that it keeps as an attribute.
    validate.choice("parameters", name, dict.fromkeys([*(dynamics.parameter_ranges or known), *PLAIN, DISPERSION]))
    if name in described_inputs(dynamics) and name not in read_by_inputs(dynamics):
        raise SettingError(
            "parameters",
            f"inputs.{name} sets {name} at every step, so its own value counts for nothing. "
            f"To fit the course's level, make it a formula such as {name} * (1 + 0.2 * cos(time)).",
        )
    valid = range_of(dynamics, name)
    return Unknown.of(known[name].detach(), _within(name, valid, bounds))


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
