"""The parameter vector: all quantities that a fit estimates, packed into one vector with bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.copying import copy_of
from popctrl.core.errors import SettingError
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, Range
from popctrl.dynamics.parameters import parameters_of, range_of
from popctrl.dynamics.schedules import described_inputs, read_by_inputs
from popctrl.native.scalars import standing_for
from popctrl.observations.reports import PLAIN, Reports

INITIAL_STATE = "initial state"
DISPERSION = "dispersion"
Vector = Float[Tensor, " unknowns"]
Points = Float[np.ndarray, "candidates unknowns"]
_LEAST_SHARE = 1e-9  # the lower bound of a fitted reporting share
_USUAL_DELAY = 7  # the spread of the random starting values of a delay, in steps


@dataclass(frozen=True)
class Unknown:
    """One parameter of a fit, which is a tensor with some free entries.

    Attributes:
        initial: its starting value, in the coordinates that the search uses.
        free: a mask of the entries that are estimated. The others keep their starting values.
        stochastic: whether its columns are distributions. Its coordinates are then logits, so that they stay so.
    """

    initial: Tensor
    free: Bool[Tensor, "..."]
    low: Tensor
    high: Tensor
    stochastic: bool

    @classmethod
    def of(cls, value: Tensor, valid: Range) -> "Unknown":
        """Return the unknown that starts at `value`, and stays within the `valid` range."""
        if valid == "stochastic":
            logits = value.clamp(min=1e-9).log()
            free = torch.ones_like(value, dtype=torch.bool).scatter(0, value.argmax(0, keepdim=True), False)
            return cls(logits, free, torch.full_like(value, -60), torch.full_like(value, 60), True)
        low, high = (torch.as_tensor(bound, dtype=value.dtype).expand_as(value) for bound in valid)
        return cls(value.clamp(low, high), low < high, low, high, False)

    def value(self, entries: Vector) -> Tensor:
        """Return the whole parameter, given the coordinates of its free entries."""
        whole = self.initial.masked_scatter(self.free, entries)
        return whole.softmax(0) if self.stochastic else whole

    def candidates(self, noise: Points) -> Points:
        """Turn standard normal noise into random starting values, some times larger or smaller than the given."""
        given = self.initial[self.free].numpy()
        if self.stochastic:
            return given + noise
        return np.where(given == 0, noise / 10, given * np.exp(1.5 * noise))


class _Shares(Unknown):
    """A stochastic matrix whose coordinates are its entries. The one in each column that is not free takes the rest."""

    def value(self, entries: Vector) -> Tensor:
        whole = torch.zeros_like(self.initial).masked_scatter(self.free, entries)
        return whole + ~self.free * (1 - whole.sum(0))


class _ReportingShare(Unknown):
    """A reporting share. Its starting values spread over several orders of magnitude, as it may be tiny."""

    def candidates(self, noise: Points) -> Points:
        return self.high[self.free].numpy() * np.exp(-2 * abs(noise))


class _Delay(Unknown):
    """A reporting delay. Its starting values spread additively, as the given one is often 0."""

    def candidates(self, noise: Points) -> Points:
        return abs(self.initial[self.free].numpy() + noise * np.minimum(self.high[self.free].numpy() / 3, _USUAL_DELAY))


def report_settings(dynamics: Dynamics, names: Sequence[str]) -> list[str]:
    """Return those of `names` that mean a setting of the reports: "reporting", "delay" or "dispersion".

    If the model has a parameter of such a name, the name means that parameter.
    """
    own = dynamics.parameter_ranges or parameters_of(dynamics)
    return [name for name in names if name in (*PLAIN, DISPERSION) and name not in own]


class ParameterVector:
    """The free entries of the named parameters, and perhaps of the initial state or the shocks, as one vector.

    Attributes:
        dynamics: a working copy of the model, into which `install` writes the values.
        of_reports: the names that belong to the reports and not to the model.
        of_shocks: the names of the unknowns that describe the shocks.
        parts: the unknown for each name.
        start: the vector's starting value. `low` and `high` are its bounds.
        owners: for each entry of the vector, the name of its parameter.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        records: Records,
        reports: Reports,
        names: Sequence[str],
        bounds: Mapping[str, Sequence[float]] | None,
        start: Unknown | None,
        shocks: Mapping[str, Unknown] | None = None,
    ) -> None:
        self.dynamics, self.reports = copy_of(dynamics), reports
        self.of_reports = [name for name in report_settings(dynamics, names) if name != DISPERSION]
        self.parts: dict[str, Unknown] = {}
        self._own: dict[str, Tensor | float] = {}  # the model's own value of each parameter that is fitted
        limits = validate.mapping("bounds", bounds)
        for name in names:
            if name == "delay" and name in self.of_reports and reports.has_delay_distribution:
                problem = "a distribution of delays is taken as known. Leave delay out, or give it as one number."
                raise SettingError("parameters", problem)
            if name in self.of_reports:
                kind = _Delay if name == "delay" else _ReportingShare
                valid = (0, len(records.times) / 3) if name == "delay" else (_LEAST_SHARE, 1)
                self.parts[name] = kind.of(reports.numbers(name), _narrowed(name, valid, limits.get(name)))
            elif not report_settings(dynamics, [name]):
                self.parts[name] = _model_parameter(dynamics, name, limits.get(name))
                self._own[name] = getattr(self.dynamics, name)
                delattr(self.dynamics, name)
        for name in limits:
            validate.choice("bounds", name, self.parts)
        if start is not None:
            self.parts[INITIAL_STATE] = start
        if not any(part.free.any() for part in self.parts.values()):
            raise SettingError("parameters", f"got {list(names)}; name at least one parameter, as in [beta].")
        self.of_shocks = list(shocks or {})
        self.parts |= shocks or {}
        self._pack()

    def _pack(self) -> None:
        self.start, self.low, self.high = (
            torch.cat([getattr(part, field)[part.free] for part in self.parts.values()])
            for field in ("initial", "low", "high")
        )
        self.owners = [name for name, part in self.parts.items() for _ in range(int(part.free.sum()))]

    def without_logits(self, vector: Vector) -> Vector:
        """Make the entries of each stochastic matrix its coordinates from now on, and return the vector in those.

        Near an entry of 0 the derivatives in logits vanish, and then no longer tell what the data identify.
        """
        for name, value in self.values(vector).items():
            part = self.parts[name]
            if part.stochastic:
                part = _Shares(value, Unknown.of(value, "stochastic").free, 0 * value, 0 * value + 1, True)
            self.parts[name] = replace(part, initial=value)
        self._pack()
        return self.start

    def candidates(self, noise: Points) -> Points:
        """Turn standard normal noise into random starting vectors, one for each row of the noise."""
        owners = np.array(self.owners)
        return np.concatenate([part.candidates(noise[:, owners == name]) for name, part in self.parts.items()], 1)

    def values(self, vector: Vector) -> dict[str, Tensor]:
        """Unpack a vector into the whole value of each parameter."""
        pieces = vector.split([int(part.free.sum()) for part in self.parts.values()])
        return {name: part.value(piece) for (name, part), piece in zip(self.parts.items(), pieces, strict=True)}

    def install(self, vector: Vector) -> dict[str, Tensor]:
        """Write the model's parameters into the working copy, and return the values that are not its."""
        values = self.values(vector)
        others = {name: values.pop(name) for name in self.parts if name not in self._own}
        for name, value in values.items():
            setattr(self.dynamics, name, standing_for(self._own[name], value))
        return others

    def fitted(self, original: Dynamics, vector: Vector) -> Dynamics:
        """Return a copy of `original` with these values, each as a tensor or a number as it was before."""
        model = copy_of(original)
        for name, value in self.values(vector).items():
            if name not in self._own:
                continue
            if isinstance(getattr(model, name), Tensor):
                getattr(model, name).detach().copy_(value)
            else:
                setattr(model, name, value.tolist())
        return model

    def fitted_reports(self, vector: Vector) -> Reports:
        """Return the reports' settings with the values in the vector."""
        values, changes = self.values(vector), dict[str, Any]()
        for name in self.of_reports:
            states, numbers = self.reports.named(name), values[name].tolist()
            changes[name] = numbers if states is None else dict(zip(states, numbers, strict=True))
        return replace(self.reports, **changes)


