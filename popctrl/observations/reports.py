"""The settings of the observation model, as a user gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError

ByState = float | Mapping[str, float]
Listed = Sequence[float] | Mapping[str, Sequence[float]]  # one list for all series, or one for each that is named
PLAIN = {"reporting": 1.0, "delay": 0.0}  # the value for a state that a mapping leaves out
_MOST_COMPLETE = 1.5  # a count that will be revised downwards is more than complete
_MOST_FALL = 0.1  # from one share of a completeness to any later one
_ROUNDED = 0.05  # a distribution that is mistaken for a completeness may be rounded, or lack its tail
_SUM_TOLERANCE = 0.02  # the probabilities of a delay may be rounded
_MOST_LISTED = 366


@dataclass(frozen=True)
class Reports:
    """How a state is reported: a count holds a share of the truth, comes late, and has noise.

    `reporting`, `delay`, `completeness`, `revision` and `scale` may be mappings, with a value for each series that they
    name. A `reporting` or `delay` that names none is for the counts alone, and not for signals.

    Attributes:
        reporting: the share that is counted.
        delay: the steps by which a count comes late. A fraction splits it between two steps. A list is a distribution:
            the shares that are 0, 1, 2... steps late.
        dispersion: a count of the mean m has the variance `m + dispersion m^2`.
        new: in a run, the states whose arrivals (incidence) are counted. A table names its own.
        levels: in a run, the states whose levels (prevalence) are counted. With neither list, all levels are.
            `signal_I` is a signal of unknown scale that follows I, and `signal_new_I` one that follows its arrivals.
        error: the standard deviation of added Gaussian measurement noise, as from a sensor of a system on R^n.
        gamma: in a run, whether each shock's strength is shown beside the reports.
        completeness: in a table, the share of a count that is in after 0, 1, 2... rows. After those, all of it is.
            None learns it from the table's versions, and takes a table without versions as complete.
        revision: for each of those shares, the standard deviation of its logarithm from one count to another.
            By default it is 0.3 times the part that is missing. [0] takes the shares as exact.
        scale: for a signal of unknown scale, its value per unit of what it follows, if that is known after all.
    """

    reporting: ByState = 1.0
    delay: float | Sequence[float] | Mapping[str, float | Sequence[float]] = 0.0
    dispersion: float = 0.0
    new: Sequence[str] | None = None
    levels: Sequence[str] | None = None
    error: float = 0.0
    gamma: bool = False
    completeness: Listed | None = None
    revision: Listed | None = None
    scale: ByState | None = None

    def __post_init__(self) -> None:
        for key, value in self._entries("reporting").items():
            validate.number(key, value, 0, 1, open_low=True)
        for key, value in self._entries("delay").items():
            if _is_list(value):
                _check_distribution(key, value)
            else:
                validate.number(key, value, 0, validate.MAX_HORIZON)
        for key, value in self._entries("completeness").items():
            _check_completeness(key, value)
        for key, value in self._entries("revision").items():
            _numbers(key, value, 3)
        if self.revision is not None and self.completeness is None:
            raise SettingError("revision", "is the uncertainty of observation.completeness. Give both, or neither.")
        for key, value in self._entries("scale").items():
            validate.positive(key, value)
        validate.number("dispersion", self.dispersion, 0)
        validate.number("error", self.error, 0)
        validate.flag("gamma", self.gamma)
        for key in ("new", "levels"):
            if (names := getattr(self, key)) is not None:
                object.__setattr__(self, key, validate.names(key, [names] if isinstance(names, str) else names, 0))

    def _entries(self, setting: str) -> dict[str, Any]:
        value = getattr(self, setting)
        if value is None and setting not in PLAIN:
            return {}
        return {f"{setting}.{k}": v for k, v in value.items()} if isinstance(value, Mapping) else {setting: value}

    @property
    def is_plain(self) -> bool:
        """Whether everyone is counted, and at once."""
        is_whole = all(value == plain for key, plain in PLAIN.items() for value in self._entries(key).values())
        return is_whole and self.is_complete

    @property
    def is_complete(self) -> bool:
        """Whether no count is said to be still filling."""
        return all(share == 1 for shares in self._entries("completeness").values() for share in shares)

    def in_words(self) -> str:
        """Return a sentence on the share and the delay, which is empty if everyone is counted at once."""
        given = [
            f"{key} {'has a mean of' if _is_list(value) else 'is'} {_mean(value):.4g}"
            for setting, plain in PLAIN.items()
            for key, value in self._entries(setting).items()
            if value != plain
        ]
        return f"The counts are reports, in which {' and '.join(given)}, unless fitted." if given else ""

    def require_names(self, counted: Sequence[str], signals: Sequence[str] = ()) -> None:
        """Refuse a setting for a series that is not `counted`, and a scale for one that is none of the `signals`."""
        counts = [name for name in counted if name not in signals]
        if self.scale is not None and not signals:
            raise SettingError("observation.scale", "is that of a signal, and no series is one, such as signal_I.")
        for setting, known in {"reporting": counts, "delay": [*counts, *signals], "scale": signals}.items():
            for name in self.named(setting) or ():
                validate.choice(f"observation.{setting}", name, known)

    def named(self, setting: str) -> list[str] | None:
        """Return the states that have a value of their own, or None if one value serves all."""
        value = getattr(self, setting)
        return list(value) if isinstance(value, Mapping) else None

    def numbers(self, setting: str) -> Float[Tensor, "..."]:
        """Return the setting's one number, or one for each named state. A distribution is given by its mean."""
        means = [_mean(value) for value in self._entries(setting).values()]
        return torch.tensor(means[0] if self.named(setting) is None else means, dtype=torch.float64)

    def value_of(self, setting: str, name: str) -> Any:
        """Return the setting as it was given for this series, or None if a mapping leaves the series out."""
        value = getattr(self, setting)
        return value.get(name) if isinstance(value, Mapping) else value

    def delay_distribution(self, name: str) -> Float[Tensor, " steps"] | None:
        """Return the probabilities that this series is 0, 1, 2... steps late, or None if its delay is one number."""
        value = self.value_of("delay", name)
        if not _is_list(value):
            return None
        return torch.tensor(list(value), dtype=torch.float64) / sum(value)

    @property
    def has_delay_distribution(self) -> bool:
        return any(map(_is_list, self._entries("delay").values()))

    def of_each(self, setting: str, names: Sequence[str], numbers: Tensor | None = None) -> Float[Tensor, " k"]:
        """Return the value for each of these states. `numbers` stand in for the setting's own, as in a fit."""
        numbers, named = self.numbers(setting) if numbers is None else numbers, self.named(setting)
        if named is None:
            return numbers.expand(len(names))
        places = [named.index(name) if name in named else len(named) for name in names]
        return torch.cat([numbers, numbers.new_tensor([PLAIN[setting]])])[places]


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)


