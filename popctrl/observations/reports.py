"""How a state is seen: the one description, for all that fits, replays or simulates counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from popctrl.core import validate

ByState = float | Mapping[str, float]
Steps = Int[Tensor, " cells"]
PLAIN = {"reporting": 1.0, "delay": 0.0}  # what a state has that a mapping leaves out
DELAY_ROUNDING = 1e-6  # a delay that is this near a whole number is that number


@dataclass(frozen=True)
class Reports:
    """A count holds a share of the truth, comes late, and scatters.

    `reporting` and `delay` may be mappings, with a value for each counted state that they name.

    Attributes:
        reporting: the share that is counted.
        delay: the steps by which a count comes late. A fraction splits it between two steps.
        dispersion: a count of the mean m has the variance `m + dispersion m^2`.
        new: in a run, the states whose arrivals are counted. A table names its own.
        levels: likewise, those whose levels are counted. With neither, all levels are.
        error: the standard deviation of an error that is added, as by a gauge of a system on R^n.
    """

    reporting: ByState = 1.0
    delay: ByState = 0.0
    dispersion: float = 0.0
    new: Sequence[str] | None = None
    levels: Sequence[str] | None = None
    error: float = 0.0

    def __post_init__(self) -> None:
        for key, value in self._entries("reporting").items():
            validate.number(key, value, 0, 1, open_low=True)
        for key, value in self._entries("delay").items():
            validate.number(key, value, 0, validate.MAX_HORIZON)
        validate.number("dispersion", self.dispersion, 0)
        validate.number("error", self.error, 0)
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
        """A sentence on the share and the delay. Empty if everyone is counted at once."""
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
        """The states that have a value of their own, or None if one value serves all."""
        value = getattr(self, setting)
        return list(value) if isinstance(value, Mapping) else None

    def numbers(self, setting: str) -> Float[Tensor, "..."]:
        """The setting's one number, or one for each named state."""
        value = getattr(self, setting)
        return torch.tensor(list(value.values()) if isinstance(value, Mapping) else value, dtype=torch.float64)

    def of_each(self, setting: str, names: Sequence[str], numbers: Tensor | None = None) -> Float[Tensor, " k"]:
        """The value for each of these states. `numbers` stand in for the setting's own, as in a fit."""
        numbers, named = self.numbers(setting) if numbers is None else numbers, self.named(setting)
        if named is None:
            return numbers.expand(len(names))
        places = [named.index(name) if name in named else len(named) for name in names]
        return torch.cat([numbers, numbers.new_tensor([PLAIN[setting]])])[places]


def reported(
    course: Float[Tensor, "*batch steps k"], reporting: Float[Tensor, " k"], delay: Float[Tensor, " k"]
) -> Float[Tensor, "*batch steps k"]:
    """The mean of each step's report: reporting * course[step - delay], in a straight line between two steps.

    The course is of levels, or of each step's arrivals. Its first value stands for the steps before it.

    >>> reported(torch.tensor([[10.0], [20.0], [40.0]]), torch.tensor([0.5]), torch.tensor([0.5])).flatten().tolist()
    [5.0, 7.5, 15.0]
    """
    whole = delay.detach().floor()
    steps = torch.arange(course.shape[-2]).unsqueeze(1) - whole.long()
    later, earlier = (course.gather(-2, (steps - k).clamp(min=0).expand_as(course)) for k in (0, 1))
    return reporting * (later + (delay - whole) * (earlier - later))


def pooled(course: Float[Tensor, "steps k ..."], last: Steps, column: Steps, span: Steps) -> Float[Tensor, "cells ..."]:
    """For each cell, the sum of its column over the `span` steps that end with the `last`."""
    # A difference of running totals would lose the small counts of an epidemic's tail to rounding.
    cell = torch.repeat_interleave(span)
    back = torch.arange(len(cell)) - (span.cumsum(0) - span)[cell]
    return course.new_zeros(len(span), *course.shape[2:]).index_add(0, cell, course[last[cell] - back, column[cell]])