def _model_parameter(dynamics: Dynamics, name: str, bounds: Sequence[float] | None) -> Unknown:
    """Return the unknown for a parameter of the model, or raise an error if it cannot be fitted."""
    known = parameters_of(dynamics)
    # A plugin that declares no ranges offers every number that it keeps as an attribute.
    validate.choice("parameters", name, dict.fromkeys([*(dynamics.parameter_ranges or known), *PLAIN, DISPERSION]))
    if name in described_inputs(dynamics) and name not in read_by_inputs(dynamics):
        raise SettingError(
            "parameters",
            f"inputs.{name} sets {name} at every step, so its own value has no effect. "
            f"To fit the schedule's level, make the input a formula such as {name} * (1 + 0.2 * cos(time)).",
        )
    valid = range_of(dynamics, name)
    return Unknown.of(known[name].detach(), _narrowed(name, valid, bounds))


def _narrowed(name: str, valid: Range, wanted: Sequence[float] | None) -> Range:
    """Return the part of the `valid` range that lies within the user's bounds `wanted`."""
    if wanted is None:
        return valid
    low, high = tensors.array(f"bounds.{name}", wanted, [2])
    if valid == "stochastic":
        raise SettingError(f"bounds.{name}", "a stochastic matrix takes no bounds.")
    floor, ceiling = (torch.as_tensor(bound, dtype=torch.float64) for bound in valid)
    low, high = low.clamp(floor, ceiling), high.clamp(floor, ceiling)
    if not (low < high).any():
        advice = f"give [low, high], overlapping the valid range {valid}."
        raise SettingError(f"bounds.{name}", f"got {list(wanted)}; {advice}")
    return low, high