def _mean(value: Any) -> float:
    """Return a number as it is, and the mean of a list of probabilities of 0, 1, 2..."""
    return float(sum(steps * share for steps, share in enumerate(value)) / sum(value) if _is_list(value) else value)


def _numbers(key: str, value: object, greatest: float) -> list[float]:
    """Check a list of numbers from 0 to `greatest`."""
    if len(listed := validate.sequence(key, value, 1)) > _MOST_LISTED:
        raise SettingError(key, f"has {len(listed):,} entries; give at most {_MOST_LISTED}.")
    return [validate.number(key, each, 0, greatest) for each in listed]


def _check_distribution(key: str, value: object) -> None:
    if abs((total := sum(_numbers(key, value, 1))) - 1) > _SUM_TOLERANCE:
        raise SettingError(
            key,
            f"adds up to {total:.4g}; give the shares that are 0, 1, 2... steps late, which add up to 1. Counts that "
            "are dated by their onset, and fill up later, take observation.completeness instead.",
        )


def _check_completeness(key: str, value: object) -> None:
    shares = _numbers(key, value, _MOST_COMPLETE)
    capped = [min(share, 1) for share in shares]
    falls = [(most - share, most) for share, most in zip(capped, accumulate(capped, max), strict=True) if share < most]
    is_steep = any(fall > min(_MOST_FALL, most / 4) + 1e-9 for fall, most in falls)
    if is_steep or (falls and adds_up_to_one(shares)):
        problem = f"got {shares}, which falls. Give all that is in after 0, 1, 2... rows, as [0.1,0.5,0.9]."
        if sum(shares) <= 1 + _ROUNDED:
            problem += f" If these are the shares that come in with each delay, add them up: {running_totals(shares)}."
        raise SettingError(key, problem)


def adds_up_to_one(shares: Sequence[float]) -> bool:
    """Return whether several shares add up to about 1, as a distribution of delays does."""
    return len(shares) > 1 and abs(sum(shares) - 1) <= _ROUNDED


def running_totals(shares: Sequence[float]) -> str:
    """Return the completeness that a distribution of delays gives, as it is written in a setting."""
    return f"[{','.join(f'{min(total, 1):.3g}' for total in accumulate(shares))}]"
