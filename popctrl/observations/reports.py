"""The settings of the observation model, as a user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate

ByState = float | Mapping[str, float]
PLAIN = {"reporting": 1.0, "delay": 0.0}  # the value for a state that a mapping leaves out


@dataclass(frozen=True)
class Reports:
    """How a state is reported: a count holds a share of the truth, comes late, and has noise.

    `reporting` and `delay` may be mappings, with a value for each counted state that they name.

    Attributes:
        reporting: the share that is counted.
        delay: the steps by which a count comes late. A fraction splits it between two steps.
        dispersion: a count of the mean m has the variance `m + dispersion m^2`.
        new: in a run, the states whose arrivals (incidence) are counted. A table names its own.
        levels: in a run, the states whose levels (prevalence) are counted. With neither list, all levels are.
        error: the standard deviation of added Gaussian measurement noise, as from a sensor of a system on R^n.
        gamma: in a run, whether each shock's strength is shown beside the reports.
    """

    reporting: ByState = 1.0
    delay: ByState = 0.0
    dispersion: float = 0.0
    new: Sequence[str] | None = None
    levels: Sequence[str] | None = None
    error: float = 0.0
    gamma: bool = False

    def __post_init__(self) -> None:
        for key, value in self._entries("reporting").items():
            validate.number(key, value, 0, 1, open_low=True)
        for key, value in self._entries("delay").items():
            validate.number(key, value, 0, validate.MAX_HORIZON)
        validate.number("dispersion", self.dispersion, 0)
        validate.number("error", self.error, 0)
        validate.flag("gamma", self.gamma)
        for key in ("new", "levels"):
            if (names := getattr(self, key)) is not None:
                object.__setattr__(self, key, validate.names(key, [names] if isinstance(names, str) else names, 0))

    def _entries(self, setting: str) -> dict[str, float]:
        value = getattr(self, setting)
        return {f"{setting}.{k}": v for k, v in value.items()} if isinstance(value, Mapping) else {setting: value}

    @property
    def is_plain(self) -> bool:
        """Whether everyone is counted, and at once."""
        return all(value == plain for setting, plain in PLAIN.items() for value in self._entries(setting).values())

    def in_words(self) -> str:
        """Return a sentence on the share and the delay, which is empty if everyone is counted at once."""
        given = [
            f"{key} is {value:.4g}"
            for setting, plain in PLAIN.items()
            for key, value in self._entries(setting).items()
            if value != plain
        ]
        return f"The counts are reports, in which {' and '.join(given)}, unless fitted." if given else ""

    def require_names(self, counted: Sequence[str]) -> None:
        """Refuse a share or a delay for a state that is not counted."""
        for setting in PLAIN:
            for name in self.named(setting) or ():
                validate.choice(f"observation.{setting}", name, counted)

    def named(self, setting: str) -> list[str] | None:
        """Return the states that have a value of their own, or None if one value serves all."""
        value = getattr(self, setting)
        return list(value) if isinstance(value, Mapping) else None

    def numbers(self, setting: str) -> Float[Tensor, "..."]:
        """Return the setting's one number, or one for each named state."""
        value = getattr(self, setting)
        return torch.tensor(list(value.values()) if isinstance(value, Mapping) else value, dtype=torch.float64)

    def of_each(self, setting: str, names: Sequence[str], numbers: Tensor | None = None) -> Float[Tensor, " k"]:
        """Return the value for each of these states. `numbers` stand in for the setting's own, as in a fit."""
        numbers, named = self.numbers(setting) if numbers is None else numbers, self.named(setting)
        if named is None:
            return numbers.expand(len(names))
        places = [named.index(name) if name in named else len(named) for name in names]
        return torch.cat([numbers, numbers.new_tensor([PLAIN[setting]])])[places]
